#pragma once

#include "snn/learning/rule.h"
#include "snn/modules/layer.h"

namespace snn {

/// Where a local rule acts: a connection, the population that it feeds, and perhaps the one that
/// feeds it, whose trace the rule can then share.
struct Synapses {
  Synapses(ConnectionLayer link, Neuron target, Neuron source = nullptr);
  /// The connection at a dotted path of a network, or the one in the layer at that path. Without a
  /// path, the last connection.
  Synapses(torch::nn::Module& network, const std::optional<std::string>& path);

  ConnectionLayer connection;
  Neuron post, pre;
};

/// theta += increment * (s - target_rate * dt), and theta decays with `tau`. It is the population's
/// `threshold_offset`, and outlasts `reset_state`.
struct HomeostasisOptions : Options<HomeostasisOptions> {
  Option<double> increment{this, "increment", 0, "what a spike adds to the threshold; 0 is off",
                           at_least(0)};
  Option<double> target_rate{this, "target_rate", 0, "Hz at which the threshold is steady",
                             at_least(0)};
  Optional<double> tau{this, "tau", unset, "time constant of its decay, ms", above(0)};
};

/// What all local rules' options come to.
struct LocalRuleSettings {
  std::optional<double> w_min, w_max, normalize;
  int64_t normalize_every;
  std::optional<Values> plastic;
  bool mean, automatic;
  HomeostasisOptions homeostasis;
  std::optional<TraceOptions> pre_trace, post_trace;
};

template <class Self>
struct LocalRuleOptions : Options<Self> {
  template <class T>
  using Option = typename Options<Self>::template Option<T>;
  template <class T>
  using Optional = Option<std::optional<T>>;

  Optional<std::string> connection{this, "connection", unset,
                                   "its path in the network, or its layer's; else the last"};
  Optional<double> w_min{this, "w_min", unset, "a weight that changes is clipped to this"};
  Optional<double> w_max{this, "w_max", unset, "and to this"};
  Optional<Values> plastic{this, "plastic", unset,
                           "shaped like the weights: 0 where they are fixed"};
  Option<std::string> reduction{this, "reduction", "mean",
                                "over the batch and a convolution's positions",
                                one_of({"mean", "sum"})};
  Optional<double> normalize{this, "normalize", unset,
                             "rescale each neuron's weights to this sum of magnitudes", above(0)};
  Option<int64_t> normalize_every{this, "normalize_every", 0,
                                  "steps between rescalings; 0 does it at reset_state",
                                  at_least(0)};
  Option<HomeostasisOptions> homeostasis{this, "homeostasis", HomeostasisOptions(),
                                         "adapts the targets' thresholds"};
  Optional<TraceOptions> pre_trace{this, "pre_trace", unset,
                                   "else the connection's, its source's, or 20 ms"};
  Optional<TraceOptions> post_trace{this, "post_trace", unset, "else the target's, or 20 ms"};
  Option<bool> automatic{this, "automatic", true,
                         "update after each step, without a call of step()"};

  LocalRuleSettings settings() const {
    return {w_min(),           w_max(),       normalize(),
            normalize_every(), plastic(),     reduction() == "mean",
            automatic(),       homeostasis(), pre_trace(),
            post_trace()};
  }
};

/// A rule that changes a connection's weights from the activity at its two ends, after each step.
/// Simultaneous spikes count as both pre before post and post before pre.
class LocalRule : public Rule {
 public:
  /// Applies the last step's update, once, where the option `automatic` is off.
  void step();

  /// Holds until the next call. An undefined tensor, or a class of -1, is no target.
  void set_target(const Tensor& labels) override;
  using Rule::set_target;

  const Synapses& synapses() const { return synapses_; }
  /// The traces in use, whoever owns them. Null for a rule that needs none.
  Trace* pre_trace() const { return pre_trace_; }
  Trace* post_trace() const { return post_trace_; }

  Description describe_within(torch::nn::Module& network) const override;

 protected:
  LocalRule(Synapses synapses, LocalRuleSettings settings, bool traces);

  /// Changes the weights. It is called only while the rule and both modules are learning.
  virtual void update() = 0;
  /// Keeps the rule's own memory of activity. It is called after every step.
  virtual void observe() {}

  /// The last step's spikes: those that reached the axons, and the targets'.
  Signal& pre_spikes() const { return *pre_spikes_; }
  Signal& post_spikes() const { return *post_spikes_; }
  bool has_spikes() const { return post_spikes_ != nullptr; }
  bool plastic() const;

  /// w_ia += rate * pre_a * post_i, reduced over the batch and then clipped. `on_pre` visits only
  /// the synapses of non-zero `pre`, and `on_post` those of non-zero `post`. With `mu`,
  /// potentiation is scaled by (w_max - w)^mu and depression by (w - w_min)^mu.
  void on_pre(Signal& pre, Signal& post, double rate, double mu = 0);
  void on_post(Signal& pre, Signal& post, double rate, double mu = 0);
  /// Adds a tensor shaped like the weights to them, and clips.
  void add(const Tensor& change, double mu = 0);
  /// The same a synapse at a time, on a native placement: `stage` each change, then `commit`.
  void stage(int64_t slot, float change);
  void commit(double mu = 0);
  /// What the batch reduction divides by.
  double divisor(int64_t batch) const;

  bool has_target() const { return target_.defined(); }
  /// For neurons in classes of `group`: 1 in the target class and 0 elsewhere, less `baseline`, or
  /// else less the share of the class that fired. It is 0 for a sample without a target.
  Signal& class_error(int64_t group, std::optional<double> baseline, SignalPtr& scratch);

  /// a * b. `scratch` holds the result, and its memory is reused.
  static Signal& product(Signal& a, Signal& b, SignalPtr& scratch);
  /// Makes `scratch` one step like `like`, if it is not.
  static Signal& shaped_like(const Signal& like, SignalPtr& scratch);

  void was_reset(Module& module) override;
  void was_moved(Module& module) override;
  void was_divided(Module& module) override;

 private:
  void stepped(Module& module, const SignalPtr& output) override;
  std::vector<const Module*> lockstep() const override;
  void choose_traces();
  void correlate(Signal& pre, Signal& post, double rate, double mu, bool by_pre);
  const Tensor& changeable();
  void adapt_thresholds();
  void normalize();

  Synapses synapses_;
  LocalRuleSettings settings_;
  std::unique_ptr<Trace> own_pre_, own_post_;
  Trace *pre_trace_ = nullptr, *post_trace_ = nullptr;
  SignalPtr pre_spikes_, post_spikes_;
  Tensor target_;
  int64_t highest_class_ = 0;
  bool pending_ = false;
  int64_t steps_ = 0, unnormalized_ = 0;

  Tensor changeable_;  // the mask and `plastic` together
  std::pair<const void*, int64_t> mask_version_;
  std::vector<float> staged_;
  std::vector<int64_t> staged_slots_;
};

/// The base of a local rule whose options are `OptionsType`. It can be built from `Synapses`, from
/// a layer, or from a network and the option `connection`.
template <class Derived, class OptionsType, bool kTraces = true>
class LocalRuleOf : public LocalRule {
 public:
  using Options = OptionsType;

  explicit LocalRuleOf(const Synapses& where, const OptionsType& given = OptionsType())
      : LocalRule(where, (given.validate(), given.settings()), kTraces), options(given) {}
  explicit LocalRuleOf(torch::nn::Module& network, const OptionsType& given = OptionsType())
      : LocalRuleOf(Synapses(network, given.connection()), given) {}
  template <class Impl>
  explicit LocalRuleOf(const torch::nn::ModuleHolder<Impl>& network,
                       const OptionsType& given = OptionsType())
      : LocalRuleOf(*network.ptr(), given) {}

  Description describe() const override { return describe_type(typeid(Derived), options); }

  const OptionsType options;
};

}  // namespace snn
