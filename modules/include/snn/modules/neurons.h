#pragma once

#include "snn/modules/neuron.h"

// The integrate-and-fire family. docs/neurons.md has the equations side by side.
namespace snn {

template <class Self>
struct IntegratorOptions : NeuronOptions<Self> {
  using Base = NeuronOptions<Self>;
  using Base::Base;
  template <class T>
  using Option = typename Base::template Option<T>;

  Option<Values> threshold{this, "threshold", 1.0, "v above which it fires"};
  Option<Values> v_rest{this, "v_rest", 0.0, "resting potential"};
  Option<std::optional<Values>> v_reset{this, "v_reset", unset, "v after a spike; else v_rest"};
  Option<std::string> reset{
      this, "reset", "value",
      "to v_reset; by subtracting the threshold, at once or after the next step's leak; or none",
      one_of({"value", "subtract", "subtract_next", "none"})};
  Option<Values> gain{this, "gain", 1.0, "factor on the input"};
  Option<Values> current{this, "current", 0.0, "constant added to the input"};
};

template <class Self, class Base = IntegratorOptions<Self>>
struct LeakyOptions : Base {
  using Base::Base;
  template <class T>
  using Option = typename Base::template Option<T>;

  Option<std::optional<Values>> decay{
      this, "decay", unset, "share of v - v_rest kept per step; 0.9 without tau", between(0, 1)};
  Option<std::optional<Values>> tau{this, "tau", unset, "membrane time constant, ms", above(0)};
  Option<std::string> form{this, "form", "linear",
                           "exponential: forward Euler, which scales inputs by dt / tau",
                           one_of({"linear", "exponential"})};

  Leak leak(double dt) const { return {"", decay(), tau(), form(), dt, 0.9}; }
  NeuronSettings settings() const {
    NeuronSettings all = Base::settings();
    if (!tau()) all.implied["decay"] = 0.9;
    return all;
  }
};

/// v <- v + gain * I
struct IFOptions : IntegratorOptions<IFOptions> {
  using IntegratorOptions::IntegratorOptions;
  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
using IFImpl = ModelNeuron<IFOptions>;
TORCH_MODULE(IF);

/// v <- v_rest + decay * (v - v_rest) + gain * I
///
///     LIF cells(LIFOptions(512).decay(0.9));
struct LIFOptions : LeakyOptions<LIFOptions> {
  using LeakyOptions::LeakyOptions;
  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
using LIFImpl = ModelNeuron<LIFOptions>;
TORCH_MODULE(LIF);

/// Current-based LIF: i <- synapse_decay * i + input_gain * I, and i drives a LIF. With an
/// inhibitory decay or time constant it has a second current, and the ports "excitatory" and
/// "inhibitory". Both currents are added, so inhibitory weights are negative.
struct CubaLIFOptions : LeakyOptions<CubaLIFOptions> {
  using LeakyOptions::LeakyOptions;

  Optional<Values> synapse_decay{this, "synapse_decay", unset,
                                 "share of i kept per step; 0.8 without synapse_tau",
                                 between(0, 1)};
  Optional<Values> synapse_tau{this, "synapse_tau", unset, "time constant of i, ms", above(0)};
  Optional<Values> inhibitory_decay{this, "inhibitory_decay", unset,
                                    "share of a second, inhibitory current kept per step",
                                    between(0, 1)};
  Optional<Values> inhibitory_tau{this, "inhibitory_tau", unset,
                                  "time constant of that current, ms", above(0)};
  Option<Values> input_gain{this, "input_gain", 1.0, "factor on what enters the currents"};
  Optional<std::string> method{
      this, "method", unset,
      "exact lets i decay within a step too, and i is then its mean effect; else it is held",
      one_of({"held", "exact"})};

  Leak synapse_leak(double dt) const {
    return {"synapse_", synapse_decay(), synapse_tau(), form(), dt, 0.8};
  }
  NeuronSettings settings() const;
  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
using CubaLIFImpl = ModelNeuron<CubaLIFOptions>;
TORCH_MODULE(CubaLIF);

/// A LIF whose threshold rises with each spike s:
/// theta <- threshold_rest + threshold_decay * (theta - threshold_rest) + threshold_gain * s
struct AdaptiveLIFOptions : LeakyOptions<AdaptiveLIFOptions> {
  using LeakyOptions::LeakyOptions;

  Optional<Values> threshold_decay{
      this, "threshold_decay", unset,
      "share of the threshold's rise kept per step; 0.95 without threshold_tau", between(0, 1)};
  Optional<Values> threshold_tau{this, "threshold_tau", unset, "time constant of the threshold, ms",
                                 above(0)};
  Option<Values> threshold_gain{this, "threshold_gain", 0.2, "what a spike adds to the threshold"};
  Optional<Values> threshold_rest{this, "threshold_rest", unset,
                                  "where the threshold relaxes to; else its initial value"};

  NeuronSettings settings() const;
  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
using AdaptiveLIFImpl = ModelNeuron<AdaptiveLIFOptions>;
TORCH_MODULE(AdaptiveLIF);

/// The leaky readout: a LIF that never fires, and passes on v.
struct LIOptions : LeakyOptions<LIOptions, PopulationOptions<LIOptions>> {
  using LeakyOptions::LeakyOptions;

  Option<Values> v_rest{this, "v_rest", 0.0, "resting potential"};
  Option<Values> gain{this, "gain", 1.0, "factor on the input"};
  Option<LearnList> learn{this, "learn", LearnList(), "options that are learned, as for a LIF"};

  NeuronSettings settings() const;
  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
using LIImpl = ModelNeuron<LIOptions>;
TORCH_MODULE(LI);

/// The neuron of Paredes-Valles et al. (2020): a LIF in the exponential form, whose input is
/// sum_j (w_ij s_j - x_j) for presynaptic traces x. In a network its connections subtract those; in
/// a module composed by hand, give them the option `subtract_trace`.
struct FedeOptions : LeakyOptions<FedeOptions> {
  FedeOptions() { form("exponential"); }
  FedeOptions(const Shape& sizes) : FedeOptions() { shape(sizes); }
  FedeOptions(int64_t size) : FedeOptions(Shape(size)) {}
  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
class FedeImpl : public NeuronOf<FedeImpl, FedeOptions> {
 public:
  explicit FedeImpl(const FedeOptions& given = {}) : NeuronOf(given) {}
  bool subtracts_traces() const override { return true; }
};
TORCH_MODULE(Fede);

/// A LIF that fires with probability 1 - exp(-(v - v_rest) / (threshold - v_rest)) in each step.
struct StochasticLIFOptions : LeakyOptions<StochasticLIFOptions> {
  using LeakyOptions::LeakyOptions;
  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
class StochasticLIFImpl : public NeuronOf<StochasticLIFImpl, StochasticLIFOptions> {
 public:
  explicit StochasticLIFImpl(const StochasticLIFOptions& given = {}) : NeuronOf(given) {}
  std::vector<std::string> ports() const override { return {"input"}; }

 protected:
  void process(Ports inputs, SignalPtr& output) override;

 private:
  SignalPtr draws_;
};
TORCH_MODULE(StochasticLIF);

/// Passes spikes on, so that they have a name, a shape and a trace.
struct InputOptions : PopulationOptions<InputOptions> {
  using PopulationOptions::PopulationOptions;

  Optional<TraceOptions> trace{this, "trace", unset, "keep a trace of the spikes"};

  NeuronSettings settings() const { return {.shape = shape(), .trace = trace()}; }
  static std::shared_ptr<Dynamics> dynamics(double /*dt*/) { return nullptr; }
};
using InputImpl = ModelNeuron<InputOptions>;
TORCH_MODULE(Input);

}  // namespace snn
