#include "snn/core/module.h"

#include <torch/serialize/archive.h>

#include "executor.h"
#include "snn/core/distributed.h"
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

template <class Visit>
void for_each_spiking(torch::nn::Module& module, const Visit& visit) {
  if (auto* spiking = dynamic_cast<Module*>(&module)) visit(*spiking);
  for (const auto& child : module.children()) for_each_spiking(*child, visit);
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

Module::~Module() = default;

NamedOutputs Module::run(const NamedInputs& inputs, const std::vector<std::string>& outputs,
                         std::optional<int64_t> steps) {
  if (!executor_ || !executor_->fits(inputs)) executor_ = std::make_unique<Executor>(*this, inputs);
  auto results = executor_->run(inputs, outputs, steps);
  NamedOutputs named("Output");
  for (size_t i = 0; i < outputs.size(); ++i) named.insert(outputs[i], std::move(results[i]));
  return named;
}

Tensor Module::forward(const Tensor& input) { return step({{"", input}}); }
Tensor Module::step(const NamedInputs& inputs) {
  return run(inputs, {""}, 1)[0].value().squeeze(0);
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
  Activity total = activity_;
  if (device_spikes_.defined()) total.spikes += device_spikes_.item<int64_t>();
  return total;
}

void Module::clear_activity() {
  for_each_spiking(*this, [](Module& module) {
    module.activity_ = {};
    module.device_spikes_.reset();
  });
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
  Graph::revise();  // delays in ms change their steps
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
  target.device = usable_device(target.device);
  for (const auto& child : children()) {
    if (device) child->to(*device);
    if (dtype) child->to(*dtype);
  }
  for (const auto& tensors : {parameters(false), buffers(false)}) {
    for (const Tensor& tensor : tensors) {
      tensor.set_data(target.convert(tensor));
      if (tensor.grad().defined()) tensor.mutable_grad() = target.convert(tensor.grad());
    }
  }
  activity_ = activity();
  device_spikes_.reset();
  move_declared_state(target);
  refresh();
  for (Observer* observer : observers_) observer->was_moved(*this);
}

std::shared_ptr<Module> Module::blank() const {
  throw Error(label(), " cannot be cloned; derive it from snn::Configured, or override blank()");
}

std::shared_ptr<torch::nn::Module> Module::clone(const std::optional<torch::Device>& device) const {
  const auto copy = blank();
  copy->clone_(const_cast<Module&>(*this), device);
  return copy;
}

// Takes over the modes and state of a module of the same build.
void Module::clone_(torch::nn::Module& other, const std::optional<torch::Device>& device) {
  const auto ours = spiking_modules(*this), theirs = spiking_modules(other);
  if (typeid(other) != typeid(*this) || ours.size() != theirs.size()) {
    throw Error(label(), " cannot become a clone of a module that was built otherwise");
  }
  if (communicator_of(other))
    throw Error("a network that is divided among processes cannot be cloned");
  const Placement& placement = theirs[0].second->placement();
  move(device.value_or(placement.device), placement.dtype);
  for (size_t i = 0; i < ours.size(); ++i) {
    Module& module = *ours[i].second;
    const Module& original = *theirs[i].second;
    module.inherit_dt(original.dt_);
    module.exact_ = original.exact_;
    module.frozen_ = original.frozen_;
  }
  const auto members = modules(false), originals = other.modules(false);
  train(other.is_training());
  for (size_t i = 0; i < std::min(members.size(), originals.size()); ++i) {
    members[i]->train(originals[i]->is_training());
  }
  const auto targets = state_entries(*this), sources = state_entries(other);
  if (!std::ranges::equal(targets, sources, {}, &StateEntry::name, &StateEntry::name)) {
    throw Error(label(), " cannot become a clone of a module that holds other state");
  }
  for (size_t i = 0; i < targets.size(); ++i) targets[i].set(sources[i].get());
}

void Module::save(torch::serialize::OutputArchive& archive) const {
  torch::nn::Module::save(archive);
  for (const auto& entry : declared_state()) {
    if (is_derived_weight(*this, entry)) archive.write(entry.name, entry.get(), true);
  }
}

// LibTorch's own version would replace the tensors, whatever their shapes and strides, and would
// stop halfway at a failure.
void Module::load(torch::serialize::InputArchive& archive) {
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

void reset_state(torch::nn::Module& module) {
  for_each_spiking(module, [](Module& m) {
    m.clear_transient_state();
    m.clock_ = {m.clock_.stream, m.clock_.sample + m.clock_.batch, 0, 0};
    for (Observer* observer : m.observers_) observer->was_reset(m);
  });
}

void freeze(torch::nn::Module& module, bool frozen) {
  for_each_spiking(module, [&](Module& m) { m.frozen_ = frozen; });
  module.train(!frozen);
}

void set_sample(torch::nn::Module& module, int64_t sample) {
  for_each_spiking(module, [&](Module& m) { m.clock_.sample = sample; });
}

void set_exact(torch::nn::Module& module, bool exact) {
  for_each_spiking(module, [&](Module& m) { m.exact_ = exact; });
}

void set_dt(torch::nn::Module& module, double dt) {
  if (!(dt > 0)) throw OptionError({"dt"}, concat("must be above 0, got ", dt));
  if (auto* spiking = dynamic_cast<Module*>(&module)) {
    spiking->inherit_dt(dt);
    dt = spiking->dt();
  }
  for (const auto& child : module.children()) set_dt(*child, dt);
}

std::vector<std::pair<std::string, Module*>> spiking_modules(torch::nn::Module& module) {
  std::vector<std::pair<std::string, Module*>> found;
  collect_spiking(module, "", found);
  return found;
}

torch::nn::Module& find_module(torch::nn::Module& root, const std::string& path) {
  if (path.empty()) return root;
  const auto modules = root.named_modules("", false);
  if (const auto* found = modules.find(path)) return **found;
  throw Error("the network has no member '", path, "'", suggest(path, modules.keys()));
}

void set_profiling(bool on) { Executor::profiling = on; }

}  // namespace snn
