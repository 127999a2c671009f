// A neuron of one's own, outside the library. Its equations are in own_neuron/resonator.h, and one
// line of CMake compiles their fused loops:
//
//     snn_add_neuron(example_own_neuron HEADER own_neuron/resonator.h MODEL ResonatorModel)
#include <snn/snn.h>

#include <iostream>
#include <numbers>

#include "own_neuron/resonator.h"

struct ResonatorOptions : snn::NeuronOptions<ResonatorOptions> {
  using NeuronOptions::NeuronOptions;
  Option<snn::Values> frequency{this, "frequency", 10.0, "Hz", snn::above(0)};
  Option<double> tau{this, "tau", 200, "of the damping, ms", snn::above(0)};

  std::shared_ptr<snn::Dynamics> dynamics(double dt) const {
    const auto angle = frequency().tensor() * (2 * std::numbers::pi * dt / 1000);
    const double decay = std::exp(-dt / tau());
    return snn::make_dynamics(ResonatorModel(), {decay * angle.cos(), decay * angle.sin(), 1.0});
  }
};
using ResonatorImpl = snn::ModelNeuron<ResonatorOptions>;
TORCH_MODULE(Resonator);
SNN_REGISTER(snn::module_types(), ResonatorImpl, "Resonator", "resonate-and-fire neurons");

int main() {
  // A 20 Hz wave makes only the neuron that is tuned to it fire.
  Resonator bank(ResonatorOptions(3).frequency({10, 20, 40}));
  const auto wave = 0.03 * torch::sin(torch::arange(1000) * (2 * std::numbers::pi * 20 / 1000));
  const auto spikes = bank->run(wave.view({-1, 1, 1}).repeat({1, 1, 3})).sum(0)[0];
  for (int k = 0; k < 3; ++k)
    std::cout << (10 << k) << " Hz: " << spikes[k].item<int>() << " spikes\n";
  std::cout << "path: " << bank->activity().path << '\n';
}
