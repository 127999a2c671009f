// How a local rule attaches, keeps its traces and is driven. weight_update.cpp changes the weights.
#include "snn/learning/local_rule.h"

#include "connections/delay_line.h"
#include "constraints.h"
#include "cpu/event_lists.h"
#include "rule_kernels.h"
#include "rule_math.h"
#include "snn/core/distributed.h"
#include "tensor_memory.h"
#include "tracking.h"

namespace snn {
namespace {

template <class Impl>
std::shared_ptr<Impl> shared_as(torch::nn::Module* module) {
  return module ? std::dynamic_pointer_cast<Impl>(module->shared_from_this()) : nullptr;
}

bool has_finite_events(Signal& signal) {
  const Events& events = signal.events();
  for (int64_t r = 0; events.value && r < signal.rows(); ++r) {
    const auto row = events[r];
    if (!std::all_of(row.value, row.value + row.count, [](float x) { return std::isfinite(x); })) {
      return false;
    }
  }
  return true;
}

}  // namespace

ConnectionLayer find_connection(torch::nn::Module& network,
                                const std::optional<std::string>& path) {
  ConnectionLayer connection = nullptr;
  torch::nn::Module* scope = &network;
  try {
    scope = &find_module(network, path.value_or(""));
  } catch (const Error& error) {
    throw OptionError({"connection"}, error.what());
  }
  for (const auto& [name, module] : spiking_modules(*scope)) {
    if (dynamic_cast<ConnectionLayerImpl*>(module))
      connection = shared_as<ConnectionLayerImpl>(module);
  }
  if (!connection)
    throw OptionError({"connection"}, concat("'", path.value_or(""), "' holds no connection"));
  return connection;
}

Description naming_connection(Description rule, torch::nn::Module& network,
                              const Module& connection) {
  for (const auto& [path, module] : spiking_modules(network)) {
    if (module == &connection) rule["connection"] = path;
  }
  return rule;
}

Synapses::Synapses(ConnectionLayer link, Neuron target, Neuron source)
    : connection(std::move(link)), post(std::move(target)), pre(std::move(source)) {
  if (!connection || !post) throw Error("a local rule needs a connection and the neurons it feeds");
}

Synapses::Synapses(torch::nn::Module& network, const std::optional<std::string>& path)
    : connection(find_connection(network, path)), post(nullptr), pre(nullptr) {
  const auto ends = detail::neighbours(network, *connection, is_population);
  if (!ends.target) {
    throw OptionError({"connection"},
                      "feeds no neurons in this network; in a module composed by "
                      "hand, give the rule Synapses{connection, neurons}");
  }
  const auto next = detail::neighbours(network, *connection, [](const Module& module) {
    return is_population(module) || module.as<ConnectionLayerImpl>();
  });
  if (next.target != ends.target) {
    warn_once(concat("the rule on ", connection->label(), " pairs its input with the spikes of ",
                     ends.target->label(), ", although ", next.target->label(), " lies between; ",
                     "put the rule on the connection that feeds those neurons"));
  }
  post = shared_as<NeuronImpl>(ends.target);
  pre = shared_as<NeuronImpl>(ends.source);
}

LocalRule::LocalRule(Synapses synapses, LocalRuleSettings settings, bool traces)
    : synapses_(std::move(synapses)),
      settings_(std::move(settings)),
      tracking_(std::make_unique<Tracking>(*synapses_.connection)) {
  if (settings_.w_min && settings_.w_max && *settings_.w_min > *settings_.w_max) {
    throw OptionError({"w_max"}, concat("must be at least w_min, ", *settings_.w_min));
  }
  // A sparse connection may still be loaded with the synapses that the mask was written for.
  const bool sparse = synapses_.connection->weight.dim() == 1;
  if (settings_.plastic && !(sparse && settings_.plastic->tensor().dim() == 1)) check_plastic();
  if (settings_.dendritic_delay_ms > 0)
    dendrite_ = std::make_unique<DelayLine>(*this, "post_in_flight", Division(2));
  if (traces) {
    choose_pre_trace(false);
    choose_post_trace();
  }
  if (settings_.homeostasis.increment() > 0) synapses_.post->make_homeostatic();
  declare("target", target_, Lifetime::progress);
  declare_counters();
  follow(*synapses_.connection);
  follow(*synapses_.post);
  set_owner(synapses_.connection.get());
  if (synapses_.connection->part()) LocalRule::was_divided(*synapses_.connection);
  tracking_->bounds = register_weight(*synapses_.connection, [this] {
    if (learning()) clip();
  });
}

LocalRule::~LocalRule() = default;

// "steps" is read and written before any per-synapse state of a subclass. So that is never saved
// for synapses that are gone, and when it is loaded it belongs to the synapses loaded with it.
void LocalRule::declare_counters() {
  StateEntry steps = tracking_->weights.entry_with("steps", steps_);
  steps.get = [this, get = steps.get] {
    follow_connection();
    // Master weights differ between shards, and this entry is saved from one rank only.
    return synapses_.connection->part() ? at::scalar_tensor(steps_, at::kLong) : get();
  };
  steps.set = [this, set = steps.set](const Tensor& value) {
    const bool outdated = tracking_->plastic_outdated;
    follow_connection();
    tracking_->plastic_outdated = outdated;
    tracking_->awaits_shard = synapses_.connection->part() != nullptr;
    set(value);
  };
  declare(std::move(steps));
  declare("unnormalized", unnormalized_);
}

void LocalRule::check_plastic() const {
  const ConnectionLayerImpl& link = *synapses_.connection;
  Shape sizes = link.weight.sizes();
  if (link.part()) sizes[0] = link.part()->whole;
  if (const auto problem = expect_shape(sizes, settings_.plastic->tensor()); !problem.empty()) {
    throw OptionError({"plastic"}, concat(problem, "; it is shaped like the weights of ",
                                          link.label(), ", so rebuild the rule when they change"));
  }
  if (tracking_->plastic_outdated) {
    warn_once(concat(link.label(), " was rewired after its rule was built, so the mask 'plastic' ",
                     "now selects other synapses; build the rule after the last rewiring or load"));
  }
}

void LocalRule::follow_connection() {
  const ConnectionLayerImpl& link = *synapses_.connection;
  const bool loaded = std::exchange(tracking_->awaits_shard, false);
  if (!tracking_->outdated(link)) return;
  tracking_->delay = TensorWatch(link.delay);
  pre_spikes_ = post_spikes_ = nullptr;
  forget_synapses();
  if (!tracking_->wiring.rewired()) return;
  changeable_.reset();
  staged_.clear();
  staged_slots_.clear();
  tracking_->weights.clear();
  if (loaded) return;
  tracking_->plastic_outdated = true;
  for (const StateEntry& entry : declared_state()) {
    if (entry.division.kind == Division::by_synapse) entry.set(at::empty({0}));
  }
}

bool LocalRule::has_spikes() const {
  return post_spikes_ && !tracking_->outdated(*synapses_.connection);
}

// The source's trace is the synapses' own only if its spikes arrive at once, and not `summed` with
// others. Otherwise the rule keeps a trace of the same kind on the arrivals.
void LocalRule::choose_pre_trace(bool summed) {
  if (own_pre_) return;
  auto& [connection, post, pre] = synapses_;
  Trace* const sent = pre ? pre->trace() : nullptr;
  const bool direct = !summed && connection->max_delay() == 0 && pre && pre.ptr() != post.ptr();
  pre_trace_ = connection->trace() ? connection->trace() : direct ? sent : nullptr;
  if (pre_trace_ && !settings_.pre_trace) return;
  own_pre_ = std::make_unique<Trace>(
      *this, "pre_trace", settings_.pre_trace.value_or(sent ? sent->options : TraceOptions()),
      false);
  pre_trace_ = own_pre_.get();
}

void LocalRule::choose_post_trace() {
  Trace* const target = synapses_.post->trace();
  if (!settings_.post_trace && !dendrite_) post_trace_ = target;
  if (post_trace_) return;
  own_post_ = std::make_unique<Trace>(
      *this, "post_trace", settings_.post_trace.value_or(target ? target->options : TraceOptions()),
      true);
  post_trace_ = own_post_.get();
}

// With a dendritic delay d, a presynaptic spike is at the synapse d before it arrives, and a
// postsynaptic one d after it is fired. The rule works d late, so it delays the second by 2 d.
SignalPtr LocalRule::at_synapse(const SignalPtr& post_spikes) {
  const ConnectionLayerImpl& link = *synapses_.connection;
  const double ms = settings_.dendritic_delay_ms, dt = link.dt(), steps = std::round(2 * ms / dt);
  if (steps > 2.0 * static_cast<double>(link.min_delay()) ||
      std::abs(2 * ms / dt - steps) > 1e-4 * steps) {
    throw OptionError(
        {"dendritic_delay_ms"},
        concat("must be a multiple of dt / 2 = ", dt / 2, " ms, and at most the shortest ",
               "delay of ", link.label(), ", ", dt * static_cast<double>(link.min_delay()), " ms"));
  }
  const auto delay = static_cast<int64_t>(steps);
  dendrite_->bind(delay, delay, link.clock(), post_spikes->shape(), post_spikes->placement());
  return dendrite_->pass(post_spikes, nullptr);
}

// Edges and members that came after the rule can change its delay and its source.
void LocalRule::was_planned(Module& module, c10::ArrayRef<Module*> sources) {
  if (&module != synapses_.connection.get() || !pre_trace_ || settings_.pre_trace) return;
  const auto members = std::ssize(sources) - std::ranges::count(sources, nullptr);
  auto* const source = members == 1 ? dynamic_cast<NeuronImpl*>(sources[0]) : nullptr;
  Neuron& pre = synapses_.pre;
  if (pre && (members > 1 || (source && source != pre.get()))) pre = shared_as<NeuronImpl>(source);
  choose_pre_trace(sources.size() > 1);
  if (!own_pre_ || !source || !source->trace() ||
      std::exchange(tracking_->compared_source, source) == source ||
      source->trace()->options.describe() == own_pre_->options.describe()) {
    return;
  }
  warn_once(concat("the rule on ", module.label(), " was built without knowing of ",
                   source->label(), ", so its presynaptic trace differs from that one's; build ",
                   "it on the whole network once that is complete, or give it a pre_trace"));
}

Description LocalRule::describe_within(torch::nn::Module& network) const {
  const auto& connection = synapses_.connection;
  auto description = naming_connection(describe(), network, *connection);
  const auto ends = detail::neighbours(network, *connection, is_population);
  if (ends.target && ends.target != synapses_.post.get()) {
    throw Error("the rule on ", connection->label(), " follows other neurons than the nearest, ",
                ends.target->label(), ", which no description can say; build the rule anew");
  }
  if (!own_pre_ || settings_.pre_trace || !description.contains("reduction")) return description;
  // Built anew, it might choose another presynaptic trace than it has.
  const Trace* sent = ends.source ? ends.source->as<NeuronImpl>()->trace() : nullptr;
  const Description kept = own_pre_->options.describe();
  if ((sent && connection->max_delay() == 0) || connection->trace() ||
      kept != (sent ? sent->options : TraceOptions()).describe()) {
    description["pre_trace"] = kept;
  }
  return description;
}

std::vector<const Module*> LocalRule::lockstep() const {
  std::vector<const Module*> modules = {synapses_.connection.get(), synapses_.post.get()};
  if (synapses_.pre && pre_trace_ && pre_trace_ == synapses_.pre->trace()) {
    modules.push_back(synapses_.pre.get());
  }
  return modules;
}

bool LocalRule::plastic() const {
  return learning() && synapses_.connection->is_training() && synapses_.post->is_training();
}

void LocalRule::stepped(Module& module, const SignalPtr& output) {
  const SignalPtr& arrivals = synapses_.connection->arrivals();
  if (&module != synapses_.post.get() || !arrivals) return;
  follow_connection();
  const Clock& clock = module.clock();
  if (output->steps() > 1 || arrivals->steps() > 1 ||
      synapses_.connection->clock().step != clock.step) {
    pre_spikes_ = post_spikes_ = nullptr;
    if (!plastic()) return;
    throw Error(
        synapses_.connection->label(), " is plastic, so it and its neurons must take each ",
        "step together: call forward() on the one and then the other, or put them in a network");
  }
  if (!post_spikes_ && output->shape() != synapses_.connection->target_shape()) {
    throw ShapeError(
        synapses_.connection->label(), " does not feed ", module.label(), " neuron for ",
        "neuron, so no local rule can pair their spikes; remove the pooling between them");
  }
  if (pre_trace_ && !own_pre_ &&
      pre_trace_->value.numel() != arrivals->batch() * arrivals->width()) {
    throw Error(synapses_.connection->label(), ": its rule shares the trace of a source that has ",
                "not taken this step; run the whole network, or give the rule a pre_trace");
  }
  if (pre_spikes_ != arrivals) pre_spikes_ = arrivals;
  if (dendrite_ || post_spikes_ != output) post_spikes_ = dendrite_ ? at_synapse(output) : output;
  output->needs_values = true;
  if (own_pre_) own_pre_->advance(*arrivals, module.dt(), clock.step - 1);
  if (own_post_) own_post_->advance(*post_spikes_, module.dt(), clock.step - 1);
  observe();
  pending_ = true;
  if (settings_.automatic) step();
}

void LocalRule::step() {
  if (!std::exchange(pending_, false) || !has_spikes() || !plastic()) return;
  // Other placements change the weights only through `add`, which checks the update itself.
  if (pre_spikes_->native() &&
      !(has_finite_events(*pre_spikes_) && has_finite_events(*post_spikes_))) {
    refuse_update(*synapses_.connection);
  }
  ++steps_;
  // This depends on the input alone, so that all ranks agree.
  if (!pre_spikes_->native() || pre_spikes_->activity() > 0) unnormalized_ = 1;
  update();
  if (settings_.homeostasis.increment() > 0) adapt_thresholds();
  if (settings_.normalize_every > 0 && steps_ % settings_.normalize_every == 0) normalize();
}

void LocalRule::was_reset(Module& module) {
  Rule::was_reset(module);
  follow_connection();
  pre_spikes_ = post_spikes_ = nullptr;
  if (settings_.normalize_every == 0 && plastic()) normalize();
}

void LocalRule::was_moved(Module& module) {
  Rule::was_moved(module);
  // This reads the moved wiring, which inside the next step would wait for the device.
  if (&module == synapses_.connection.get()) follow_connection();
  pre_spikes_ = post_spikes_ = nullptr;
  changeable_.reset();
}

void LocalRule::was_divided(Module& /*module*/) {
  const auto& [connection, post, pre] = synapses_;
  if (pre && pre->part() && pre_trace_ && pre_trace_ == pre->trace()) {
    connection->refuse_division(
        "its rule shares the trace of a sharded population; give the rule a pre_trace");
  }
  if (settings_.plastic && connection->weight.dim() == 1) {
    connection->refuse_division("its rule has a plastic mask over sparse synapses");
  }
  changeable_.reset();
}

void LocalRule::adapt_thresholds() {
  const HomeostasisOptions& options = settings_.homeostasis;
  const Tensor& offset = synapses_.post->threshold_offset;
  Signal& spikes = post_spikes();
  const double dt = synapses_.post->dt(), batch = static_cast<double>(spikes.batch());
  const double rise = options.increment() / (settings_.mean ? batch : 1);
  const double fall = rise * batch * options.target_rate() * dt / 1000;
  // Summed, the samples of a batch count as if they had come one after another.
  const double elapsed = settings_.mean ? dt : batch * dt;
  if (options.tau() && steps_ % kThresholdDecaySteps == 0) {
    offset.mul_(std::exp(-kThresholdDecaySteps * elapsed / *options.tau()));
  }
  if (!spikes.native() || !is_rows(offset, spikes.shape())) {
    const Tensor fired = widened(spikes)[0];
    offset.add_(spikes.batch() == 1 ? fired[0] : fired.sum(0), rise);
    if (fall != 0) offset.sub_(fall);
    return;
  }
  if (fall == 0 && spikes.activity() == 0) return;
  auto* const theta = offset.mutable_data_ptr<float>();
  for (int64_t b = 0; b < spikes.batch(); ++b) {
    const auto row = spikes.events()[b];
    for (int32_t e = 0; e < row.count; ++e) theta[row.index[e]] += static_cast<float>(rise);
  }
  for (int64_t n = 0; fall != 0 && n < spikes.width(); ++n) theta[n] -= static_cast<float>(fall);
}

void LocalRule::set_target(const Tensor& labels) {
  const Tensor classes = labels.defined() ? labels.cpu() : labels;
  target_ = target_classes(classes, placement().device);
  highest_class_ = has_target() ? classes.max().item<int64_t>() : 0;
}

Signal& LocalRule::class_error(int64_t group, std::optional<double> baseline, SignalPtr& scratch) {
  Signal &spikes = post_spikes(), &error = shaped_like(spikes, scratch);
  if (synapses_.post->part())
    synapses_.post->refuse_division("a supervised rule needs whole classes");
  const int64_t batch = spikes.batch(), classes = spikes.width() / group;
  if (spikes.shape().size() != 1 || classes * group != spikes.width() ||
      highest_class_ >= classes) {
    throw ShapeError(synapses_.post->label(), " has neurons ", c10::IntArrayRef(spikes.shape()),
                     ", which must be a vector of ", group,
                     " neurons per class, up to at least class ", highest_class_,
                     "; set neurons_per_class or the layer's size");
  }
  if (target_.numel() != 1 && target_.numel() != batch) {
    throw ShapeError("the rule has ", target_.numel(), " targets for a batch of ", batch,
                     "; call set_target()");
  }
  const auto queue = spikes.placement().queue();
  if (!spikes.native() && !device::can_launch<device::ClassError>(queue)) {
    const Tensor fired = widened(spikes)[0].reshape({batch, classes, group}),
                 labels = target_.view({-1, 1, 1});
    const Tensor wanted =
        (at::arange(classes, target_.options()).view({-1, 1}) == labels).to(fired.options());
    const Tensor difference = baseline ? wanted - *baseline : wanted - fired.mean(2, true);
    error.assign((difference * (labels >= 0)).expand_as(fired).reshape({1, batch, -1}));
    return error;
  }
  const device::ClassError kernel{spikes.data(),
                                  target_.const_data_ptr<int64_t>(),
                                  target_.numel(),
                                  classes,
                                  group,
                                  baseline.has_value(),
                                  baseline.value_or(0),
                                  error.write_data()};
  if (queue) {
    device::launch(queue, batch * classes, kernel);
  } else {
    for (int64_t i = 0; i < batch * classes; ++i) kernel(i);
  }
  return error;
}

Signal& LocalRule::shaped_like(const Signal& like, SignalPtr& scratch) {
  if (!scratch || scratch->batch() != like.batch() || scratch->shape() != like.shape() ||
      scratch->placement() != like.placement()) {
    scratch = std::make_shared<Signal>(1, like.batch(), like.shape(), like.placement());
  }
  return *scratch;
}

Signal& LocalRule::product(Signal& a, Signal& b, SignalPtr& scratch) {
  Signal& result = shaped_like(a, scratch);
  if (!a.native() || !b.native()) {
    result.assign(widened(a) * widened(b));
    return result;
  }
  cpu::multiply_events(a.events(), a.rows(), b.data(), b.rows(), b.width(),
                       result.write_events(true));
  return result;
}

}  // namespace snn
