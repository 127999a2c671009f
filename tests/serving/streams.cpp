// 64 streams join, reset and leave at random, and each must give what it gives alone: in batches,
// and from several threads. The preset "threads" builds this under ThreadSanitizer.
#include <snn/all.h>

#include <iostream>
#include <random>
#include <thread>

namespace {

using snn::Tensor;

constexpr int kStreams = 64, kThreads = 4, kResetAt = 7;

// With an encoder, delays, a mask, a cycle, sparse synapses and a threshold that outlasts resets.
constexpr const char* kNetwork = R"({"type": "Network", "output": "readout", "modules": {
    "pixels": {"type": "PoissonEncoder", "gain": 0.6},
    "maps": {"type": "Sequential", "layers": [
        {"type": "Conv2d", "in_channels": 2, "out_channels": 4, "kernel_size": 3, "init": {"gain": 4}},
        {"type": "BatchNorm", "num_features": 4}, {"type": "MaxPool2d", "kernel_size": 2},
        {"type": "LIF"}, {"type": "Flatten"}]},
    "cells": {"type": "CLIF", "shape": 12, "adaptation": 0.1, "threshold": 0.3},
    "readout": {"type": "LI", "shape": 3},
    "see": {"from": "pixels", "to": "maps"},
    "in": {"type": "Linear", "in_features": 16, "from": "maps", "to": "cells", "max_delay": 3, "init": {"gain": 2}},
    "side": {"type": "Lateral", "from": "cells", "to": "cells", "weight": -0.05},
    "out": {"type": "Sparse", "from": "cells", "to": "readout", "in_degree": 6, "max_delay": 2}}})";

struct Visit {
  Tensor frames, alone;
  int start;
  std::optional<snn::Server::Stream> stream = {};
  std::vector<Tensor> outputs = {};

  // Whether it has a frame at this time.
  bool prepare(snn::Server& server, int time, int number) {
    if (time == start) stream = server.open(100 * number);
    if (time == start + kResetAt && stream) stream->reset_state();
    if (time == start + frames.size(0)) stream.reset();
    return stream.has_value();
  }
};

}  // namespace

int main() {
  torch::manual_seed(1);
  const auto network = snn::module_types().create(snn::Description::parse(kNetwork));
  network->eval();
  snn::set_exact(*network);
  std::mt19937 random(1);
  std::vector<Visit> visits;
  for (int k = 0; k < kStreams; ++k) {
    const Tensor frames =
        torch::rand({static_cast<int64_t>(kResetAt + 1 + random() % 20), 1, 2, 6, 6});
    const auto alone = snn::fold(*network);
    snn::set_sample(*alone, 100 * k);
    const Tensor first = alone->run(frames.slice(0, 0, kResetAt));
    alone->reset_state();
    visits.push_back({frames, torch::cat({first, alone->run(frames.slice(0, kResetAt))}),
                      static_cast<int>(random() % 60)});
  }
  const auto is_active = [](const Visit& visit) { return visit.alone.any().item<bool>(); };
  if (std::ranges::count_if(visits, is_active) < kStreams / 2)
    return 2;  // silence would prove nothing
  constexpr int kEnd = 100;
  const auto wrong_streams = [&] {
    return std::ranges::count_if(visits, [](Visit& visit) {
      return !torch::stack(std::exchange(visit.outputs, {})).equal(visit.alone);
    });
  };

  snn::Server shared(*network);
  std::vector<std::jthread> threads;
  for (int thread = 0; thread < kThreads; ++thread) {
    threads.emplace_back([&, thread] {
      for (int time = 0; time < kEnd; ++time) {
        for (int k = thread; k < kStreams; k += kThreads) {
          Visit& visit = visits[k];
          if (visit.prepare(shared, time, k))
            visit.outputs.push_back(visit.stream->step(visit.frames[time - visit.start]));
        }
      }
    });
  }
  threads.clear();
  const auto wrong_in_threads = wrong_streams();

  snn::Server batched(*network);
  for (int time = 0; time < kEnd; ++time) {
    std::vector<Visit*> present;
    std::vector<snn::Server::Stream*> streams;
    std::vector<Tensor> frames;
    for (int k = 0; k < kStreams; ++k) {
      if (!visits[k].prepare(batched, time, k)) continue;
      present.push_back(&visits[k]);
      streams.push_back(&*visits[k].stream);
      frames.push_back(visits[k].frames[time - visits[k].start]);
    }
    if (present.empty()) continue;
    const Tensor outputs = snn::Server::step(streams, torch::cat(frames));
    for (int64_t b = 0; b < std::ssize(present); ++b)
      present[b]->outputs.push_back(outputs.narrow(0, b, 1));
  }
  const auto wrong_in_batches = wrong_streams();
  std::cout << "streams that differ: " << wrong_in_threads << " in threads, " << wrong_in_batches
            << " in batches\n";
  return wrong_in_threads + wrong_in_batches > 0;
}
