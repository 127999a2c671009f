// Opt-in: snn/snn.h leaves this header out, since programs may have names like these of their own.
#pragma once

#include "snn/modules/neuron.h"

namespace snn {

/// A LIF with postsynaptic currents, in mV, ms, pF and pA, integrated exactly (Rotter and Diesmann
/// 1999). It is NEST's iaf_psc_delta, iaf_psc_exp or iaf_psc_alpha.
///
///     C dv/dt = C (v_rest - v) / tau + i_excitatory + i_inhibitory + I
///
/// A spike of weight w arrives at the end of its step, at the port "excitatory" or "inhibitory".
/// Both currents are added, so inhibitory weights are negative. I is the port "current".
///
///     delta          v jumps by w mV
///     exponential    i = w exp(-t / tau_s) pA
///     alpha          i = w (t / tau_s) exp(1 - t / tau_s) pA
struct PscLIFOptions : NeuronOptions<PscLIFOptions> {
  using NeuronOptions::NeuronOptions;

  Option<std::string> synapse{this, "synapse", "exponential", "shape of a spike's current",
                              one_of({"delta", "exponential", "alpha"})};
  Option<Values> capacitance{this, "capacitance", 250.0, "membrane capacitance C, pF", above(0)};
  Option<Values> tau{this, "tau", 10.0, "membrane time constant, ms", above(0)};
  Option<Values> excitatory_tau{this, "excitatory_tau", 2.0, "tau_s of that port, ms", above(0)};
  Option<Values> inhibitory_tau{this, "inhibitory_tau", 2.0, "tau_s of that port, ms", above(0)};
  Option<Values> v_rest{this, "v_rest", -70.0, "resting potential, mV"};
  Optional<Values> v_reset{this, "v_reset", unset, "v after a spike, mV; else v_rest"};
  Option<Values> threshold{this, "threshold", -55.0, "v above which it fires, mV"};
  Option<Values> current{this, "current", 0.0, "constant added to the port 'current', pA"};
  Optional<double> refractory_ms{this, "refractory_ms", unset, "instead of refractory: ms",
                                 at_least(0)};

  NeuronSettings settings() const;
  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
using PscLIFImpl = ModelNeuron<PscLIFOptions>;
TORCH_MODULE(PscLIF);

}  // namespace snn
