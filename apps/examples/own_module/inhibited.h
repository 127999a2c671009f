#pragma once

#include <snn/modules/custom_neuron.h>

#include <torch/types.h>

struct InhibitedOptions : snn::CustomNeuronOptions<InhibitedOptions> {
  using CustomNeuronOptions::CustomNeuronOptions;
  Option<double> decay{this, "decay", 0.9, "share of v kept per step", snn::between(0, 1)};
};

// LIF neurons that inhibit each other by their mean spike s of the last step, with a learned
// strength k:
//
//     u = decay v + I - k mean(s)        s = [u > 1]        v = u - s
class InhibitedImpl : public snn::CustomNeuron<InhibitedImpl, InhibitedOptions> {
 public:
  explicit InhibitedImpl(const InhibitedOptions& given = {})
      : CustomNeuron(given, {"v", "s"}),
        strength(register_parameter("strength", torch::ones(1), false)) {}

  torch::Tensor strength;

 protected:
  Step advance(const torch::Tensor& input, std::vector<torch::Tensor>& state) override {
    const auto crowd = state[1].mean(1, true), k = strength.clone();
    const double decay = options.decay();
    const auto u = decay * state[0] + input - k * crowd;
    const auto spikes = (u > 1).to(u.dtype());
    state = {u - spikes, spikes};
    return {spikes, [=, this](const torch::Tensor& g_spikes, std::vector<torch::Tensor>& g) {
              // The reset is detached, and 1 / (1 + (u - 1)^2) stands in for ds/du.
              auto g_u = g[0] + (g_spikes + g[1]) / (1 + (u - 1).square());
              if (!frozen()) snn::gradient_of(strength).sub_((g_u * crowd).sum());
              g = {decay * g_u, (-k * g_u.mean(1, true)).expand_as(u)};
              return g_u;
            }};
  }
};
TORCH_MODULE(Inhibited);
