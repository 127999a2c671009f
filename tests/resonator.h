#pragma once

#include "../apps/examples/own_neuron/resonator.h"
#include "snn/modules/neuron.h"

namespace snn::test {

/// A neuron from outside the library. A program that uses it compiles it with `snn_add_neuron`.
struct ResonatorOptions : NeuronOptions<ResonatorOptions> {
  Option<Values> angle{this, "angle", 0.3, "by which it turns in a step"};

  std::shared_ptr<Dynamics> dynamics(double /*dt*/) const {
    const Tensor& turn = angle().tensor();
    return make_dynamics(ResonatorModel(), {0.95 * turn.cos(), 0.95 * turn.sin(), 1.0});
  }
};
using Resonator = ModelNeuron<ResonatorOptions>;

}  // namespace snn::test
