#pragma once

#include "snn/core/module.h"
#include "snn/modules/dynamics.h"
#include "snn/modules/learn.h"
#include "snn/modules/norm.h"
#include "snn/modules/trace.h"

namespace snn {

/// The options that all neurons have, whatever their model.
struct NeuronSettings {
  std::optional<Shape> shape;
  Firing firing;
  bool winner_take_all = false;
  double noise = 0;
  std::optional<Values> v_init, v_init_max;
  std::optional<TraceOptions> trace;
  std::optional<BatchNormOptions> norm;
  LearnList learn;
  /// What unset options stand for, so that they can be learned from there.
  std::map<std::string, double> implied;
  /// Takes the place of `firing.refractory`.
  std::optional<double> refractory_ms;
};

/// The options of every population, firing or not.
template <class Self>
struct PopulationOptions : Options<Self> {
  template <class T>
  using Option = typename Options<Self>::template Option<T>;
  template <class T>
  using Optional = Option<std::optional<T>>;

  PopulationOptions() = default;
  PopulationOptions(int64_t size) { shape(Shape(size)); }
  PopulationOptions(const Shape& sizes) { shape(sizes); }

  Optional<Shape> shape{this, "shape", unset, "neurons; else taken from the input", at_least(1)};
  Optional<double> dt{this, "dt", unset, "length of a step, ms; else the network's", above(0)};

  NeuronSettings settings() const {
    return {.shape = shape(), .firing = {.fires = false, .output = Firing::Output::voltage}};
  }
};

namespace detail {
class BatchSteps;
class CustomNeuronBase;
class Feedback;
class Growth;
class LearnedConstants;
class MembraneProbe;
class NeuronHistory;
class RangedNeurons;
struct NeuronEquations;
struct NonFinite;
struct NeuronGradients;
/// The backward step of one call of a population.
using NeuronBackward = std::function<void(NeuronGradients&)>;
/// The model for a step of so many ms, if some options had other values.
using DynamicsMaker =
    std::function<std::shared_ptr<Dynamics>(const std::map<std::string, Values>&, double)>;
/// Gives each option that is a distribution a draw for each neuron.
void draw_neuron_options(OptionSet& options);
/// Sets options by name, unchecked.
void assign_options(OptionSet& options, const std::map<std::string, Values>& values);
std::vector<std::string> surrogate_names();
Firing::Output parse_output(const std::string& name);
void set_surrogate(Firing& firing, const std::string& name, std::optional<double> width);
}  // namespace detail

/// Adds a name for the option `surrogate`. A spike's slope is then surrogate_height * shape(z), for
/// z = (v - threshold) / surrogate_width, where the width is 1 unless it is set.
///
///     snn::register_surrogate("cosine", [](const Tensor& z) { return z.cos() * (z.abs() < 1.5);
///     });
void register_surrogate(const std::string& name, std::function<Tensor(const Tensor& z)> shape);

/// The options of every neuron that fires. A model's own options derive from these, and add
/// `std::shared_ptr<Dynamics> dynamics(double dt) const`.
template <class Self>
struct NeuronOptions : PopulationOptions<Self> {
  using Base = PopulationOptions<Self>;
  using Base::Base;
  template <class T>
  using Option = typename Base::template Option<T>;
  template <class T>
  using Optional = Option<std::optional<T>>;

  Option<int64_t> refractory{this, "refractory", 0, "steps after a spike in which v is held",
                             between(0, 1 << 24)};
  Option<bool> inclusive{this, "inclusive", false, "fire at the threshold too, not only above"};
  Option<bool> winner_take_all{this, "winner_take_all", false,
                               "of those that cross together (at one place of an image) all reset, "
                               "but only the highest v spikes"};
  Option<bool> homeostatic{this, "homeostatic", false, "keep a learned threshold_offset"};
  Optional<Values> v_init{this, "v_init", unset,
                          "v at the start of a sample, or its distribution; else the rest"};
  Optional<Values> v_init_max{this, "v_init_max", unset,
                              "draw the starting v uniformly from v_init to this"};
  Optional<TraceOptions> trace{this, "trace", unset, "keep a trace of the spikes"};
  Optional<BatchNormOptions> norm{this, "norm", unset, "batch norm on the membrane"};
  Option<double> noise{this, "noise", 0,
                       "in training: noise on v, in units of its standard deviation", at_least(0)};
  Option<std::string> output{this, "output", "spikes", "which variable is its output",
                             one_of({"spikes", "membrane", "margin", "after_reset", "voltage"})};
  Option<std::string> surrogate{this, "surrogate", "arctan", "slope of a spike in backpropagation",
                                one_of(detail::surrogate_names())};
  Optional<double> surrogate_width{this, "surrogate_width", unset,
                                   "width of the surrogate in v; else the usual one of its kind",
                                   above(0)};
  Option<double> surrogate_height{this, "surrogate_height", 1, "peak of the surrogate", above(0)};
  Option<bool> detach_reset{this, "detach_reset", true, "no gradient through a spike's reset"};
  Option<LearnList> learn{
      this, "learn", LearnList(),
      "options that are learned: names, or maps of option, per, min, max and through"};

  NeuronSettings settings() const {
    Firing firing{.inclusive = inclusive(),
                  .homeostatic = homeostatic(),
                  .refractory = static_cast<int32_t>(refractory()),
                  .output = detail::parse_output(output()),
                  .detach_reset = detach_reset(),
                  .height = surrogate_height()};
    detail::set_surrogate(firing, surrogate(), surrogate_width());
    return {this->shape(), firing, winner_take_all(), noise(), v_init(), v_init_max(), trace(),
            norm(),        learn()};
  }
};

/// A population of neurons of any model. A step is: integrate, norm and noise, fire, reset, trace.
class NeuronImpl : public Module {
 public:
  /// A state variable by name, `[B, ...]`: the tensor itself, undefined before the first step.
  /// Besides the model's there are "refractory" (steps left) and "trace", where they are kept. In a
  /// 16-bit network it is float32.
  const Tensor& state(const std::string& name) const;
  /// A copy of it for all neurons, gathered from the processes if the population is partitioned.
  Tensor whole_state(const std::string& name) const;
  const Tensor& voltage() const { return state("v"); }
  /// Null unless the option `trace` is set.
  Trace* trace() const { return trace_.get(); }

  /// Added to each neuron's threshold; undefined unless it is `homeostatic`.
  Tensor threshold_offset;
  /// Turns that option on, as a rule for homeostasis does.
  void make_homeostatic();
  BatchNorm norm = nullptr;

  /// The options that it learns, with their present values in their own units.
  std::map<std::string, Values> learned_options() const;

  /// Whether its connections should subtract their presynaptic traces, as for Fede's neuron.
  virtual bool subtracts_traces() const { return false; }

  std::optional<Shape> input_shape() const override { return settings_.shape; }
  std::optional<Shape> output_shape() const override { return settings_.shape; }
  std::vector<std::string> ports() const override;
  bool spiking() const override { return settings_.firing.output == Firing::Output::spikes; }
  Division division_of(const std::string& name) const override;

 protected:
  /// Called once, by the constructor. Without `dynamics` it passes its input on.
  void define(NeuronSettings settings, std::shared_ptr<Dynamics> dynamics, OptionSet& options);
  /// Called once after that, to register the parameters of the option `learn`.
  void define_learning(detail::DynamicsMaker make);
  /// Whether a parameter has taken the place of an option, or it is the list of those.
  bool learns_option(const std::string& option) const;
  /// The same model with other numbers.
  void redefine(std::shared_ptr<Dynamics> dynamics);
  /// The same with other settings too, of which the shape, trace and norm stay as they are.
  void redefine(const NeuronSettings& settings, std::shared_ptr<Dynamics> dynamics);
  /// `make(dt())`. If that step is too long for the model, the neuron refuses to run until it gets
  /// a shorter one.
  std::shared_ptr<Dynamics> dynamics_for_dt(
      const std::function<std::shared_ptr<Dynamics>(double)>& make);
  /// Makes a parameter a buffer, which is saved with the weights.
  void persist_parameter(size_t index, const std::string& name, const Tensor& initial);

  Shape prepare(const Shape& input) override;
  void process(Ports inputs, SignalPtr& output) override;
  bool autonomous() const override { return dynamics_ && settings_.shape; }
  bool reads_rows_once() const override { return dynamics_ && !by_hand_; }

  void project_parameters() override;
  Role role() const override;
  void take_part() override;

  const Dynamics& dynamics() const { return *dynamics_; }
  const Shape& shape() const { return shape_; }

 private:
  friend detail::CustomNeuronBase;
  friend detail::Feedback;
  friend detail::Growth;
  friend detail::LearnedConstants;
  friend detail::MembraneProbe;
  friend detail::NeuronEquations;
  friend detail::NeuronHistory;
  friend detail::NonFinite;
  friend detail::RangedNeurons;

  /// Whether its `process` is known to be this class's own.
  virtual bool has_plain_process() const { return false; }
  void follow_children() override;
  std::shared_ptr<detail::Ranged> ranged() override;
  void resolve_refractory();
  void draw_initial_voltage();
  Tensor spread(const Tensor& values) const;
  void bind_parameters();
  float* bind_state(Tensor& state, const Tensor& initial);
  void bind_fused();
  bool choose_fused() const;
  void advance(Ports inputs, SignalPtr& output);
  /// Whether the call goes on the tape, and whether its backward step needs derived gradients.
  bool records(Ports inputs) const;
  bool replays() const;
  bool has_backward_pass() const;
  void expect_backward_pass() const;
  void record_backward(Ports inputs, const SignalPtr& output, detail::NeuronBackward backward);
  /// An input's values, which nothing will write to before the backward step has read them.
  Tensor kept(Signal& input) const;
  /// These compute the steps and, with `record`, return their backward step.
  virtual detail::NeuronBackward run_model(Ports inputs, const SignalPtr& output, bool record);
  detail::NeuronBackward run_fused(Ports inputs, const SignalPtr& output, bool record);
  detail::NeuronBackward run_tensors(Ports inputs, const SignalPtr& output, bool record);
  bool needs_batch_steps(bool record) const;
  std::shared_ptr<const detail::BatchSteps> run_batch_steps(bool record);
  /// Whether there is training noise, which needs several values to take their spread from.
  bool is_noisy() const;
  Tensor training_noise(const Tensor& v, int64_t t) const;

  NeuronSettings settings_;
  std::shared_ptr<Dynamics> dynamics_;
  OptionSet* options_ = nullptr;
  double dynamics_dt_ = 1;
  std::string step_problem_;  // it may go away when the network's dt arrives
  std::shared_ptr<BatchNormImpl> built_norm_;
  int64_t norm_revision_ = 0;
  std::array<Tensor, NeuronPass::most_states> state_;
  Tensor wait_;
  std::unique_ptr<Trace> trace_;
  std::map<size_t, Tensor> persisted_;                 // by parameter
  std::shared_ptr<detail::LearnedConstants> learned_;  // null unless it has any
  detail::MembraneProbe* probe_ = nullptr;
  detail::NeuronHistory* history_ = nullptr;
  std::shared_ptr<detail::Feedback> feedback_;  // for one call
  bool by_hand_ = false;                        // it is a `CustomNeuron`
  bool fresh_ = false;                          // the state is the initial one
  int64_t non_finite_step_ = INT64_MAX;         // the first that left a v so, where that is known
  Tensor drawn_share_;                          // of the way from v_init to v_init_max

  // Derived from the above, for the present shape and placement:
  Shape shape_;
  bool bound_ = false, fused_ = false;
  std::vector<Tensor> constants_, initial_;  // parameters and initial state, ready to broadcast
  std::shared_ptr<const std::vector<Tensor>> tables_;  // what `pass_` points into
  std::vector<std::pair<const void*, int64_t>> persisted_versions_;
  NeuronPass pass_;
  Tensor saved_;
};

/// The base of a neuron whose options give its `settings()` and `dynamics(dt)`.
template <class Derived, class OptionsType>
class NeuronOf : public Configured<Derived, OptionsType, NeuronImpl> {
 public:
  explicit NeuronOf(const OptionsType& given)
      : Configured<Derived, OptionsType, NeuronImpl>(given) {
    detail::draw_neuron_options(this->options);
    this->define(this->options.settings(), present_dynamics(), this->options);
    this->define_learning([this](const std::map<std::string, Values>& values, double dt) {
      OptionsType changed = this->options;
      detail::assign_options(changed, values);
      return changed.dynamics(dt);
    });
  }

 protected:
  void refresh() override { this->redefine(this->options.settings(), present_dynamics()); }
  Module::OptionChange option_change(const std::string& option) const override {
    const bool fixed =
        option == "shape" || option == "trace" || option == "norm" || this->learns_option(option);
    return fixed ? Module::OptionChange::refused : Module::OptionChange::applies;
  }

 private:
  bool has_plain_process() const override {
    using Plain = void (NeuronImpl::*)(Ports, SignalPtr&);
    return requires(Plain process) { process = &Derived::process; }
    &&typeid(*this) == typeid(Derived);
  }
  std::shared_ptr<Dynamics> present_dynamics() {
    return this->dynamics_for_dt([this](double dt) { return this->options.dynamics(dt); });
  }
};

/// A neuron that needs nothing more than that:
///
///     using MyNeuronImpl = snn::ModelNeuron<MyOptions>;
///     TORCH_MODULE(MyNeuron);
template <class OptionsType>
class ModelNeuron final : public NeuronOf<ModelNeuron<OptionsType>, OptionsType> {
 public:
  explicit ModelNeuron(const OptionsType& given = OptionsType())
      : NeuronOf<ModelNeuron<OptionsType>, OptionsType>(given) {}
};

/// A holder that takes the holder of any class derived from `Impl`.
template <class Impl>
class AnyHolder : public torch::nn::ModuleHolder<Impl> {
 public:
  AnyHolder(std::nullptr_t) : torch::nn::ModuleHolder<Impl>(nullptr) {}
  AnyHolder(std::shared_ptr<Impl> module) : torch::nn::ModuleHolder<Impl>(std::move(module)) {}
  template <std::derived_from<Impl> Derived>
  AnyHolder(const torch::nn::ModuleHolder<Derived>& holder)
      : AnyHolder(std::shared_ptr<Impl>(holder.ptr())) {}
};

using Neuron = AnyHolder<NeuronImpl>;

}  // namespace snn
