#pragma once

#include "snn/modules/neuron.h"

namespace snn::detail {

/// Shows what a population's threshold saw in its latest step, which its state does not keep. While
/// it lives, the population takes the tensor path.
class MembraneProbe {
 public:
  explicit MembraneProbe(NeuronImpl& neurons) : neurons_(&neurons) { neurons.probe_ = this; }
  MembraneProbe(const MembraneProbe&) = delete;
  MembraneProbe& operator=(const MembraneProbe&) = delete;
  ~MembraneProbe() { neurons_->probe_ = nullptr; }

  /// `[B, ...]`: v before its reset, and its distance above the threshold. That is `Firing::never`
  /// in a refractory step, and undefined for neurons that never fire.
  Tensor membrane, margin;

 private:
  NeuronImpl* neurons_;
};

}  // namespace snn::detail
