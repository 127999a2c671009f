#pragma once

#include "../apps/examples/own_neuron/resonator.h"
#include "snn/modules/neuron.h"

namespace snn::test {

/// A neuron from outside the library. A program that uses it compiles it with `snn_add_neuron`.
struct ResonatorOptions : NeuronOptions<ResonatorOptions> {
  std::shared_ptr<Dynamics> dynamics(double /*dt*/) const {
    return make_dynamics(ResonatorModel(), {0.9, 0.3, 1.0});
  }
};
using Resonator = ModelNeuron<ResonatorOptions>;

}  // namespace snn::test
