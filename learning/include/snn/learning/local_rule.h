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
  Option<double> increment{
      this, "increment", 0,
      "rise of a neuron's threshold at each of its spikes; 0 turns homeostasis off", at_least(0)};
  Option<double> target_rate{this, "target_rate", 0,
                             "firing rate at which the threshold is steady, Hz", at_least(0)};
  Optional<double> tau{this, "tau", unset, "time constant of the threshold's decay, ms", above(0)};
};

/// The values of the options that all local rules share.
struct LocalRuleSettings {
  std::optional<double> w_min, w_max, normalize;
  int64_t normalize_every;
  std::optional<Values> plastic;
  bool mean, automatic;
  HomeostasisOptions homeostasis;
  std::optional<TraceOptions> pre_trace, post_trace;
  double dendritic_delay_ms = 0;
  bool euclidean = false;  ///< whether `normalize` is an L2 norm
};

template <class Self>
struct LocalRuleOptions : Options<Self> {
  template <class T>
  using Option = typename Options<Self>::template Option<T>;
  template <class T>
  using Optional = Option<std::optional<T>>;

  Optional<std::string> connection{
      this, "connection", unset,
      "path of the plastic connection, or of its layer; by default the last connection"};
  Optional<double> w_min{this, "w_min", unset, "lower bound on the weights that change"};
  Optional<double> w_max{this, "w_max", unset, "upper bound on the weights that change"};
  Optional<Values> plastic{this, "plastic", unset,
                           "mask shaped like the weights; 0 keeps a weight fixed"};
  Option<std::string> reduction{
      this, "reduction", "mean",
      "how updates are combined over the batch and a convolution's positions",
      one_of({"mean", "sum"})};
  Optional<double> normalize{
      this, "normalize", unset,
      "rescale each neuron's incoming weights to this L1 norm, and then clip them", above(0)};
  Option<int64_t> normalize_every{this, "normalize_every", 0,
                                  "steps between normalisations; 0 normalises at reset_state",
                                  at_least(0)};
  Option<HomeostasisOptions> homeostasis{this, "homeostasis", HomeostasisOptions(),
                                         "adaptive thresholds for the postsynaptic neurons"};
  Optional<TraceOptions> pre_trace{
      this, "pre_trace", unset,
      "presynaptic trace; by default the connection's, its source's, or one of 20 ms"};
  Optional<TraceOptions> post_trace{this, "post_trace", unset,
                                    "postsynaptic trace; by default the target's, or one of 20 ms"};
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
  ~LocalRule() override;

  /// Applies the last step's update, once, where the option `automatic` is off.
  void step();

  /// Holds until the next call. An undefined tensor, or a class of -1, is no target.
  void set_target(const Tensor& labels) override;
  using Rule::set_target;

  const Synapses& synapses() const { return synapses_; }
  const LocalRuleSettings& settings() const { return settings_; }
  /// The traces in use, whoever owns them. Null for a rule that needs none.
  Trace* pre_trace() const { return pre_trace_; }
  Trace* post_trace() const { return post_trace_; }

  Description describe_within(torch::nn::Module& network) const override;

 protected:
  LocalRule(Synapses synapses, LocalRuleSettings settings, bool traces);

  /// Changes the weights. It is called only while the rule and both modules are learning.
  virtual void update() = 0;
  /// Updates the rule's own traces. It is called after every step, learning or not.
  virtual void observe() {}
  /// Drops whatever the rule has cached about the synapses: they or their delays may have changed.
  virtual void forget_synapses() {}
  /// Clears the declared per-synapse state if the connection has been rewired. Call it before using
  /// such state outside `observe` and `update`.
  void follow_connection();

  /// The last step's spikes: presynaptic ones as they arrive, and postsynaptic ones.
  Signal& pre_spikes() const { return *pre_spikes_; }
  Signal& post_spikes() const { return *post_spikes_; }
  bool has_spikes() const;
  bool plastic() const;

  /// w_ia += rate * pre_a * post_i, reduced over the batch and then clipped. `on_pre` visits only
  /// the synapses of non-zero `pre`, and `on_post` those of non-zero `post`. With `mu`,
  /// potentiation is scaled by (w_max - w)^mu and depression by (w - w_min)^mu.
  void on_pre(Signal& pre, Signal& post, double rate, double mu = 0);
  void on_post(Signal& pre, Signal& post, double rate, double mu = 0);
  /// Adds a tensor shaped like the weights to them, and clips. NaN and infinity are refused.
  void add(const Tensor& change, double mu = 0);
  /// The same a synapse at a time, on a native placement: `stage` each change, then `commit`.
  void stage(int64_t slot, float change);
  void commit(double mu = 0);
  /// Lets `change` write to the weights in place, in float32 or wider. It is not clipped.
  void change_weights(const std::function<void(const Tensor&)>& change);
  /// What the batch reduction divides by.
  double divisor(int64_t batch) const;

  bool has_target() const { return target_.defined(); }
  /// The error of each neuron, where each class has `group` neurons: the one-hot target minus
  /// `baseline`, or else minus the fraction of the class that fired. It is 0 without a target.
  Signal& class_error(int64_t group, std::optional<double> baseline, SignalPtr& scratch);

  /// a * b. `scratch` holds the result, and its memory is reused.
  static Signal& product(Signal& a, Signal& b, SignalPtr& scratch);
  /// Makes `scratch` a single step with the batch, shape and placement of `like`.
  static Signal& shaped_like(const Signal& like, SignalPtr& scratch);

  void was_reset(Module& module) override;
  void was_moved(Module& module) override;
  void was_divided(Module& module) override;
  void was_planned(Module& module, c10::ArrayRef<Module*> sources) override;

 private:
  struct Tracking;

  void declare_counters();
  void check_plastic() const;
  void stepped(Module& module, const SignalPtr& output) override;
  std::vector<const Module*> lockstep() const override;
  void choose_pre_trace(bool summed);
  void choose_post_trace();
  SignalPtr at_synapse(const SignalPtr& post_spikes);
  void correlate(Signal& pre, Signal& post, double rate, double mu, bool by_pre);
  bool add_by_kernel(const Tensor& given, double rate, double mu);
  const Tensor& changeable();
  void adapt_thresholds();
  void normalize();
  void rescale(const Tensor& weights);
  void clip();

  Synapses synapses_;
  LocalRuleSettings settings_;
  std::unique_ptr<Trace> own_pre_, own_post_;
  std::unique_ptr<DelayLine> dendrite_;  // null unless the delay has such a share
  Trace *pre_trace_ = nullptr, *post_trace_ = nullptr;
  SignalPtr pre_spikes_, post_spikes_;
  Tensor target_;
  int64_t highest_class_ = 0;
  bool pending_ = false;
  int64_t steps_ = 0, unnormalized_ = 0;

  Tensor changeable_;  // the mask and `plastic` together
  std::vector<float> staged_;
  std::vector<int64_t> staged_slots_;
  std::unique_ptr<Tracking> tracking_;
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
