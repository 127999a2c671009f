#include "workload.h"

#include <torch/cuda.h>

#include <fstream>

#include "snn/io/experiment.h"

namespace snn::app {

double resident_mib(const std::string& key) {
  std::ifstream status("/proc/self/status");
  double kib = 0;
  for (std::string word; status >> word && word != key;) {
  }
  status >> kib;
  return kib / 1024;
}

double reset_peak_mib() {
  std::ofstream("/proc/self/clear_refs") << 5;
  return resident_mib("VmRSS:");
}

void wait_for(torch::Device device) {
  if (device.is_cuda()) torch::cuda::synchronize(device.index());
}

std::shared_ptr<Loader> bench_data(const std::string& data, const Common& common, Split split) {
  const Config config(Description{{"data", Description::parse(data)}}, "the benchmark");
  return open_loader(config, split, common.context().data);
}

std::vector<Batch> first_batches(Loader& loader, size_t count, torch::Device device) {
  std::vector<Batch> batches;
  loader.rewind();
  for (const auto& [input, labels] : loader) {
    const bool still = input.stride(0) == 0;
    const Tensor values =
        (still ? input.narrow(0, 0, 1) : input).to(device, at::kFloat).contiguous();
    batches.push_back({values.expand(input.sizes()), labels.to(device)});
    if (batches.size() == count) break;
  }
  return batches;
}

}  // namespace snn::app
