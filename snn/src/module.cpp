#include "snn/core/module.h"

#include <c10/util/ScopeExit.h>
#include <torch/serialize/archive.h>

#include <unordered_map>

#include "bridge.h"
#include "executor.h"
#include "internals.h"
#include "lineage.h"
#include "snn/core/distributed.h"
#include "tensor_memory.h"
#include "usable_device.h"

namespace snn {
namespace {

void collect_spiking(torch::nn::Module& module, const std::string& path,
                     std::vector<std::pair<std::string, Module*>>& found) {
  if (auto* spiking = dynamic_cast<Module*>(&module)) found.emplace_back(path, spiking);
  for (const auto& child : module.named_children()) {
    collect_spiking(*child.value(), join_path(path, child.key()), found);
  }
}

// Whether an entry belongs in a `state_dict` without being a torch parameter or buffer.
bool is_derived_weight(const torch::nn::Module& module, const StateEntry& entry) {
  return entry.lifetime <= Lifetime::persistent &&
         !module.named_parameters(false).contains(entry.name) &&
         !module.named_buffers(false).contains(entry.name);
}

// Undefined if the archive lacks it.
Tensor read_dotted(torch::serialize::InputArchive& archive, const std::string& name, bool buffer) {
  Tensor value;
  torch::serialize::InputArchive child;
  if (const size_t dot = name.find('.'); dot == std::string::npos) {
    archive.try_read(name, value, buffer);
  } else if (archive.try_read(name.substr(0, dot), child)) {
    value = read_dotted(child, name.substr(dot + 1), buffer);
  }
  return value;
}

std::string check_clock(const Tensor& value) {
  if (auto problem = expect_shape({4}, value); !problem.empty()) return problem;
  const Tensor counts = value.to(at::kLong).slice(0, 2);
  const bool valid = counts.min().item<int64_t>() >= 0 && counts.max().item<int64_t>() >> 48 == 0;
  return valid ? "" : "expected a step and a batch size from 0 to 2^48";
}

void expect_within_float16(const Module& module) {
  constexpr double kLargest = 65504;
  for (const auto& item : module.named_parameters()) {
    const Tensor& values = item.value();
    if (values.numel() == 0 || !(values.abs().max().item<double>() > kLargest)) continue;
    throw Error("'", item.key(), "' of ", module.label(), " has values above ", kLargest,
                ", which float16 cannot hold; use bfloat16, or scale them down");
  }
}

}  // namespace

Module::Module() : Module(new_random_stream()) {}

Module::Module(Random stream) {
  set_owner(this);
  clock_.stream = static_cast<int64_t>(stream.key);
  declare(
      {"clock", Lifetime::progress,
       [this] {
         return at::tensor({clock_.stream, clock_.sample, clock_.step, clock_.batch}, at::kLong);
       },
       [this](const Tensor& value) {
         const Tensor numbers = value.to(at::kCPU, at::kLong).contiguous();
         const auto* n = numbers.const_data_ptr<int64_t>();
         clock_ = {n[0], n[1], n[2], n[3]};
       },
       check_clock});
}

Module::~Module() {
  if (executor_) release_cached_memory();
}

NamedOutputs Module::call(const NamedInputs& inputs, const std::vector<std::string>& outputs,
                          std::optional<int64_t> steps, bool single_step) {
  Internals::claim(*this);
  const auto unclaim = c10::make_scope_exit([this] { Internals::unclaim(*this); });
  const Lineage::Pause pause;
  const cpu::ThreadCount threads(threads_);
  const auto& graph = Graph::resolved(*this);
  if (!executor_ || !executor_->plan().fits(graph, inputs)) {
    executor_ = std::make_shared<Executor>(*this, Plan(graph, inputs));
  }
  NamedOutputs named("Output");
  for (const std::string& name : outputs) {
    if (named.contains(name))
      throw Error("the output '", name, "' is asked for twice; name it once");
    named.insert(name, Tensor());
  }
  const auto run = [&] { return executor_->run(inputs, outputs, steps, single_step); };
  Bridge* const bridge = Internals::bridge_of(*this);
  auto results = bridge ? bridge->call(inputs, run) : run();
  for (size_t i = 0; i < outputs.size(); ++i) named[i].value() = std::move(results[i]);
  return named;
}

NamedOutputs Module::run(const NamedInputs& inputs, const std::vector<std::string>& outputs,
                         std::optional<int64_t> steps) {
  return call(inputs, outputs, steps, false);
}

Tensor Module::forward(const Tensor& input) { return step({{"", input}}); }
Tensor Module::step(const NamedInputs& inputs) {
  const Lineage::Pause pause;
  return call(inputs, {""}, 1, true)[0].value().squeeze(0);
}
Tensor Module::run(const Tensor& input) { return run({{"", input}}, {""}, {})[0].value(); }
Tensor Module::run(int64_t steps) { return run({}, {""}, steps)[0].value(); }
Tensor Module::run(const Tensor& input, int64_t steps) {
  return run({{"", input}}, {""}, steps)[0].value();
}

void Module::reset_state() { snn::reset_state(*this); }

std::string Module::label() const {
  const std::string type = registered_name(typeid(*this)).value_or("");
  if (path_.empty()) return type.empty() ? name() : type;
  return concat("layer '", path_, "'", type.empty() ? "" : " (" + type + ")");
}

void Module::refuse_division(const std::string& reason) const {
  throw Error(label(), " cannot be divided among processes: ", reason);
}

void Module::attach(Observer* observer) { observers_.push_back(observer); }
void Module::detach(Observer* observer) { std::erase(observers_, observer); }

Module::Activity Module::activity() const {
  if (missed_counts_) {
    warn_once(
        "on a GPU, spikes and synaptic operations are counted only when asked; call "
        "clear_activity() before the steps that are to count");
  }
  Activity total = activity_;
  if (device_spikes_.defined()) total.spikes += device_spikes_.item<int64_t>();
  if (device_operations_.defined()) total.operations += device_operations_.item<int64_t>();
  return total;
}

void Module::clear_activity() {
  for_each_spiking(*this, [](Module& module) {
    module.activity_ = {};
    module.device_spikes_.reset();
    module.device_operations_.reset();
    module.counts_on_gpu_ = true;
    module.missed_counts_ = false;
  });
}

bool Internals::counts_activity(Module& module) {
  const bool counts =
      !module.placement().device.is_cuda() || module.counts_on_gpu_ || Executor::profiling;
  module.missed_counts_ |= !counts;
  return counts;
}

void Internals::count_operations(Module& module, const Tensor& count) {
  Tensor& total = module.device_operations_;
  total = total.defined() ? total + count : count;
}

void Internals::claim(Module& module) {
  std::thread::id caller;
  if (module.caller_.compare_exchange_strong(caller, std::this_thread::get_id())) return;
  if (caller == std::this_thread::get_id()) {
    throw Error(registered_name(typeid(module)).value_or("a module"), " was called from inside ",
                "one of its own calls; wait until that has returned");
  }
  throw Error(
      registered_name(typeid(module)).value_or("a module"), " is in use by another ",
      "thread; give each thread a clone() of the network beforehand, or guard it with a mutex");
}

Internals::Reservation::Reservation(const torch::nn::Module& root) {
  try {
    for_each_spiking(const_cast<torch::nn::Module&>(root), [&](Module& module) {
      if (is_claimed_here(module)) return;
      alive_.push_back(module.weak_from_this().lock());
      locks_.emplace_back(module.reserving_);
      claim(module);
      module.reserved_ = true;
      claimed_.push_back(&module);
    });
  } catch (...) {
    release();
    throw;
  }
}

void Internals::Reservation::release() {
  for (Module* module : claimed_) {
    module->reserved_ = false;
    unclaim(*module);
  }
}

void Internals::follow_state(const Module& module, const Tensor& state) {
  if (state.defined() && !bridge_of(module)) module.tape_->lineage_->start_state(state, module);
}

std::shared_ptr<Tape> Internals::tape_of(const Module& module) {
  return module.tape_ && !module.tape_->retired() ? module.tape_ : nullptr;
}

void Module::expect_input(const Shape& expected, const Shape& given) const {
  if (given == expected) return;
  throw ShapeError(label(), " takes inputs of shape ", c10::IntArrayRef(expected), ", but gets ",
                   c10::IntArrayRef(given), "; make the sizes agree",
                   given.numel() == expected.numel() ? ", or put a Flatten before it" : "");
}

Tape& Module::required_tape() const {
  if (!tape()) {
    throw Error(label(), " is outside the BPTT rule that feeds it; build the rule on the whole ",
                "network, once it has all its members");
  }
  return *tape();
}

void Module::record(const SignalPtr& input, const SignalPtr& output,
                    std::function<Tensor(const Tensor&)> derivative) {
  if (!input->needs_gradient) return;
  output->needs_gradient = true;
  required_tape().record([input, output, derivative = std::move(derivative)] {
    if (output->gradient.defined()) input->add_gradient(derivative(output->gradient));
  });
}

void Module::expand(Graph& graph, const std::string& path) { graph.add(path, this); }

void Module::inherit_dt(double dt) {
  if (own_dt_ || dt == dt_) return;
  dt_ = dt;
  ++revision_;  // delays in ms change their steps
  refresh();
}

void Module::set_own_dt(double dt) {
  dt_ = dt;
  own_dt_ = true;
}

void Module::train(bool on) { torch::nn::Module::train(on && !frozen_); }

void Module::to(torch::Device device, torch::Dtype dtype, bool) { move(device, dtype); }
void Module::to(torch::Dtype dtype, bool) { move(std::nullopt, dtype); }
void Module::to(torch::Device device, bool) { move(device, std::nullopt); }

void Module::move(const std::optional<torch::Device>& device,
                  const std::optional<torch::Dtype>& dtype) {
  Placement target{device.value_or(placement().device), dtype.value_or(placement().dtype)};
  if (!at::isFloatingType(target.dtype)) {
    throw Error(label(), " computes in floating point, not in ", target.dtype);
  }
  if (c10::elementSize(target.dtype) < 2) {
    throw Error(label(), " cannot compute in ", target.dtype, "; use a type of at least 16 bits");
  }
  target.device = usable_device(target.device);
  const Internals::Reservation reserved(*this);
  for_each_spiking(*this, [](const Module& module) { module.apply_changes(); });
  if (target.dtype == at::kHalf) expect_within_float16(*this);
  const OrdinaryTensors guard;
  for (const auto& child : children()) {
    if (device) child->to(*device);
    if (dtype) child->to(*dtype);
  }
  for (const auto& tensors : {parameters(false), buffers(false)}) {
    for (const Tensor& tensor : tensors) {
      const auto watched = std::ranges::find_if(
          watched_tensors_, [&](const WatchedTensor& w) { return w.registered.is_same(tensor); });
      const bool wide = watched != watched_tensors_.end() && watched->how.wide;
      tensor.set_data((wide ? target.wide() : target).convert(tensor));
      if (tensor.grad().defined()) tensor.mutable_grad() = target.convert(tensor.grad());
    }
  }
  const auto fetch = [](Tensor& count) {
    return count.defined() ? std::exchange(count, {}).item<int64_t>() : 0;
  };
  activity_.spikes += fetch(device_spikes_);
  activity_.operations += fetch(device_operations_);
  if (tape_) tape_->forget(*this);
  move_declared_state(target);
  refresh();
  for (Observer* observer : observers_) observer->was_moved(*this);
}

std::shared_ptr<Module> Module::blank() const {
  throw Error(label(), " cannot be cloned; derive it from snn::Configured, or override blank()");
}

std::shared_ptr<torch::nn::Module> Module::clone(const std::optional<torch::Device>& device) const {
  const Internals::Reservation reserved(*this);
  Internals::settle(*this);
  const auto copy = blank();
  copy->clone_(const_cast<Module&>(*this), device);
  return copy;
}

// Takes over the modes and state of a module of the same build.
void Module::clone_(torch::nn::Module& other, const std::optional<torch::Device>& device) {
  const auto ours = spiking_modules(*this), theirs = spiking_modules(other);
  const auto type = [](const auto& member) -> const std::type_info& {
    return typeid(*member.second);
  };
  if (!std::ranges::equal(ours, theirs, {}, type, type)) {
    throw Error(label(), " cannot become a clone of a module that was built otherwise");
  }
  if (communicator_of(other))
    throw Error("a network that is divided among processes cannot be cloned");
  const Placement& placement = theirs[0].second->placement();
  move(device.value_or(placement.device), placement.dtype);
  for (size_t i = 0; i < ours.size(); ++i) {
    Internals::restore_setup(*ours[i].second, Internals::setup_of(*theirs[i].second));
    ours[i].second->take_options(*theirs[i].second);
    ours[i].second->frozen_ = theirs[i].second->frozen_;
    ours[i].second->threads_ = theirs[i].second->threads_;
  }
  const auto members = modules(false), originals = other.modules(false);
  train(other.is_training());
  for (size_t i = 0; i < std::min(members.size(), originals.size()); ++i) {
    members[i]->train(originals[i]->is_training());
  }
  const auto targets = state_entries(*this), sources = state_entries(other);
  std::unordered_map<std::string_view, const StateEntry*> by_name;
  for (const StateEntry& source : sources) by_name.emplace(source.name, &source);
  const auto known = [&](const StateEntry& target) { return by_name.contains(target.name); };
  if (targets.size() != sources.size() || !std::ranges::all_of(targets, known)) {
    throw Error(label(), " cannot become a clone of a module that holds other state");
  }
  warn_of_tied_weights(sources);
  for (const StateEntry& target : targets) target.set(by_name.at(target.name)->get());
}

void Module::save(torch::serialize::OutputArchive& archive) const {
  const Internals::Reservation reserved(*this);
  Internals::settle(*this);
  torch::nn::Module::save(archive);
  for (const auto& entry : declared_state()) {
    if (is_derived_weight(*this, entry)) archive.write(entry.name, entry.get(), true);
  }
}

// LibTorch's own version would replace the tensors, whatever their shapes and strides, and would
// stop halfway at a failure.
void Module::load(torch::serialize::InputArchive& archive) {
  const Internals::Reservation reserved(*this);
  std::vector<std::pair<StateEntry, Tensor>> loaded;
  for (const auto& entry : state_entries(*this)) {
    if (entry.lifetime > Lifetime::persistent) continue;
    const Tensor value = read_dotted(archive, entry.name, entry.lifetime == Lifetime::persistent);
    if (!value.defined()) throw FileError("the archive lacks '", entry.name, "' of ", label());
    if (const auto problem = entry.check(value); !problem.empty()) {
      throw ShapeError("'", entry.name, "' of ", label(), ": ", problem);
    }
    loaded.emplace_back(entry, value);
  }
  for (const auto& [entry, value] : loaded) entry.set(value);
}

void Module::pretty_print(std::ostream& stream) const {
  const auto type = registered_name(typeid(*this));
  if (!type) return torch::nn::Module::pretty_print(stream);
  stream << "snn::" << *type;
  // Only the options that differ from their defaults.
  const auto& types = module_types().types();
  const Description defaults = types.at(*type).options()->describe(), options = describe();
  const char* separator = "";
  stream << "(";
  for (const auto& item : options.items()) {
    if (item.key() == "type" || defaults.value(item.key(), Description()) == item.value()) continue;
    const std::string text = item.value().dump();
    stream << std::exchange(separator, ", ") << item.key() << "="
           << (text.size() > 60 ? "..." : text);
  }
  stream << ")";
}

Registry<Module>& module_types() {
  static Registry<Module> registry;
  return registry;
}

void Internals::reset_state(Module& module) {
  module.clear_transient_state();
  module.clock_ = {module.clock_.stream, module.clock_.sample + module.clock_.batch, 0, 0};
  module.interrupted_ = false;
  if (module.tape_) module.tape_->forget(module);
  for (Observer* observer : module.observers_) observer->was_reset(module);
}

void reset_state(torch::nn::Module& module) {
  // The root stays reserved throughout, so that no other thread runs a half-reset network.
  auto* root = dynamic_cast<Module*>(&module);
  const bool reserve = root && !Internals::is_claimed_here(*root);
  if (reserve) Internals::claim(*root);
  const auto done = c10::make_scope_exit([&] {
    if (reserve) Internals::unclaim(*root);
  });
  const cpu::ThreadCount threads(reserve ? root->threads() : 0);
  if (root) Internals::reset_state(*root);
  for (const auto& child : module.children()) reset_state(*child);
}

void freeze(torch::nn::Module& module, bool frozen) {
  for_each_spiking(module, [&](Module& m) { Internals::set_frozen(m, frozen); });
  // An optimiser's momentum would go on moving a weight whose gradient is merely zero.
  for (const Tensor& parameter : frozen ? module.parameters() : std::vector<Tensor>()) {
    parameter.mutable_grad().reset();
  }
  module.train(!frozen);
}

void set_sample(torch::nn::Module& module, int64_t sample) {
  for_each_spiking(module, [&](Module& m) { Internals::clock(m).sample = sample; });
}

void set_exact(torch::nn::Module& module, bool exact) {
  for_each_spiking(module, [&](Module& m) { Internals::set_exact(m, exact); });
}

void set_threads(torch::nn::Module& module, int64_t threads) {
  if (threads < 0) {
    throw OptionError({"threads"},
                      concat("must be at least 1, or 0 for LibTorch's, got ", threads));
  }
  for_each_spiking(module, [&](Module& m) { Internals::set_threads(m, threads); });
}

void Internals::offer_dt(torch::nn::Module& root, double dt) {
  if (auto* spiking = dynamic_cast<Module*>(&root)) {
    spiking->apply_changes();
    spiking->inherit_dt(dt);
    dt = spiking->dt();
  }
  for (const auto& child : root.children()) offer_dt(*child, dt);
}

void set_dt(torch::nn::Module& module, double dt) {
  within("dt", [&] { detail::expect_finite(dt); });
  if (dt <= 0) throw OptionError({"dt"}, concat("must be above 0, got ", dt));
  Internals::offer_dt(module, dt);
  if (const auto* root = dynamic_cast<Module*>(&module); root && root->dt() != dt) {
    warn_once(concat("set_dt(", dt, ") has no effect on ", root->label(), ", whose option dt is ",
                     root->dt(), "; change that option, or build it without"));
  }
}

std::vector<std::pair<std::string, Module*>> spiking_modules(torch::nn::Module& module) {
  std::vector<std::pair<std::string, Module*>> found;
  collect_spiking(module, "", found);
  return found;
}

void set_profiling(bool on) { Executor::profiling = on; }

}  // namespace snn
