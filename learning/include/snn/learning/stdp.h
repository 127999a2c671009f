#pragma once

#include "snn/learning/local_rule.h"

// Rules that need no reward. For a synapse, a is the arriving presynaptic spike and x its trace; s
// is the postsynaptic spike and y its trace.
namespace snn {

namespace detail {

/// The options of the rules for which the order of spikes at the synapse counts.
template <class Self>
struct TimingOptions : LocalRuleOptions<Self> {
  typename Options<Self>::template Option<double> dendritic_delay_ms{
      this, "dendritic_delay_ms", 0,
      "how much of the connection's delay lies between synapse and soma; in NEST, all of it",
      at_least(0)};
  typename Options<Self>::template Option<std::string> normalize_by{
      this, "normalize_by", "l1",
      "the norm that normalize sets; with l2, neurons compete by the angle to their input",
      one_of({"l1", "l2"})};

  LocalRuleSettings settings() const {
    LocalRuleSettings all = LocalRuleOptions<Self>::settings();
    all.dendritic_delay_ms = dendritic_delay_ms();
    all.euclidean = normalize_by() == "l2";
    return all;
  }
};

}  // namespace detail

struct STDPOptions : detail::TimingOptions<STDPOptions> {
  Option<double> a_plus{this, "a_plus", 0.01,
                        "potentiation rate: scales post spike times pre trace"};
  Option<double> a_minus{this, "a_minus", 0.0105,
                         "depression rate: scales pre spike times post trace"};
  Option<double> mu{this, "mu", 0, "weight dependence: 0 additive, 1 multiplicative", at_least(0)};
};

/// Pair STDP: w -= a_minus (w - w_min)^mu a y, and then w += a_plus (w_max - w)^mu x s. Traces with
/// the option `nearest` pair each spike with the nearest one only.
///
///     STDP rule(layer, STDPOptions().w_min(0).w_max(1));
class STDP : public LocalRuleOf<STDP, STDPOptions> {
 public:
  using LocalRuleOf::LocalRuleOf;

 private:
  void update() override;
  bool checked_ = check();
  bool check() const;
};

struct TripletSTDPOptions : detail::TimingOptions<TripletSTDPOptions> {
  TripletSTDPOptions() { pre_trace(TraceOptions(16.8)).post_trace(TraceOptions(33.7)); }

  Option<double> a2_plus{this, "a2_plus", 5e-10, "potentiation rate of a pre-post pair"};
  Option<double> a3_plus{this, "a3_plus", 6.2e-3, "potentiation rate of a post-pre-post triplet"};
  Option<double> a2_minus{this, "a2_minus", 7e-3, "depression rate of a post-pre pair"};
  Option<double> a3_minus{this, "a3_minus", 2.3e-4, "depression rate of a pre-post-pre triplet"};
  Option<TraceOptions> slow_pre_trace{this, "slow_pre_trace", TraceOptions(101),
                                      "slow presynaptic trace, for the triplet term of depression"};
  Option<TraceOptions> slow_post_trace{
      this, "slow_post_trace", TraceOptions(125),
      "slow postsynaptic trace, for the triplet term of potentiation"};
};

/// Pfister and Gerstner (2006), with their all-to-all fit to visual cortex as the defaults:
/// w -= a y (a2_minus + a3_minus x'), and then w += s x (a2_plus + a3_plus y'). The slow traces x'
/// and y' leave out this step's spike.
class TripletSTDP : public LocalRuleOf<TripletSTDP, TripletSTDPOptions> {
 public:
  using LocalRuleOf::LocalRuleOf;

 private:
  void observe() override;
  void update() override;

  Trace slow_pre_{*this, "slow_pre_trace", options.slow_pre_trace(), false};
  Trace slow_post_{*this, "slow_post_trace", options.slow_post_trace(), true};
  SignalPtr pre_triplets_, post_triplets_;
};

struct WindowSTDPOptions : detail::TimingOptions<WindowSTDPOptions> {
  Option<std::vector<double>> window{this, "window", required,
                                     "weight change for t_post - t_pre = -n, ..., 0, ..., n steps"};
  Option<bool> nearest{this, "nearest", false,
                       "pair a spike only with the last spike at the other end of the synapse"};

  /// Samples `change(t_post - t_pre)`, in ms, at every `dt` up to `span` ms on either side.
  WindowSTDPOptions& sample_window(const std::function<double(double)>& change, double span,
                                   double dt = 1);
};

/// STDP from spike times, with any window.
class WindowSTDP : public LocalRuleOf<WindowSTDP, WindowSTDPOptions, false> {
 public:
  using LocalRuleOf::LocalRuleOf;

 private:
  TraceOptions memory() const;
  Signal& weighted(const Trace& trace, const Signal& like, int64_t direction, SignalPtr& scratch);
  void observe() override;
  void update() override;

  Trace pre_memory_{*this, "pre_memory", memory(), false};
  Trace post_memory_{*this, "post_memory", memory(), true};
  Tensor window_;
  SignalPtr pre_factor_, post_factor_;
};

struct HebbOptions : LocalRuleOptions<HebbOptions> {
  Option<double> lr{this, "lr", 0.01, "learning rate for pre and post spikes in the same step"};
  Option<double> pre_post{this, "pre_post", 0,
                          "learning rate for pre before post: scales post spike times pre trace"};
  Option<double> post_pre{this, "post_pre", 0,
                          "learning rate for post before pre: scales pre spike times post trace"};
  Optional<int64_t> neurons_per_class{
      this, "neurons_per_class", unset,
      "makes it supervised: in the lr term, the one-hot target minus 1 / classes replaces the "
      "post spike",
      at_least(1)};
};

/// w += lr a s + pre_post x s + post_pre a y
class Hebb : public LocalRuleOf<Hebb, HebbOptions> {
 public:
  using LocalRuleOf::LocalRuleOf;

 private:
  void update() override;
  SignalPtr teacher_;
};

struct FedeSTDPOptions : LocalRuleOptions<FedeSTDPOptions> {
  Option<double> lr{this, "lr", 1e-4, "learning rate"};
  Option<double> w_init{this, "w_init", 0.5,
                        "reference weight, at which potentiation and depression are unscaled"};
  Option<double> a{this, "a", 0, "balance of potentiation and depression", between(0, 1)};
  Option<bool> gated{this, "gated", true,
                     "only neurons that fire learn, as published; otherwise all do, as in PySNN"};
};

/// Paredes-Valles et al. (2020). With h = x / max x and k = w - w_init:
/// w += lr (exp(-k) (exp(h) - a) - exp(k) (exp(1 - h) - a)).
///
/// Gated, only neurons that fire learn, the maximum is over each one's own synapses, and a filter
/// takes the mean over its positions that fired. Otherwise every synapse learns in every step, with
/// one maximum for the batch and layer. Where that maximum is 0, nothing changes.
class FedeSTDP : public LocalRuleOf<FedeSTDP, FedeSTDPOptions> {
 public:
  using LocalRuleOf::LocalRuleOf;

 private:
  void update() override;
  void forget_synapses() override { table_.reset(); }
  void update_fired();
  void update_fired_tensors();
  Tensor change(const Tensor& potentiation, const Tensor& depression) const;

  std::vector<float> fired_;
  Tensor table_;                          // [3, synapses]: slot, axon and target
  Tensor target_starts_;                  // where the synapses of each target begin in it
  std::pair<Shape, Shape> table_shapes_;  // of the axons and targets that it was made for
};

}  // namespace snn
