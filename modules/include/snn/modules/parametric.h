// Opt-in: snn/all.h has this header, and snn/snn.h does not.
#pragma once

#include "snn/modules/neurons.h"

// Neurons that learn their own time constants.
namespace snn {

/// The parametric LIF of Fang et al. (2021): v <- v + (gain * I - (v - v_rest)) / tau. Unless
/// `learn` names it otherwise, tau is learned as 1 + exp(p), which makes 1 / tau the paper's
/// sigmoid(-p).
struct PLIFOptions : IntegratorOptions<PLIFOptions> {
  using IntegratorOptions::IntegratorOptions;

  Option<Values> tau{this, "tau", 2.0, "membrane time constant at the start, in steps", above(1)};

  NeuronSettings settings() const;
  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
using PLIFImpl = ModelNeuron<PLIFOptions>;
TORCH_MODULE(PLIF);

/// The adaptive LIF with a current, in the symplectic Euler form of Baronig et al. (SE-adLIF). With
/// alpha = exp(-dt / tau) and beta = exp(-dt / tau_w):
///
///     v <- alpha v + (1 - alpha) (gain I - w);   at a spike s, v <- 0
///     w <- beta w + (1 - beta) (a v + b s)
///
/// Each of tau, tau_w, a and b that is unset is learned for each neuron, within the paper's range.
struct AdLIFOptions : NeuronOptions<AdLIFOptions> {
  using NeuronOptions::NeuronOptions;

  Optional<Values> tau{this, "tau", unset, "membrane time constant, ms; else learned in [5, 25]",
                       above(0)};
  Optional<Values> tau_w{this, "tau_w", unset, "time constant of w, ms; else learned in [60, 300]",
                         above(0)};
  Optional<Values> a{this, "a", unset, "coupling of w to v; else learned in [0, 120]"};
  Optional<Values> b{this, "b", unset, "coupling of w to spikes; else learned in [0, 240]"};
  Option<Values> threshold{this, "threshold", 1.0, "v above which it fires"};
  Option<Values> gain{this, "gain", 1.0, "factor on the input"};

  NeuronSettings settings() const;
  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
using AdLIFImpl = ModelNeuron<AdLIFOptions>;
TORCH_MODULE(AdLIF);

}  // namespace snn
