#pragma once

#include "snn/core/distributed.h"
#include "snn/modules/neuron.h"

// The models of SPAIC that no other module has the equations for. Times are in ms, and
// L(tau) = exp(-dt / tau). docs/spaic.md maps SPAIC's names to ours.
namespace snn {

namespace detail {

/// A neuron with one state variable, `Options::kLasting`, that outlasts `reset_state`: a sample
/// starts from its mean over the previous batch, which the `state_dict` holds as `<name>_start`.
template <class Derived, class OptionsType>
class LastingNeuron : public NeuronOf<Derived, OptionsType> {
 public:
  explicit LastingNeuron(const OptionsType& given) : NeuronOf<Derived, OptionsType>(given) {
    if (!given.lasts()) return;
    if (!given.shape()) throw OptionError({"shape"}, "is required, since this neuron adapts");
    start_ = this->register_buffer(concat(OptionsType::kLasting, "_start"),
                                   at::zeros(*given.shape(), at::kFloat));
    watch_start();
  }

 protected:
  Shape prepare(const Shape& input) override {
    const bool first = !this->state(OptionsType::kLasting).defined() || this->clock().step == 0;
    const Shape shape = NeuronImpl::prepare(input);
    if (start_.defined() && first) this->state(OptionsType::kLasting).copy_(start_);
    return shape;
  }
  void process(Ports inputs, SignalPtr& output) override {
    NeuronImpl::process(inputs, output);
    if (start_.defined()) at::mean_out(start_, this->state(OptionsType::kLasting), 0);
  }
  void take_part() override {
    NeuronImpl::take_part();
    if (!start_.defined()) return;
    start_.set_data(this->part()->select(start_));
    watch_start();
  }
  Division division_of(const std::string& name) const override {
    return name.ends_with("_start") ? Division(0) : NeuronImpl::division_of(name);
  }

 private:
  void watch_start() {
    this->watch_tensor(concat(OptionsType::kLasting, "_start"), start_, {.wide = true});
  }

  Tensor start_;
};

}  // namespace detail

/// A spike response model with a double-exponential postsynaptic potential, for spikes o:
///
///     m <- L(slow_tau) m + v0 I          s <- L(fast_tau) s + v0 I
///     a <- L(adaptation_tau) a + o'      (o' is the previous step's)
///     v = m - s - e - adaptation a       e <- L(tau) e + threshold o
///
/// The buffer `v0` starts at the value that makes the peak of a unit input 1.
struct CLIFOptions : NeuronOptions<CLIFOptions> {
  using NeuronOptions::NeuronOptions;

  Option<Values> slow_tau{this, "slow_tau", 12.0, "decay of the potential, ms", above(0)};
  Option<Values> fast_tau{this, "fast_tau", 8.0, "rise of the potential, ms", above(0)};
  Option<Values> tau{this, "tau", 20.0, "recovery from a spike, ms", above(0)};
  Option<Values> threshold{this, "threshold", 1.0, "v above which it fires"};
  Option<Values> adaptation{this, "adaptation", 0.0, "weight of the slow spike count a"};
  Option<Values> adaptation_tau{this, "adaptation_tau", 2000.0,
                                "time constant of the slow spike count, ms", above(0)};

  static constexpr const char* kLasting = "a";
  bool lasts() const { return adaptation().tensor().any().item<bool>(); }
  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
class CLIFImpl : public detail::LastingNeuron<CLIFImpl, CLIFOptions> {
 public:
  explicit CLIFImpl(const CLIFOptions& given = {});
};
TORCH_MODULE(CLIF);

/// The excitatory neuron of Diehl and Cook (2015), in mV, with factors per step:
///
///     v <- v_rest + decay (v - v_rest) + I        fires above threshold + theta
///     theta <- theta_decay theta, and then + theta_gain at a spike
struct DiehlCookLIFOptions : NeuronOptions<DiehlCookLIFOptions> {
  using NeuronOptions::NeuronOptions;

  Option<Values> decay{this, "decay", std::exp(-0.01), "share of v - v_rest kept per step",
                       between(0, 1)};
  Option<Values> v_rest{this, "v_rest", -65.0, "resting potential, mV"};
  Option<Values> v_reset{this, "v_reset", -60.0, "v after a spike, mV"};
  Option<Values> threshold{this, "threshold", -52.0, "threshold before adaptation, mV"};
  Option<Values> theta_decay{this, "theta_decay", std::exp(-1e-7), "share of theta kept per step",
                             between(0, 1)};
  Option<Values> theta_gain{this, "theta_gain", 0.05, "what a spike adds to theta, mV"};

  static constexpr const char* kLasting = "theta";
  static bool lasts() { return true; }
  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
class DiehlCookLIFImpl : public detail::LastingNeuron<DiehlCookLIFImpl, DiehlCookLIFOptions> {
 public:
  explicit DiehlCookLIFImpl(const DiehlCookLIFOptions& given) : LastingNeuron(given) {}
};
TORCH_MODULE(DiehlCookLIF);

/// A forward-Euler LIF whose input and reset both act one step late:
/// u = v + (dt / tau) (I' - v) is compared with the threshold, and v <- u (1 - o').
struct LateLIFOptions : NeuronOptions<LateLIFOptions> {
  using NeuronOptions::NeuronOptions;

  Option<Values> tau{this, "tau", 20.0, "membrane time constant, ms", above(0)};
  Option<Values> threshold{this, "threshold", 1.0, "u above which it fires"};

  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
using LateLIFImpl = ModelNeuron<LateLIFOptions>;
TORCH_MODULE(LateLIF);

/// The generalised LIF of Teeter et al. (2018), with two after-spike currents and a threshold that
/// follows both spikes and voltage:
///
///     C dv/dt = i1 + i2 + I - (v - v_rest) / R          di_k/dt = -k_k i_k
///     dtheta_v/dt = a_v (v - v_rest) - b_v theta_v      dtheta_s/dt = -b_s theta_s
///
/// It fires above threshold + theta_s + theta_v. Then v <- v_rest + f_v (v - v_rest) - delta_v,
/// theta_s <- theta_s + delta_theta and i_k <- i_k + f_k i_k + delta_i_k.
struct GLIFOptions : NeuronOptions<GLIFOptions> {
  using NeuronOptions::NeuronOptions;

  Option<Values> capacitance{this, "capacitance", 60.0, "membrane capacitance C", above(0)};
  Option<Values> resistance{this, "resistance", 2.0, "membrane resistance R", above(0)};
  Option<Values> v_rest{this, "v_rest", 0.0, "resting potential"};
  Option<Values> threshold{this, "threshold", 1.0, "constant part of the threshold"};
  Option<Values> k1{this, "k1", 0.8, "decay rate of i1, 1/ms"};
  Option<Values> k2{this, "k2", 0.6, "decay rate of i2, 1/ms"};
  Option<Values> b_s{this, "b_s", 0.02, "decay rate of theta_s, 1/ms"};
  Option<Values> a_v{this, "a_v", 0.12, "rate at which theta_v follows v, 1/ms"};
  Option<Values> b_v{this, "b_v", 0.3, "decay rate of theta_v, 1/ms"};
  Option<Values> f_v{this, "f_v", 0.1, "share of v - v_rest kept at a spike"};
  Option<Values> delta_v{this, "delta_v", 0.05, "what a spike takes from v"};
  Option<Values> delta_theta{this, "delta_theta", 0.2, "what a spike adds to theta_s"};
  Option<Values> f1{this, "f1", 1.0, "share of i1 that a spike adds"};
  Option<Values> f2{this, "f2", 1.0, "share of i2 that a spike adds"};
  Option<Values> delta_i1{this, "delta_i1", 0.1, "what a spike adds to i1"};
  Option<Values> delta_i2{this, "delta_i2", 0.1, "what a spike adds to i2"};

  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
using GLIFImpl = ModelNeuron<GLIFOptions>;
TORCH_MODULE(GLIF);

/// Hodgkin and Huxley (1952), in mV from rest, by forward Euler with the gates first. An input is a
/// jump of v. There is no reset: it fires in every step that v is above the threshold.
///
///     dv/dt = -g_na m^3 h (v - e_na) - g_k n^4 (v - e_k) - g_leak (v - e_leak)
struct HodgkinHuxleyOptions : NeuronOptions<HodgkinHuxleyOptions> {
  using NeuronOptions::NeuronOptions;

  Option<Values> g_na{this, "g_na", 120.0, "sodium conductance, mS/cm^2", at_least(0)};
  Option<Values> g_k{this, "g_k", 36.0, "potassium conductance, mS/cm^2", at_least(0)};
  Option<Values> g_leak{this, "g_leak", 0.3, "leak conductance, mS/cm^2", at_least(0)};
  Option<Values> e_na{this, "e_na", 120.0, "reversal potential, mV"};
  Option<Values> e_k{this, "e_k", -12.0, "reversal potential, mV"};
  Option<Values> e_leak{this, "e_leak", 10.6, "reversal potential, mV"};
  Option<Values> threshold{this, "threshold", 1.0, "v above which it fires, mV"};
  Option<Values> m_init{this, "m_init", 0.5, "sodium activation at the start", between(0, 1)};
  Option<Values> n_init{this, "n_init", 0.5, "potassium activation at the start", between(0, 1)};
  Option<Values> h_init{this, "h_init", 0.06, "sodium inactivation at the start", between(0, 1)};

  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
using HodgkinHuxleyImpl = ModelNeuron<HodgkinHuxleyOptions>;
TORCH_MODULE(HodgkinHuxley);

/// A second-order synapse: passes on m - s, where m <- L(slow_tau) m + I and s <- L(fast_tau) s +
/// I. The first-order one is an `LI`.
struct DoubleExponentialOptions : PopulationOptions<DoubleExponentialOptions> {
  using PopulationOptions::PopulationOptions;

  Option<Values> slow_tau{this, "slow_tau", 9.0, "decay, ms", above(0)};
  Option<Values> fast_tau{this, "fast_tau", 2.0, "rise, ms", above(0)};

  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
using DoubleExponentialImpl = ModelNeuron<DoubleExponentialOptions>;
TORCH_MODULE(DoubleExponential);

/// The sum so far of gain exp(-t / steps) x[t], so that early spikes count more.
struct DiscountedCountDecoderOptions : PopulationOptions<DiscountedCountDecoderOptions> {
  using PopulationOptions::PopulationOptions;

  Option<double> steps{this, "steps", required, "time constant of the discount, steps", above(0)};
  Option<double> gain{this, "gain", 0.1, "weight of the first step"};

  std::shared_ptr<Dynamics> dynamics(double dt) const;
};
using DiscountedCountDecoderImpl = ModelNeuron<DiscountedCountDecoderOptions>;
TORCH_MODULE(DiscountedCountDecoder);

struct FirstVolleyDecoderOptions : Options<FirstVolleyDecoderOptions> {};

/// The spikes of the first step in which any neuron of the sample fired, and zeros before it.
class FirstVolleyDecoderImpl
    : public Configured<FirstVolleyDecoderImpl, FirstVolleyDecoderOptions> {
 public:
  explicit FirstVolleyDecoderImpl(const FirstVolleyDecoderOptions& given = {});

 protected:
  void process(Ports inputs, SignalPtr& output) override;

 private:
  Tensor volley_;
};
TORCH_MODULE(FirstVolleyDecoder);

struct RescaleOptions : Options<RescaleOptions> {
  Option<std::string> to{this, "to", "unit_range",
                         "unit_range: (x - min) / (max - min); unit_peak: x / max where max > 1; "
                         "zero_mean: x - mean",
                         one_of({"unit_range", "unit_peak", "zero_mean"})};
};

/// Rescales each step by statistics of the whole batch, which count as constants in
/// backpropagation.
class RescaleImpl : public Configured<RescaleImpl, RescaleOptions> {
 public:
  explicit RescaleImpl(const RescaleOptions& given = {}) : Configured(given) {}

 protected:
  void process(Ports inputs, SignalPtr& output) override;
  bool memoryless() const override { return true; }
  OptionChange option_change(const std::string& /*option*/) const override {
    return OptionChange::applies;
  }
};
TORCH_MODULE(Rescale);

struct SpikeTimeEncoderOptions : Options<SpikeTimeEncoderOptions> {
  Optional<double> latest{this, "latest", unset,
                          "read x in [0, 1] as a strength instead, with 0 firing at this step",
                          at_least(0)};
  Optional<double> dt{this, "dt", unset, "length of a step, ms; else the network's", above(0)};
};

/// Fires once: at step floor(x / dt) for a time x in ms, or else at step floor(latest (1 - x)).
class SpikeTimeEncoderImpl : public Configured<SpikeTimeEncoderImpl, SpikeTimeEncoderOptions> {
 public:
  explicit SpikeTimeEncoderImpl(const SpikeTimeEncoderOptions& given = {}) : Configured(given) {}
  bool spiking() const override { return true; }

 protected:
  void process(Ports inputs, SignalPtr& output) override;
  OptionChange option_change(const std::string& /*option*/) const override {
    return OptionChange::applies;
  }
};
TORCH_MODULE(SpikeTimeEncoder);

}  // namespace snn
