// The workloads that train through time.
#include <torch/nn/init.h>

#include <deque>
#include <numeric>

#include "snn/all.h"
#include "workload.h"

namespace snn::app {
namespace {

constexpr int64_t kTimedBatches = 4;

/// One update, which returns the network's output.
using Update = std::function<Tensor(const Batch&)>;

Update update_of(const std::shared_ptr<Module>& net, const char* over_time, const Common& common) {
  net->to(common.device());
  const auto bptt = std::make_shared<BPTT>(*net);
  const auto adam = std::make_shared<Adam>(net->parameters(), 1e-3);
  return [=, loss = CrossEntropyOptions().over_time(over_time)](const Batch& batch) {
    net->reset_state();
    adam->zero_grad();
    Tensor output = net->run(batch.input);
    bptt->backward(cross_entropy(output, batch.labels, loss).gradient);
    adam->step();
    return output;
  };
}

Workload updates_on(const std::vector<Batch>& batches, std::shared_ptr<Module> net, Update update) {
  return {std::move(net), "samples_per_s",
          static_cast<double>(kTimedBatches * batches[0].labels.numel()),
          [batches, update = std::move(update)] {
            for (const Batch& batch : batches) update(batch);
          }};
}

// The cost depends on the firing rate, so timing starts only once the network has learned: when it
// scores 80% on four new batches in a row.
Workload once_trained(const Sequential& net, Loader& data, const Common& common) {
  const Update update = update_of(net.ptr(), "sum", common);
  // As for the peers, the batches are in memory before the measurement starts.
  const auto timed = first_batches(data, kTimedBatches, common.device());
  std::vector<Batch> epoch;
  data.rewind();
  while (const auto batch = data.next())
    epoch.push_back({batch->input.to(common.device()), batch->labels.to(common.device())});
  Workload workload = updates_on(timed, net.ptr(), update);

  constexpr size_t kWindow = 4, kMostBatches = 2000;
  std::deque<double> recent;
  size_t seen = 0;
  const auto accuracy = [&] {
    return std::accumulate(recent.begin(), recent.end(), 0.0) / kWindow;
  };
  while (accuracy() < 0.8) {
    const Batch& batch = epoch[seen % epoch.size()];
    if (++seen > kMostBatches)
      throw RunError("the network did not reach 80% in ", kMostBatches, " batches");
    recent.push_back(
        update(batch).sum(0).argmax(1).eq(batch.labels).to(at::kDouble).mean().item<double>());
    if (recent.size() > kWindow) recent.pop_front();
  }
  workload.facts = {{"accuracy", accuracy()}, {"batches_to_train", seen}};
  return workload;
}

// The others are timed from their initial weights.
Workload untrained(const std::shared_ptr<Module>& net, const DatasetPtr& samples,
                   const std::vector<Description>& transforms, LoaderOptions options,
                   const Common& common) {
  Loader loader(samples, make_pipeline(fit_transforms(transforms, *samples)),
                options.batch_size(samples->size() / kTimedBatches));
  return updates_on(first_batches(loader, kTimedBatches, common.device()), net,
                    update_of(net, "mean", common));
}

// The samples that the peers take: every `stride`-th, in the order of the names of their files.
DatasetPtr by_file_name(const std::vector<std::shared_ptr<Loader>>& splits, int64_t count,
                        int64_t stride = 1) {
  std::vector<std::tuple<std::string, int64_t, const Dataset*>> all;
  for (const auto& split : splits) {
    const Dataset& data = split->dataset();
    for (int64_t n = 0; n < data.size(); ++n) {
      const std::string origin = data.origin(n);
      all.emplace_back(std::filesystem::path(origin.substr(0, origin.rfind(", "))).filename(), n,
                       &data);
    }
  }
  if (std::ssize(all) <= (count - 1) * stride) {
    throw FileError("this workload needs ", count * stride, " samples, but the data set has ",
                    all.size(), "; give it the whole set");
  }
  std::ranges::sort(all);
  std::vector<Sample> samples;
  std::vector<int64_t> labels;
  for (int64_t k = 0; k < count; ++k) {
    const auto& [name, n, data] = all[k * stride];
    samples.push_back(data->get(n));
    labels.push_back(data->label(n));
  }
  return sample_dataset(std::move(samples), std::move(labels));
}

// 300 ms of N-MNIST.
Description binary_frames(int64_t steps) {
  return {{"type", "Frames"}, {"steps", steps}, {"step_us", 300'000 / steps}, {"binary", true}};
}

std::shared_ptr<Loader> nmnist(int64_t batch, const Common& common) {
  return bench_data(
      concat(R"({"name": "nmnist", "format": {"type": "EventFolder", "sensor": [34, 34]},
      "validation": 0, "transforms": [)",
             binary_frames(30), R"(], "batch_size": )", batch, "}"),
      common);
}

Network with_loop(const Neuron& cells, const Linear& loop) {
  Network net;
  net->add("cells", cells);
  net->connect("loop", "cells", "cells", loop);
  return net;
}

// A norm over time, and then recurrent adLIF neurons that learn four constants each.
Sequential adaptive_layer(int64_t inputs) {
  constexpr int64_t kSize = 128;
  const auto range = [](const char* option, double min, double max) {
    return LearnOptions(option).min(min).max(max);
  };
  const AdLIF cells(AdLIFOptions(kSize).learn(
      {range("tau", 2, 10), range("tau_w", 10, 60), range("a", 0, 5), range("b", 0, 10)}));
  const Tensor orthogonal = torch::nn::init::orthogonal_(torch::empty({kSize, kSize}));
  return Sequential(
      Linear(LinearOptions(inputs, kSize).bias(false)),
      BatchNorm(BatchNormOptions(kSize).over_time(true).scale(4)),
      with_loop(cells, Linear(LinearOptions(kSize, kSize).bias(false).weight(orthogonal))));
}

Layer normed_convolution(int64_t in, int64_t out) {
  return Layer(Conv2d(Conv2dOptions(in, out, 3).padding(1).bias(false)),
               BatchNorm(BatchNormOptions(out).over_time(true)), LIF(LIFOptions().decay(0.5)));
}

}  // namespace

Workload workloads::mlp(const Common& common) {
  const auto data = bench_data(R"({"name": "mnist", "format": {"type": "IDX"},
      "transforms": [{"type": "Flatten"}], "validation": 0, "steps": 25, "batch_size": 128})",
                               common);
  Sequential net;
  net->push_back("input", PoissonEncoder());
  net->push_back("flatten", Flatten());
  net->push_back("hidden", Layer(Linear(784, 512), LIF()));
  net->push_back("output", Layer(Linear(512, 10), LIF()));
  return once_trained(net, *data, common);
}

Workload workloads::events(const Common& common) {
  const auto data = nmnist(64, common);
  Sequential net;
  net->push_back("flatten", Flatten());
  net->push_back("hidden", Layer(Linear(2312, 512), LIF()));
  net->push_back("output", Layer(Linear(512, 10), LIF()));
  return once_trained(net, *data, common);
}

Workload workloads::conv(const Common& common) {
  const auto data = nmnist(32, common);
  Sequential net;
  net->push_back("conv1", Layer(Conv2d(2, 16, 5), MaxPool2d(2), LIF()));
  net->push_back("conv2", Layer(Conv2d(16, 32, 5), MaxPool2d(2), LIF()));
  net->push_back("flatten", Flatten());
  net->push_back("output", Layer(Linear(800, 10), LIF()));
  return once_trained(net, *data, common);
}

Workload workloads::recurrent(const Common& common) {
  const auto samples = by_file_name({nmnist(1, common)}, 256);
  Sequential net;
  net->push_back("flatten", Flatten());
  net->push_back("input", Linear(2312, 256));
  net->push_back("hidden", with_loop(LIF(256), Linear(LinearOptions(256, 256).bias(false))));
  net->push_back("output", Linear(256, 10));
  return untrained(net.ptr(), samples, {binary_frames(100)}, {}, common);
}

Workload workloads::speech(const Common& common) {
  const char* const digits = R"({"name": "fsdd", "validation": 0,
      "format": {"type": "AudioFolder", "index": "index.csv", "target": "digit"}})";
  const auto samples =
      by_file_name({bench_data(digits, common), bench_data(digits, common, Split::test)}, 256, 11);
  Sequential net;
  net->push_back("first", adaptive_layer(40));
  net->push_back("second", adaptive_layer(128));
  net->push_back("output", Linear(128, 10));
  return untrained(net.ptr(), samples,
                   Description::parse(R"([
      {"type": "MelSpectrogram", "rate": 8000, "n_mels": 40, "n_fft": 256, "win_length": 200,
       "hop_length": 80},
      {"type": "Standardize"}, {"type": "TimeCrop", "steps": 80, "pad": true}])")
                       .get<std::vector<Description>>(),
                   {}, common);
}

Workload workloads::deep(const Common& common) {
  const auto samples = by_file_name(
      {bench_data(
          R"({"name": "cifar10", "format": {"type": "CIFAR"}, "validation": 0, "steps": 4})",
          common)},
      128);
  Sequential net;
  net->push_back("conv1", normed_convolution(3, 64));
  net->push_back("conv2", normed_convolution(64, 64));
  net->push_back("pool1", MaxPool2d(2));
  net->push_back("conv3", normed_convolution(64, 128));
  net->push_back("conv4", normed_convolution(128, 128));
  net->push_back("pool2", MaxPool2d(2));
  net->push_back("flatten", Flatten());
  net->push_back("output", Linear(8192, 10));
  const Description centred = {{"type", "Normalize"}, {"mean", 0.47}, {"std", 0.25}};
  return untrained(net.ptr(), samples, {centred}, LoaderOptions().steps(4), common);
}

Workload workloads::backbone(const Common& common) {
  const auto samples = by_file_name({nmnist(1, common)}, 80);
  const auto net = common.load_config("nmnist_backbone").read("network", [](Description network) {
    network["lif"]["surrogate"] = "arctan";  // as the peers have it
    return module_types().create(network);
  });
  return untrained(net, samples, {binary_frames(12)}, {}, common);
}

}  // namespace snn::app
