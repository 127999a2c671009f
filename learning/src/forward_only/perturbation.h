#pragma once

#include <ATen/core/Generator.h>

#include "rule_kernels.h"
#include "snn/core/state.h"

// What the rules share that learn by perturbing a network and running it again.

namespace snn {

/// target += scale z, for a dense tensor in the order of its memory. `piece` is scratch.
void add_random(const Tensor& target, const device::Direction& z, double scale, Tensor& piece);

/// What an evaluation may change: the network's state, and torch's own random generators.
class Snapshot {
 public:
  Snapshot(const torch::nn::Module& network, torch::Device device);

  void restore();
  void restore_persistent() const;

 private:
  void keep_generator(torch::Device device);

  std::vector<StateEntry> entries_;
  std::vector<Tensor> values_;
  std::vector<std::pair<at::Generator, Tensor>> generators_;
};

}  // namespace snn
