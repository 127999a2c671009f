// Figures that `snn bench` does not give. Each run measures one thing, so that peak memory is its
// own.
//
//     save FILE | load FILE        a 2 GiB checkpoint; see checkpoint_peer.py
//     inference | zo               peak memory with 50 million parameters
//     drift                        what in-place perturbation does to the weights
//     simulate FILE | restore FILE   250 million synapses, under mpirun
//     reload FILE                  a simulation's checkpoint, beside plain reading of it
#include <ATen/Parallel.h>
#include <fcntl.h>
#include <sys/resource.h>
#include <unistd.h>

#include <chrono>
#include <fstream>
#include <iostream>

#include "snn/core/distributed.h"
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

double seconds_of(const std::function<void()>& work) {
  const auto start = std::chrono::steady_clock::now();
  work();
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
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
  const double taken =
      seconds_of([&] { save ? snn::save_checkpoint(file, net) : snn::load_checkpoint(file, net); });
  std::cout << "seconds " << taken << ", peak " << before << " MiB before and " << peak_mib()
            << " after\n";
}

// The cuba network with 250,000 neurons of 1,000 synapses each, with the weights scaled down to
// match.
void large_network(bool restore, const std::string& file) {
  const auto description = snn::Description::parse(R"({"type": "Network", "dt": 0.1, "modules": {
      "cells": {"type": "CubaLIF", "shape": 250000, "tau": 20, "gain": 0.004988, "synapse_tau": 5,
                "inhibitory_tau": 10, "v_rest": -49, "threshold": -50, "v_reset": -60,
                "refractory": 49, "v_init": -60, "v_init_max": -50},
      "excitation": {"type": "Sparse", "from": "cells", "to": "cells", "port": "excitatory", "delay": 15,
                     "source_range": [0, 200000], "probability": 0.004, "weight": 0.13},
      "inhibition": {"type": "Sparse", "from": "cells", "to": "cells", "port": "inhibitory", "delay": 15,
                     "source_range": [200000, 250000], "probability": 0.004, "weight": -0.72}}})");
  const auto ranks = snn::Communicator::world();
  at::set_num_threads(1);
  torch::manual_seed(0);
  std::shared_ptr<snn::Module> net;
  const auto report = [&](const char* what, const std::function<void()>& work) {
    ranks->sum(0);
    const double taken = seconds_of(work);
    std::cout << snn::concat("rank ", ranks->rank(), ": ", what, " ", taken, " s, peak ",
                             peak_mib(), " MiB\n")
              << std::flush;
  };
  report("build", [&] { net = snn::create_distributed(description, ranks); });
  if (restore) {
    report("restore", [&] { snn::load_checkpoint(file, net); });
  } else {
    for (int k = 0; k < 3; ++k) report("1,500 steps", [&] { net->run({}, {}, 1500); });
    report("save", [&] { snn::save_checkpoint(file, net); });
  }
  const auto hash = snn::state_hash(snn::state_entries(*net));
  if (ranks->rank() == 0) std::cout << "state hash " << hash << '\n';
}

// The restore lasts from the file's name to the end of the first step.
void reload(const std::string& file) {
  const auto size = static_cast<std::streamsize>(std::filesystem::file_size(file));
  for (const bool cached : {false, true}) {
    const auto timed = [&](const std::function<void()>& work) {
      const int descriptor = open(file.c_str(), O_RDONLY);
      if (!cached) posix_fadvise(descriptor, 0, 0, POSIX_FADV_DONTNEED);
      close(descriptor);
      return seconds_of(work);
    };
    std::unique_ptr<char[]> bytes;
    const double reading = timed([&] {
      bytes = std::make_unique_for_overwrite<char[]>(size);
      std::ifstream(file, std::ios::binary).read(bytes.get(), size);
    });
    bytes.reset();
    snn::Model model;
    const double restoring = timed([&] {
      model = snn::load_checkpoint(file);
      model.network->run({}, {}, 1);
    });
    std::cout << (cached ? "from the page cache" : "from the disk") << ": reading " << reading
              << " s, restoring " << restoring << " s\n";
  }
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
  } else if (words.size() == 2 && (words[0] == "simulate" || words[0] == "restore")) {
    large_network(words[0] == "restore", words[1]);
  } else if (words.size() == 2 && words[0] == "reload") {
    reload(words[1]);
  } else if (words.size() == 1 && (words[0] == "inference" || words[0] == "zo")) {
    memory(words[0] == "zo");
  } else if (words.size() == 1 && words[0] == "drift") {
    drift();
  } else {
    std::cerr << "usage: save FILE | load FILE | inference | zo | drift | simulate FILE | restore "
                 "FILE | reload FILE\n";
    return 2;
  }
}
