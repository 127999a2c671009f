// A population's state and parameters. fused_path.cpp and tensor_path.cpp advance it.
#include "snn/modules/neuron.h"

#include <c10/util/ScopeExit.h>

#include "bridge.h"
#include "connections/feedback.h"
#include "cpu/event_lists.h"
#include "distributions.h"
#include "draws.h"
#include "exchange.h"
#include "internals.h"
#include "layers/fused_norm.h"
#include "neurons/learned_constants.h"
#include "neurons/neuron_gradients.h"
#include "pool.h"
#include "rounding.h"
#include "tensor_memory.h"
#include "transfers.h"

namespace snn {

Firing::Output detail::parse_output(const std::string& name) {
  const std::array names = {"spikes", "membrane", "margin", "after_reset", "voltage"};
  return static_cast<Firing::Output>(std::ranges::find(names, name) - names.begin());
}

void detail::draw_neuron_options(OptionSet& options) { draw_options(options); }

// At least a step, so that whether it keeps that state does not depend on dt.
void NeuronImpl::resolve_refractory() {
  if (!settings_.refractory_ms) return;
  if (settings_.firing.refractory > 0)
    throw OptionError({"refractory_ms"}, "give this or refractory, not both");
  if (*settings_.refractory_ms == 0) return;
  settings_.firing.refractory =
      static_cast<int32_t>(std::clamp(nearest_step(*settings_.refractory_ms, dt()), 1.0, 0x1p24));
}

void NeuronImpl::define(NeuronSettings settings, std::shared_ptr<Dynamics> dynamics,
                        OptionSet& options) {
  settings_ = std::move(settings);
  dynamics_ = std::move(dynamics);
  options_ = &options;
  dynamics_dt_ = dt();
  resolve_refractory();
  if (settings_.v_init && settings_.v_init->distribution() && settings_.v_init_max)
    throw OptionError({"v_init_max"}, "has no meaning if v_init is a distribution; drop it");
  for (size_t k = 0; dynamics_ && k < dynamics_->states.size(); ++k) {
    declare(dynamics_->states[k], state_[k], Lifetime::transient, 1);
  }
  if (settings_.firing.refractory > 0) declare("refractory", wait_, Lifetime::transient, 1);
  if (settings_.trace) trace_ = std::make_unique<Trace>(*this, "trace", *settings_.trace, true);
  if (settings_.norm) norm = register_module("norm", BatchNorm(*settings_.norm));
  if (norm) built_norm_ = norm.ptr();
  Internals::accept_options(*this);
  watch_tensor("threshold_offset", threshold_offset);
  if (settings_.firing.homeostatic) make_homeostatic();
  if (settings_.winner_take_all && !spiking()) {
    throw OptionError({"winner_take_all"}, "needs the output 'spikes'");
  }
  if (!settings_.shape) return;
  shape_ = *settings_.shape;
  for (const AnyOption* option : options.list()) {
    if (const Values* values = option->values(); values && !values->distribution()) {
      within(option->name(), [&] { spread(values->tensor()); });
    }
  }
}

void NeuronImpl::define_learning(detail::DynamicsMaker make) {
  if (settings_.learn.empty()) return;
  learned_ = within(
      "learn", [&] { return std::make_shared<detail::LearnedConstants>(*this, std::move(make)); });
}

bool NeuronImpl::learns_option(const std::string& option) const {
  return learned_ && (option == "learn" || learned_->has(option));
}

std::map<std::string, Values> NeuronImpl::learned_options() const {
  apply_changes();
  return learned_ ? learned_->values() : std::map<std::string, Values>();
}

void NeuronImpl::project_parameters() {
  if (learned_) learned_->project();
}

void NeuronImpl::redefine(std::shared_ptr<Dynamics> dynamics) {
  if (learned_) learned_->outdate();
  // A parameter that is kept as a buffer follows its option, but keeps a loaded value otherwise.
  for (const auto& [index, buffer] : persisted_) {
    const Tensor& value = dynamics->parameters[index].tensor();
    if (dt() != dynamics_dt_ || value.equal(dynamics_->parameters[index].tensor())) continue;
    buffer.copy_(value.reshape(-1).expand(buffer.numel()).reshape(buffer.sizes()));
  }
  dynamics_ = std::move(dynamics);
  dynamics_dt_ = dt();
  constants_.clear();
  saved_.reset();
  bound_ = false;
}

void NeuronImpl::redefine(const NeuronSettings& settings, std::shared_ptr<Dynamics> dynamics) {
  const bool homeostatic = settings_.firing.homeostatic;
  settings_.firing = settings.firing;
  settings_.firing.homeostatic = homeostatic;
  settings_.refractory_ms = settings.refractory_ms;
  resolve_refractory();
  settings_.winner_take_all = settings.winner_take_all;
  settings_.noise = settings.noise;
  settings_.v_init = settings.v_init;
  settings_.v_init_max = settings.v_init_max;
  redefine(std::move(dynamics));
}

std::shared_ptr<Dynamics> NeuronImpl::dynamics_for_dt(
    const std::function<std::shared_ptr<Dynamics>(double)>& make) {
  constexpr double kAlwaysStable = 1e-12;  // ms
  step_problem_.clear();
  try {
    return make(dt());
  } catch (const detail::UnstableStep& error) {
    step_problem_ = error.what();
    return make(kAlwaysStable);
  }
}

// The norm is a module of its own, but it is described by the neuron's option.
void NeuronImpl::follow_children() {
  if (!norm && !built_norm_) return;
  if (!norm || norm.ptr() != built_norm_ || !std::ranges::count(children(), built_norm_)) {
    throw Error("the norm of ", label(), " cannot be replaced, added or removed; put the old one ",
                "back, or build a new neuron with the option norm");
  }
  Internals::apply_changes(*norm);
  if (std::exchange(norm_revision_, Internals::revision(*norm)) == Internals::revision(*norm))
    return;
  options_->parse({{"norm", norm->options.describe()}});
  Internals::accept_options(*this);
}

void NeuronImpl::make_homeostatic() {
  if (threshold_offset.defined()) return;
  if (by_hand_)
    throw Error(label(), " has no threshold that a rule could move; leave out homeostasis");
  if (!settings_.shape || !settings_.firing.fires) {
    throw OptionError({"homeostatic"}, "needs neurons that fire and have a shape; give them one");
  }
  apply_changes();
  options_->parse({{"homeostatic", true}});
  Internals::accept_options(*this);
  settings_.firing.homeostatic = true;
  const OrdinaryTensors guard;
  threshold_offset = register_buffer(
      "threshold_offset",
      empty_rows({}, part() ? part()->size() : *settings_.shape, placement().wide()).zero_());
  watch_tensor("threshold_offset", threshold_offset, {.wide = true});
}

Module::Role NeuronImpl::role() const {
  if (!dynamics_) return Role::replica;
  if (by_hand_) refuse_division("its step may couple its neurons; write it as a NeuronModel");
  if (!settings_.shape || settings_.shape->size() != 1)
    refuse_division("its shape must be given, as one number");
  if (settings_.winner_take_all)
    refuse_division("winner-take-all compares all its neurons; use lateral inhibition");
  if (norm || settings_.noise > 0) refuse_division("norms and training noise need all its neurons");
  return Role::population;
}

void NeuronImpl::take_part() {
  bound_ = false;
  if (!threshold_offset.defined()) return;
  threshold_offset.set_data(part()->select(threshold_offset));
  watch_tensor("threshold_offset", threshold_offset, {.wide = true});
}

Division NeuronImpl::division_of(const std::string& name) const {
  return name == "threshold_offset" ? Division(0) : Division();
}

void NeuronImpl::persist_parameter(size_t index, const std::string& name, const Tensor& initial) {
  const OrdinaryTensors guard;
  persisted_[index] = register_buffer(name, placement().wide().convert(initial, true));
  watch_tensor(name, persisted_[index], {.wide = true});
}

std::vector<std::string> NeuronImpl::ports() const {
  return dynamics_ ? dynamics_->ports : Module::ports();
}

const Tensor& NeuronImpl::state(const std::string& name) const {
  if (const Bridge* bridge = Internals::bridge_of(*this);
      bridge && at::GradMode::is_enabled() && bridge->follows(*this)) {
    warn_once(concat("no gradient passes back through the state of ", label(),
                     "; give it the option ",
                     "output: voltage, or read the state under a NoGradGuard"));
  }
  std::vector<std::string> names = dynamics_ ? dynamics_->states : std::vector<std::string>();
  if (const auto at = std::ranges::find(names, name); at != names.end()) {
    return state_[at - names.begin()];
  }
  if (settings_.firing.refractory > 0) names.emplace_back("refractory");
  if (trace_) names.emplace_back("trace");
  if (std::ranges::count(names, name)) return name == "trace" ? trace_->value : wait_;
  throw Error(label(), " has no state '", name, "'", suggest(name, names));
}

Tensor NeuronImpl::whole_state(const std::string& name) const {
  const Tensor& values = state(name);
  if (!part()) return values.clone();
  Signal own(values.unsqueeze(0), placement()),
      whole(1, values.size(0), part()->whole, placement());
  Exchange().gather(own, *part(), false, whole);
  return whole.tensor()[0];
}

// Shapes one value, one per channel or one per neuron so that it broadcasts over the population.
Tensor NeuronImpl::spread(const Tensor& values) const {
  if (values.numel() == 1) return values.dim() == 0 ? values : values.reshape({});
  if (part() && values.numel() == part()->whole) return part()->select(values.reshape(-1));
  if (values.numel() == shape_.numel()) return values.reshape(shape_);
  if (shape_.is_image() && values.numel() == shape_[0]) return values.reshape({-1, 1, 1});
  if (shape_.size() == 2 && values.numel() == shape_[0]) return values.reshape({-1, 1});
  throw OptionError({},
                    concat("has ", values.numel(), " values, but ", label(), " has neurons ",
                           c10::IntArrayRef(shape_), "; give one, or one per neuron or channel"));
}

void NeuronImpl::bind_parameters() {
  c10::SmallVector<std::pair<const void*, int64_t>, 4> versions;
  for (const auto& [index, buffer] : persisted_) versions.push_back(version_of(buffer));
  if (bound_ && std::ranges::equal(versions, persisted_versions_)) return;

  constants_.clear();
  const Placement wide = placement().wide();
  std::vector<Tensor> tables(dynamics_->parameters.size());
  for (size_t k = 0; k < tables.size(); ++k) {
    const auto buffer = persisted_.find(k);
    const Tensor given =
        buffer == persisted_.end() ? dynamics_->parameters[k].tensor() : buffer->second;
    const Tensor values = spread(given);
    // A single number stays on the CPU, from where operators take it as a scalar.
    constants_.push_back(values.dim() == 0 ? values.to(at::kCPU, wide.dtype, false, true)
                                           : wide.convert(values, true));
    if (placement().dtype != at::kFloat) continue;
    if (values.dim() == 0) {
      tables[k] =
          at::full({2 + NeuronPass::padding}, constants_.back().item(), placement().options());
      pass_.parameters[k] = {tables[k].const_data_ptr<float>(), 1};
      continue;
    }
    const bool each = values.numel() == shape_.numel() || !shape_.is_image();
    const Tensor period =
        placement().convert(each ? to_rows(values.expand(shape_), shape_) : values).reshape(-1);
    const int64_t length = std::max<int64_t>(period.numel(), 1);
    tables[k] =
        period.numel() ? period.repeat(2 + NeuronPass::padding / length) : period.new_zeros(1);
    pass_.parameters[k] = {tables[k].const_data_ptr<float>(), length};
  }
  tables_ = std::make_shared<const std::vector<Tensor>>(std::move(tables));
  initial_.clear();
  for (size_t k = 0; k < dynamics_->initial.size(); ++k) {
    const bool given = k == 0 && settings_.v_init && !settings_.v_init->distribution();
    const Values& values = given ? *settings_.v_init : dynamics_->initial[k];
    initial_.push_back(spread(values.tensor()));
    if (initial_.back().dim() > 0) initial_.back() = wide.convert(initial_.back());
  }
  persisted_versions_.assign(versions.begin(), versions.end());
  bound_ = true;
}

// Makes a state variable if there is none, and puts it in the order of rows.
float* NeuronImpl::bind_state(Tensor& state, const Tensor& initial) {
  const int64_t batch = clock().batch;
  const Placement wide = placement().wide();
  if (!state.defined()) {
    state = empty_rows({batch}, shape_, wide);
    if (initial.defined() && initial.dim() > 0) {
      state.copy_(initial);
    } else if (const double value = initial.defined() ? *initial.const_data_ptr<double>() : 0;
               placement().native()) {
      cpu::fill(state.mutable_data_ptr<float>(), state.numel(), static_cast<float>(value));
    } else {
      state.fill_(value);
    }
  } else if (state.sizes() != c10::IntArrayRef(shape_.after({batch}))) {
    throw ShapeError(label(), " holds state of shape ", state.sizes(), ", but its input needs ",
                     c10::IntArrayRef(shape_.after({batch})), "; call reset_state()");
  } else if (!is_rows(state, shape_) || state.scalar_type() != wide.dtype) {
    state = empty_rows({batch}, shape_, wide).copy_(state);
  }
  return placement().dtype == at::kFloat ? state.mutable_data_ptr<float>() : nullptr;
}

void NeuronImpl::draw_initial_voltage() {
  const auto* distribution = settings_.v_init ? settings_.v_init->distribution() : nullptr;
  if (!distribution && !settings_.v_init_max) return;
  const Placement wide = placement().wide();
  auto draws = draws_of(*this, 1);
  draws.random = draws.random.fork(1);
  if (!distribution) {
    const Tensor share = draw_tensor(draws, cpu::Distribution::uniform, shape_, wide)[0];
    const Tensor high = wide.convert(spread(settings_.v_init_max->tensor()));
    state_[0] = initial_[0] + share * (high - initial_[0]);
    if (learned_) drawn_share_ = share;
    return;
  }
  if (learned_ && !frozen() && tape()) {
    throw Error(label(), " learns its constants, so v_init cannot be a distribution; give v_init ",
                "and v_init_max");
  }
  const detail::Quantiles quantile(*distribution);
  const Tensor drawn = at::empty(shape_.after({draws.batch}), at::kDouble);
  auto* v = drawn.mutable_data_ptr<double>();
  for (int64_t b = 0; b < draws.batch; ++b) {
    for (int64_t n = 0; n < shape_.numel(); ++n)
      *v++ = quantile(
          draws.random.bits(draws.first_sample + b, draws.ids ? draws.ids[n] : n, 0).word[0]);
  }
  state_[0] = upload(drawn.to(wide.dtype), wide.device);
}

Shape NeuronImpl::prepare(const Shape& input) {
  feedback_ = nullptr;
  if (!step_problem_.empty()) throw Error(label(), ": ", step_problem_);
  if (trace_) within("trace", [&] { trace_->set_dt(dt()); });
  if (threshold_offset.defined() && !settings_.firing.homeostatic) {
    throw Error(label(), " is not homeostatic, so its threshold_offset would have no effect; call ",
                "make_homeostatic() before assigning one");
  }
  const Shape shape = part() ? part()->size() : settings_.shape.value_or(input);
  if (!input.empty()) expect_input(shape, input);
  if (shape != shape_) bound_ = false;
  shape_ = shape;
  if (!dynamics_) return shape_;
  if (!bound_ && placement().device.is_cpu()) {
    const auto values = static_cast<double>(clock().batch * std::ssize(dynamics_->states));
    expect_memory(concat("the neurons of ", label()).c_str(),
                  4 * values * static_cast<double>(shape_.numel()));
  }
  if (!bound_ && !dynamics_->warning.empty()) warn_once(label() + ": " + dynamics_->warning);
  if (norm) norm->bind(shape_, clock().step == 0);
  if (auto model = learned_ ? learned_->follow_parameters() : nullptr) {
    dynamics_ = std::move(model);
    bound_ = false;
  }
  if (learned_ && tape() && !frozen()) learned_->prepare_chain();
  bind_parameters();

  if (!state_[0].defined()) {
    fresh_ = true;
    non_finite_step_ = INT64_MAX;
    drawn_share_.reset();
    draw_initial_voltage();
  }
  for (size_t k = 0; k < initial_.size(); ++k) pass_.state[k] = bind_state(state_[k], initial_[k]);
  if (settings_.firing.refractory > 0) pass_.wait = bind_state(wait_, {});

  pass_.queue = placement().queue();
  fused_ = choose_fused();
  if (fused_) bind_fused();
  return shape_;
}

bool NeuronImpl::choose_fused() const {
  if (probe_ || by_hand_) return false;
  if (placement().native()) {
    if (!detail::has_library_kernels(*dynamics_)) return !needs_batch_steps(false);
    // The kernels add up statistics in another order than `exact` results have.
    return (!norm || norm->is_affine() || detail::FusedNorm::applies(*norm)) &&
           !(exact() && settings_.noise > 0 && is_training());
  }
  if (dynamics_->can_launch(pass_.queue)) {
    return !settings_.winner_take_all && (!norm || detail::FusedNorm::applies(*norm));
  }
  if (pass_.queue) {
    warn_once(label() +
              " has no CUDA kernel, so it runs slowly, as tensor operations; build snn with "
              "SNN_WITH_CUDA=ON, and a neuron of your own with nvcc on PATH");
  }
  return false;
}

// A device's kernels replay no norm or noise.
detail::NeuronBackward NeuronImpl::run_model(Ports inputs, const SignalPtr& output, bool record) {
  const bool beyond_kernels =
      record &&
      ((pass_.queue && replays() && (norm || is_noisy())) ||
       (norm && !(detail::FusedNorm::applies(*norm) && detail::has_library_kernels(*dynamics_))));
  return fused_ && !beyond_kernels ? run_fused(inputs, output, record)
                                   : run_tensors(inputs, output, record);
}

void NeuronImpl::process(Ports inputs, SignalPtr& output) {
  if (!feedback_) return advance(inputs, output);
  const auto done = c10::make_scope_exit([this] { feedback_ = nullptr; });
  feedback_->process(inputs, output);
}

void NeuronImpl::advance(Ports inputs, SignalPtr& output) {
  if (dynamics_) {
    const bool taped = records(inputs), remembered = history_ && history_->recording();
    detail::NeuronBackward backward = run_model(inputs, output, taped || remembered);
    if (remembered) history_->add(output->steps(), backward);
    if (taped && backward) record_backward(inputs, output, std::move(backward));
    fresh_ = false;
  } else {
    output = inputs[0];
  }
  if (trace_) trace_->advance(*output, dt(), clock().step);
  if (!output->needs_gradient || !tape()) return;
  for (const Tensor& state : state_) Internals::follow_state(*this, state);
  if (trace_) Internals::follow_state(*this, trace_->value);
}

}  // namespace snn
