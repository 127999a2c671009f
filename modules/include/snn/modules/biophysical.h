#pragma once

#include "snn/modules/neuron.h"

// Neurons in physical units, integrated by forward Euler unless `method` says otherwise. To train
// through one, give it a `surrogate_width` of some mV.
namespace snn {

/// Conductance-based LIF, in mV and ms, with conductances in units of the leak's. Inputs at the
/// ports "excitatory" and "inhibitory" are added to g_e and g_i, so both are positive.
///
///     tau dv/dt = v_rest - v + g_e (e_excitatory - v) + g_i (e_inhibitory - v) + I
///
/// The accurate method solves this exactly for the step's mean conductances. As in NEST's
/// iaf_cond_exp, spikes arrive at the end of their step.
struct CobaLIFOptions : NeuronOptions<CobaLIFOptions> {
  using NeuronOptions::NeuronOptions;

  Option<Values> tau{this, "tau", 20.0, "membrane time constant, ms", above(0)};
  Option<Values> excitatory_tau{this, "excitatory_tau", 5.0, "time constant of g_e, ms", above(0)};
  Option<Values> inhibitory_tau{this, "inhibitory_tau", 10.0, "time constant of g_i, ms", above(0)};
  Option<Values> e_excitatory{this, "e_excitatory", 0.0, "reversal potential, mV"};
  Option<Values> e_inhibitory{this, "e_inhibitory", -80.0, "reversal potential, mV"};
  Option<Values> v_rest{this, "v_rest", -60.0, "resting potential, mV"};
  Option<Values> v_reset{this, "v_reset", -60.0, "v after a spike, mV"};
  Option<Values> threshold{this, "threshold", -50.0, "v above which it fires, mV"};
  Option<Values> current{this, "current", 0.0, "constant added to the port 'current', mV"};
  Optional<std::string> method{this, "method", unset, "of integration; else euler",
                               one_of({"euler", "accurate"})};
  Optional<double> refractory_ms{this, "refractory_ms", unset, "instead of refractory: ms",
                                 at_least(0)};

  NeuronSettings settings() const;
  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
using CobaLIFImpl = ModelNeuron<CobaLIFOptions>;
TORCH_MODULE(CobaLIF);

/// Izhikevich (2003), in mV and ms. At a spike, v <- c and u <- u + d.
///
///     dv/dt = 0.04 v^2 + 5 v + 140 - u + I        du/dt = a (b v - u)
struct IzhikevichOptions : NeuronOptions<IzhikevichOptions> {
  using NeuronOptions::NeuronOptions;

  Option<Values> a{this, "a", 0.02, "rate of recovery, 1/ms"};
  Option<Values> b{this, "b", 0.2, "sensitivity of u to v"};
  Option<Values> c{this, "c", -65.0, "v at the start and after a spike, mV"};
  Option<Values> d{this, "d", 8.0, "what a spike adds to u"};
  Option<Values> threshold{this, "threshold", 30.0, "peak of a spike, mV"};
  Option<Values> current{this, "current", 0.0, "constant added to the input"};
  Optional<Values> u_init{this, "u_init", unset, "u at the start of a sample; else b * c"};

  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
using IzhikevichImpl = ModelNeuron<IzhikevichOptions>;
TORCH_MODULE(Izhikevich);

/// Adaptive exponential integrate-and-fire (Brette and Gerstner 2005), in mV, ms, pF, nS and pA. At
/// a spike, v <- v_reset and w <- w + b.
///
///     C dv/dt = g_leak (v_rest - v + slope exp((v - v_t) / slope)) - w + I
///     tau_w dw/dt = a (v - v_rest) - w
///
/// The accurate method is of second order, and resets within the step, as NEST's aeif models do. It
/// has no gradient.
struct AdExOptions : NeuronOptions<AdExOptions> {
  using NeuronOptions::NeuronOptions;

  Option<Values> capacitance{this, "capacitance", 281.0, "membrane capacitance C, pF", above(0)};
  Option<Values> g_leak{this, "g_leak", 30.0, "leak conductance, nS", at_least(0)};
  Option<Values> v_rest{this, "v_rest", -70.6, "resting potential, mV"};
  Option<Values> v_t{this, "v_t", -50.4, "where the exponential takes over, mV"};
  Option<Values> slope{this, "slope", 2.0, "slope factor of the exponential, mV", above(0)};
  Option<Values> tau_w{this, "tau_w", 144.0, "time constant of adaptation, ms", above(0)};
  Option<Values> a{this, "a", 4.0, "subthreshold adaptation, nS"};
  Option<Values> b{this, "b", 80.5, "what a spike adds to w, pA"};
  Option<Values> threshold{this, "threshold", 20.0, "peak of a spike, mV"};
  Optional<Values> v_reset{this, "v_reset", unset, "v after a spike, mV; else v_rest"};
  Option<Values> current{this, "current", 0.0, "constant added to the input, pA"};
  Optional<std::string> method{this, "method", unset, "of integration; else euler",
                               one_of({"euler", "accurate"})};
  Optional<double> refractory_ms{this, "refractory_ms", unset, "instead of refractory: ms",
                                 at_least(0)};

  NeuronSettings settings() const;
  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
using AdExImpl = ModelNeuron<AdExOptions>;
TORCH_MODULE(AdEx);

}  // namespace snn
