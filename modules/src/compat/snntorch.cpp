#include "compat/snntorch.h"

#include "snn/modules/neuron.h"

namespace snn {
namespace {

struct SnnTorchLIFOptions : NeuronOptions<SnnTorchLIFOptions> {
  Option<Values> decay{this, "decay", 0.9, "share of v kept per step", between(0, 1)};
  Option<Values> synapse_decay{this, "synapse_decay", 0.0, "share of the current kept per step",
                               between(0, 1)};
  Option<Values> threshold{this, "threshold", 1.0, "v above which it fires"};
  Option<std::string> reset{this, "reset", "subtract_next",
                            "subtract the threshold at once or in the next step, or zero v in that",
                            one_of({"subtract", "subtract_next", "zero_next"})};

  std::shared_ptr<Dynamics> dynamics(double /*dt*/) const {
    models::SnnTorchLIF model;
    using enum models::SnnTorchLIF::Reset;
    model.how = reset() == "subtract"    ? subtract
                : reset() == "zero_next" ? zero_next
                                         : subtract_next;
    return make_dynamics(model, {decay(), synapse_decay(), threshold()});
  }
};

struct SnnTorchAlphaOptions : NeuronOptions<SnnTorchAlphaOptions> {
  Option<Values> synapse_decay{this, "synapse_decay", 0.9,
                               "snnTorch's alpha: share of the excitatory current kept per step",
                               between(0, 1)};
  Option<Values> decay{this, "decay", 0.8, "its beta: the same for the inhibitory current",
                       between(0, 1)};
  Option<Values> threshold{this, "threshold", 1.0, "v above which it fires"};
  Option<std::string> reset{this, "reset", "subtract", "snnTorch's reset_mechanism",
                            one_of({"subtract", "zero"})};

  std::shared_ptr<Dynamics> dynamics(double /*dt*/) const {
    const Tensor &alpha = synapse_decay().tensor(), &beta = decay().tensor();
    if ((beta.le(0) | beta.ge(alpha)).any().item<bool>())
      throw OptionError({"decay"}, "must be above 0 and below synapse_decay");
    const Tensor scale = alpha.log() / (beta.log() - alpha.log()) + 1;
    models::SnnTorchAlpha model;
    model.subtract = reset() == "subtract";
    return make_dynamics(model, {alpha, beta, scale, threshold()});
  }
};

}  // namespace

SNN_REGISTER(module_types(), ModelNeuron<SnnTorchLIFOptions>, "SnnTorchLIF",
             "snnTorch's Leaky or Synaptic neurons, with its own resets",
             R"({"shape": 6, "synapse_decay": 0.5, "threshold": 0.5})");
SNN_REGISTER(module_types(), ModelNeuron<SnnTorchAlphaOptions>, "SnnTorchAlpha",
             "snnTorch's Alpha neurons", R"({"shape": 6, "threshold": 0.3})");

}  // namespace snn
