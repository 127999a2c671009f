// Figures that `snn bench` does not give. Each run measures one thing, so that peak memory is its
// own.
//
//     bench_memory_and_files save FILE | load FILE     a 2 GiB checkpoint; see checkpoint_peer.py
//     bench_memory_and_files inference | zo            peak memory with 50 million parameters
//     bench_memory_and_files drift                     what in-place perturbation does to the
//     weights
#include <sys/resource.h>

#include <chrono>
#include <iostream>

#include "snn/io/checkpoint.h"
#include "snn/learning/loss.h"
#include "snn/learning/zeroth_order.h"
#include "snn/modules/layer.h"
#include "snn/modules/linear.h"
#include "snn/modules/neurons.h"

namespace {

double peak_mib() {
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  return static_cast<double>(usage.ru_maxrss) / 1024;
}

snn::Sequential square_layers(int64_t count, int64_t width) {
  snn::Sequential net;
  for (int64_t i = 0; i < count; ++i)
    net->push_back(snn::Layer(snn::Linear(width, width), snn::LIF(width)));
  return net;
}

void checkpoint(bool save, const std::string& file) {
  auto net = square_layers(32, 4096);
  const double before = peak_mib();
  const auto start = std::chrono::steady_clock::now();
  if (save) {
    snn::save_checkpoint(file, net);
  } else {
    snn::load_checkpoint(file, net);
  }
  const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - start;
  std::cout << "seconds " << taken.count() << ", peak " << before << " MiB before and "
            << peak_mib() << " after\n";
}

void memory(bool learn) {
  auto net = square_layers(3, 4096);
  const snn::Tensor input = torch::rand({4, 8, 4096});
  const auto loss = [&] {
    net->reset_state();
    return snn::rate_loss(net->run(input), torch::arange(8)).value.item<double>();
  };
  snn::ZOSGD zo(net);
  snn::SGD sgd(net->parameters());
  for (int step = 0; step < 3; ++step) learn ? zo.step(loss, sgd) : loss();
  std::cout << "peak " << peak_mib() << " MiB\n";
}

void drift() {
  for (const char* distribution : {"sign", "gaussian"}) {
    snn::Linear layer(100, 100);
    const snn::Tensor original = layer->weight.clone();
    snn::ZOSGD zo(layer, snn::ZOSGDOptions().distribution(distribution));
    snn::SGD sgd(layer->parameters(), 0.0);
    for (int step = 1, report = 1; step <= 10'000; ++step) {
      zo.step([] { return 0.0; }, sgd);
      if (step != report) continue;
      const snn::Tensor error = layer->weight - original;
      std::cout << distribution << ", " << step << " steps: relative "
                << (error.norm() / original.norm()).item<double>() << ", largest "
                << error.abs().max().item<double>() << '\n';
      report *= 100;
    }
  }
}

}  // namespace

int main(int argc, char** argv) {
  const std::vector<std::string> words(argv + 1, argv + argc);
  if (words.size() == 2 && (words[0] == "save" || words[0] == "load")) {
    checkpoint(words[0] == "save", words[1]);
  } else if (words.size() == 1 && (words[0] == "inference" || words[0] == "zo")) {
    memory(words[0] == "zo");
  } else if (words.size() == 1 && words[0] == "drift") {
    drift();
  } else {
    std::cerr << "usage: save FILE | load FILE | inference | zo | drift\n";
    return 2;
  }
}
