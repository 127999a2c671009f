#pragma once

#include "snn/modules/neuron.h"

namespace snn {

class DelayLine;
class LearnedDelays;
class SparseConnection;
namespace detail {
class Quantiles;
class RangedSynapses;
class ShortTerm;
}  // namespace detail

/// How weights start. With n inputs to a neuron and m outputs from a source:
///
///     default           U(-1, 1) / sqrt(n), as in torch
///     uniform           U(low, high)
///     scaled_uniform    U(low, high) / sqrt(n)
///     normal            N(mean, std)
///     xavier_*          uniform or normal, of variance 2 / (n + m)
///     kaiming_*         uniform or normal, of variance 2 / n
///     dirac             the identity: 1 from source or channel i to target i, at a kernel's centre
struct InitOptions : Options<InitOptions> {
  InitOptions() = default;
  InitOptions(const char* name) { type(name); }

  Option<std::string> type{
      this, "type", "default", "distribution of the initial weights",
      one_of({"default", "uniform", "scaled_uniform", "normal", "xavier_uniform", "xavier_normal",
              "kaiming_uniform", "kaiming_normal", "dirac"})};
  Option<double> low{this, "low", 0, "lower bound of a uniform distribution"};
  Option<double> high{this, "high", 1, "upper bound of a uniform distribution"};
  Option<double> mean{this, "mean", 0, "mean of a normal distribution"};
  Option<double> std{this, "std", 1, "standard deviation of a normal distribution", at_least(0)};
  Option<double> gain{this, "gain", 1, "factor on every weight"};
};

/// The options that all connections have, whatever their options type.
struct ConnectionSettings {
  InitOptions init;
  std::optional<Values> weight, delay, delay_ms;
  std::optional<int64_t> max_delay;
  std::optional<double> max_delay_ms;
  std::optional<TraceOptions> trace;
  bool subtract_trace = false;
};

template <class Self>
struct ConnectionOptions : Options<Self> {
  template <class T>
  using Option = typename Options<Self>::template Option<T>;
  template <class T>
  using Optional = Option<std::optional<T>>;

  Option<InitOptions> init{this, "init", InitOptions(), "how the weights start"};
  Optional<Values> weight{this, "weight", unset,
                          "instead of init: one weight, all of them, or a distribution"};
  Optional<Values> delay{this, "delay", unset,
                         "steps, for all or per synapse; else 0, or 1 on a recurrent edge"};
  Optional<Values> delay_ms{
      this, "delay_ms", unset,
      "instead of delay: ms, in multiples of dt; or a distribution, which is rounded"};
  Optional<int64_t> max_delay{this, "max_delay", unset,
                              "draw each synapse's delay uniformly from delay to this",
                              at_least(0)};
  Optional<double> max_delay_ms{this, "max_delay_ms", unset, "instead of max_delay: ms",
                                at_least(0)};
  Optional<TraceOptions> trace{this, "trace", unset, "keep a trace of arrivals at each synapse"};
  Option<bool> subtract_trace{this, "subtract_trace", false, "deliver w * s - trace, not w * s"};
  Optional<double> dt{this, "dt", unset, "length of a step, ms; else the network's", above(0)};

  ConnectionSettings settings() const {
    return {init(),      weight(),       delay(), delay_ms(),
            max_delay(), max_delay_ms(), trace(), subtract_trace()};
  }
};

/// The synapses of one axon, or of one target.
struct Fan {
  int64_t count = 0;
  int64_t first_slot = 0, slot_stride = 1;
  int32_t first_partner = 0;
  const int64_t* slots = nullptr;
  const int32_t* partners = nullptr;

  /// Where the weight of synapse k is in memory.
  int64_t slot(int64_t k) const { return slots ? slots[k] : first_slot + k * slot_stride; }
  /// The target, or axon, at its other end.
  int32_t partner(int64_t k) const {
    return partners ? partners[k] : first_partner + static_cast<int32_t>(k);
  }
};

/// Weighted, delayed synapses from a source population to a target.
///
/// An axon is a source seen through one delay. With a single delay the axons are the sources; with
/// delays per synapse, from d0 to d1, source j at delay d is axon `(d - d0) * sources + j`. All
/// synapses of an axon see the same spikes and so share one trace, delayed exactly as they are.
class ConnectionLayerImpl : public Module {
 public:
  ConnectionLayerImpl();
  ~ConnectionLayerImpl() override;

  /// `weight` has PyTorch's shape, but source-major strides. `bias` may be undefined. A tensor of
  /// the same shape that is assigned to one of these four becomes its value.
  Tensor weight, bias;
  /// Shaped like `weight`, or undefined: which synapses exist, and each one's delay in steps.
  Tensor mask, delay;

  /// Draws the synapses afresh, from the next stream of LibTorch's generator. It applies changes to
  /// the options that say how they start, such as `init`.
  void reset_parameters();
  int64_t min_delay() const { return min_delay_; }
  int64_t max_delay() const { return max_delay_; }

  /// The trace of each axon, or null.
  Trace* trace() const { return trace_.get(); }
  /// Whether it delivers w s - trace, by its option or for the neurons that it feeds.
  bool subtracts_traces() const { return settings_.subtract_trace; }
  /// The trace that each synapse sees, shaped `[B, weight...]`.
  Tensor synapse_trace();

  /// What learning rules build on. They hold from the first step on.
  /// @{
  /// What reached the axons in the last call. It is kept only while a rule is attached.
  const SignalPtr& arrivals() const { return arrivals_; }
  /// The synapses that leave an axon or reach a target, valid until the next such call.
  Fan outgoing(int64_t axon);
  Fan incoming(int64_t target);
  const Shape& target_shape() const { return target_shape_; }
  /// sum over rows of axons[r, a] * targets[r, i], for each synapse from a to i.
  virtual Tensor correlate(const Tensor& axons, const Tensor& targets) const;
  /// For each row and target, the sum over its synapses of `weights` * axons.
  virtual Tensor transmit(const Tensor& axons, const Tensor& weights) const;
  /// 1 for each synapse that exists, and otherwise 0, shaped like `weight`.
  Tensor existing() const;
  /// For each weight, the output neuron or channel that it belongs to; it broadcasts over `weight`.
  virtual Tensor target_of_weights() const;
  /// How many synapses share each weight: the positions of a convolution.
  virtual int64_t sharing() const { return 1; }
  /// @}

  Division division_of(const std::string& /*name*/) const override { return Division(0); }

 protected:
  /// Called once, by the constructor. It calls `wire`.
  void define(ConnectionSettings settings);
  /// Makes the synapses, with the help of the next three functions.
  virtual void wire() = 0;
  /// Sets a tensor member, registering it the first time.
  void put(Tensor& member, const std::string& name, const Tensor& value);
  /// The weight and the delay that the options give to a synapse. `position` is its place in a
  /// tensor that the options hold; `target` and `source` address its random numbers.
  float initial_weight(int64_t position, int64_t target, int64_t source) const;
  int16_t initial_delay(int64_t position, int64_t target, int64_t source) const;
  /// Checks the options' tensors against `sizes`, and scales the initial weights.
  void begin_wiring(const Shape& sizes, double fan_in, double fan_out);
  /// `wire` for a weight `[targets, ...]` whose memory has the axes in the order `layout`.
  void wire_dense(const Shape& whole, const Shape& layout, bool with_bias, double fan_out);
  bool has_synapse_delays() const { return max_delay_ > min_delay_; }

  /// Readies it for sources of this shape, and returns the shape of the targets.
  virtual Shape bind_sources(const Shape& sources) = 0;
  /// The linear map as tensor operations on rows `[R, ...]`, its transpose, and its gradient with
  /// respect to `weight`.
  virtual Tensor apply_weights(const Tensor& sources, const Tensor& weights) const = 0;
  virtual Tensor apply_transposed(const Tensor& targets, const Tensor& weights) const = 0;
  virtual Tensor outer(const Tensor& sources, const Tensor& targets) const = 0;

  /// The synapses of a source or a target, whatever their delays.
  virtual Fan from_source(int64_t source) = 0;
  virtual Fan to_target(int64_t target) = 0;
  /// Of a source's synapses, those with one delay.
  virtual Fan with_delay(const Fan& fan, int64_t steps);

  /// Whether to work from the events of `input`, not with tensor operations.
  virtual bool prefers_events(Signal& /*input*/) const { return true; }
  /// The event-driven versions, for a single delay. They default to walking each event's fan.
  virtual void propagate(Signal& input, Signal& output);
  /// Adds to the weights' `gradient`, and to that of the biases.
  virtual void gather_gradient(Signal& input, Signal& output_gradient, float* gradient);
  void add_bias_gradient(Signal& output_gradient);
  /// The gradient with respect to the input, if there is a better way than `apply_transposed`.
  virtual Tensor propagate_backward(Signal& /*output_gradient*/) { return {}; }

  Shape prepare(const Shape& input) override;
  void process(Ports inputs, SignalPtr& output) override;
  bool memoryless() const override { return max_delay_ == 0 && !trace_ && !short_term_; }
  std::optional<int64_t> lag() const override;
  void choose_lag(int64_t steps) override;
  void absorb(const SignalPtr& input) override;
  bool meet_source(Module& source) override;
  void meet_target(Module& target) override;
  void refresh() override;
  OptionChange option_change(const std::string& option) const override;
  Role role() const override;
  void take_part() override { rewire(); }
  /// Gives the present synapses the delays of a new dt, and keeps their weights.
  virtual void redraw_delays();

  const Random& wiring() const { return wiring_; }
  const Shape& source_shape() const { return source_shape_; }
  /// How many of `whole` targets are this process's, and the id of its n-th.
  int64_t own_count(int64_t whole) const;
  int64_t own_id(int64_t n) const;
  /// This process's rows of a tensor `[targets, ...]`.
  Tensor own_rows(const Tensor& values) const;
  /// The memory of `weight` and `bias` on a native placement, checked at each call.
  const float* weights_ = nullptr;
  const float* biases_ = nullptr;
  /// That of `delay`, or of a copy on the CPU.
  const int16_t* delays_ = nullptr;
  /// Grows whenever those have changed.
  int64_t delays_revision() const { return delays_revision_; }

 private:
  friend class Conv2dImpl;
  friend class LinearImpl;
  friend class SparseImpl;
  friend LearnedDelays;
  friend SparseConnection;
  friend detail::RangedSynapses;
  friend detail::Feedback;
  struct BackwardStep;
  struct LateGradient;
  using Version = std::pair<const void*, int64_t>;

  /// Whether the next four take the place of the tensor operations, for so many native rows. Not in
  /// a user's subclass, whose operations may be its own.
  virtual bool has_dense_kernels(int64_t /*rows*/) const { return false; }
  virtual void propagate_dense(Signal& /*input*/, Signal& /*output*/) {}
  /// The gradient of the weights chooses between events and dense kernels on its own.
  virtual bool gradient_prefers_events(Signal& /*input*/) const { return true; }
  virtual void add_dense_gradient(Signal& /*input*/, Signal& /*output_gradient*/,
                                  float* /*gradient*/) {}
  virtual void propagate_dense_backward(const SignalPtr& /*output_gradient*/, Signal& /*input*/) {}

  void check_targets(c10::ArrayRef<const Module*> targets) const override;
  /// Whether `weight` may be one number, seen once for each synapse.
  virtual bool shares_weight() const { return false; }
  bool resolve_delays();
  Tensor span_of_drawn_delays();
  void rewire();
  void bind_shape(const Shape& sources);
  void bind_tensors();
  /// Whether its targets are `[channels, places]`, whose rows keep their channels first.
  bool has_channels_first() const { return target_shape_.size() == 2; }
  Tensor with_delay_of(const Tensor& axons, int64_t steps) const;
  Tensor transmit_back(const Tensor& targets, const Tensor& weights) const;
  const Tensor& fan_out();
  void count_operations(Signal& axons);
  void follow_source_trace();
  void subtract_traces(Signal& axons, Signal& output);
  void record_backward(Tape& tape, const SignalPtr& axons, const SignalPtr& output,
                       bool by_kernels);
  std::shared_ptr<LateGradient> late_gradient(Tape& tape);
  void backward(const BackwardStep& step);
  void add_gradient(const Tensor& axons, Signal& output_gradient);
  void add_gradient(Signal& axons, Signal& output_gradient);
  void add_gradient(LateGradient& late);
  void add_input_gradient(Signal& axons, const SignalPtr& output_gradient);

  ConnectionSettings settings_;
  Random wiring_;
  struct {
    bool normal;
    float base, spread;
  } draw_{};
  std::shared_ptr<const detail::Quantiles> drawn_weights_, drawn_delays_;  // null unless drawn so
  double drawn_delay_unit_ = 0;  // a step, in the units of that distribution
  Shape weight_strides_;
  bool one_weight_ = false;  // all synapses have `weights_[0]`
  std::array<Version, 2> masked_versions_;
  Version delay_version_, wired_version_;
  Tensor host_delay_;
  int64_t delays_revision_ = 0;
  std::vector<Tensor> structure_;  // the buffers, which say where synapses are
  Tensor fan_out_;                 // the synapses of each axon
  int64_t synapse_count_ = -1;     // their sum, once it is needed
  std::vector<Version> fan_out_versions_;
  Tensor recorded_weight_;  // the latest copy for a backward step, where a rule changes the weights
  std::weak_ptr<LateGradient> late_;  // the tape owns it

  int64_t min_delay_ = 0, max_delay_ = 0;
  Tensor delay_steps_;         // from the options, if they give one per synapse
  std::string delay_problem_;  // it may go away when the network's dt arrives
  std::unique_ptr<DelayLine> line_;
  std::shared_ptr<LearnedDelays> learned_delays_;  // null unless it learns them
  std::shared_ptr<detail::ShortTerm> short_term_;  // null unless it has any
  std::unique_ptr<Trace> trace_;
  TraceOptions source_trace_;  // what its source keeps, for a target that subtracts traces
  bool target_subtracts_ = false;

  Shape source_shape_, target_shape_;
  int64_t source_count_ = 0;
  SignalPtr arrivals_;
  std::vector<int64_t> fan_slots_;
  std::vector<int32_t> fan_partners_;
};

using ConnectionLayer = AnyHolder<ConnectionLayerImpl>;

}  // namespace snn
