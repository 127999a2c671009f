// How a module follows what users change after construction: options and assigned tensors.
#include <ATen/CPUGeneratorImpl.h>
#include <c10/util/ScopeExit.h>

#include <unordered_map>

#include "graph.h"
#include "internals.h"
#include "tensor_memory.h"

namespace snn {
namespace {

// Calls `build`, and leaves LibTorch's generator as it was.
template <class Build>
auto without_drawing(const Build& build) {
  auto generator = at::detail::getDefaultCPUGenerator();
  const auto restore = c10::make_scope_exit([&, state = generator.get_state()] {
    const std::scoped_lock lock(generator.mutex());
    generator.set_state(state);
  });
  return build();
}

// The names of a module's own state and, unless it is partitioned, the shapes of its tensors.
std::map<std::string, std::vector<int64_t>> layout_of(const Module& module, bool shapes) {
  std::map<std::string, std::vector<int64_t>> layout;
  for (const auto& tensors : {module.named_parameters(), module.named_buffers()}) {
    for (const auto& item : tensors) {
      layout[item.key()] = shapes ? item.value().sizes().vec() : std::vector<int64_t>();
    }
  }
  for (const StateEntry& entry : module.declared_state()) layout[entry.name].clear();
  return layout;
}

}  // namespace

void Module::apply_changes() const {
  // Const, because a description or a clone is taken of the module as its user has left it.
  auto& self = const_cast<Module&>(*this);
  if (watched_options_ && watched_options_->revision_ != applied_options_->revision_) {
    self.apply_options();
  }
  for (WatchedTensor& watched : self.watched_tensors_) {
    const Tensor& now = *watched.member;
    const bool intact =
        now.is_same(watched.registered) &&
        (!now.defined() ||
         ((watched.how.resizable || now.sizes() == c10::IntArrayRef(watched.sizes)) &&
          now.scalar_type() == dtype_of(watched, placement()) &&
          now.device() == placement().device));
    if (!intact) self.adopt_tensor(watched);
  }
  self.follow_children();
}

void Module::watch_options(OptionSet& options, OptionCopier copy) {
  watched_options_ = &options;
  copy_options_ = copy;
  accept_options();
}

void Module::accept_options() {
  if (watched_options_) applied_options_ = copy_options_(*watched_options_);
}

// Throws for a change that is refused.
std::vector<std::string> Module::changed_options(bool resetting_parameters) const {
  std::vector<std::string> changed;
  if (!watched_options_ || watched_options_->revision_ == applied_options_->revision_) return {};
  const auto now = watched_options_->list(), before = applied_options_->list();
  for (size_t k = 0; k < now.size(); ++k) {
    const Description old = before[k]->describe(), value = now[k]->describe();
    if (old == value) continue;
    const std::string& name = changed.emplace_back(now[k]->name());
    const OptionChange change = name != "dt"      ? option_change(name)
                                : value.is_null() ? OptionChange::refused
                                                  : OptionChange::applies;
    const bool waits = change == OptionChange::needs_reset_parameters;
    if (change != OptionChange::refused && (!waits || resetting_parameters)) continue;
    const std::string was = old.is_null() ? "unset" : old.dump().substr(0, 60);
    throw OptionError(
        {name}, waits ? concat("says how the synapses of ", label(), " start; call ",
                               "reset_parameters() to draw them anew, or set it back to ", was)
                      : concat("cannot change once ", label(), " is built; build a new module, ",
                               "or set it back to ", was));
  }
  return changed;
}

void Module::apply_options() {
  const std::vector<std::string> changed = changed_options(false);
  if (changed.empty()) return accept_options();
  watched_options_->validate();
  const AnyOption* dt =
      std::ranges::count(changed, "dt") ? find_option(*watched_options_, "dt") : nullptr;
  if (changed.size() > (dt ? 1 : 0)) {
    // A clone or a checkpoint would be built from the new options, and must take this one's state.
    const auto fresh = without_drawing([this] { return blank(); });
    if (layout_of(*fresh, !part_) != layout_of(*this, !part_)) {
      throw OptionError({c10::Join(", ", changed)},
                        concat("this change would give ", label(), " other state than it has; ",
                               "build a new module, or set it back"));
    }
  }
  for (const std::string& name : changed) {
    if (name == "dt" || option_change(name) != OptionChange::unknown) continue;
    warn_once(concat("the option '", name, "' of ", label(), " was changed after construction, ",
                     "which has an effect only if its process() or refresh() reads it; override ",
                     "option_change() to say whether it does"));
  }
  if (dt && dt->describe().is_number()) set_own_dt(dt->describe().get<double>());
  ++revision_;
  refresh();
  accept_options();
}

// A `torch::nn::Cloneable` builds its parts anew, with the options that they first had.
void Module::take_options(const Module& original) {
  const OptionSet* theirs = original.watched_options_;
  if (!theirs || theirs->revision_ == watched_options_->revision_) return;
  const auto wanted = theirs->list(), present = watched_options_->list();
  for (size_t k = 0; k < wanted.size(); ++k) {
    const std::string name = wanted[k]->name();
    const Description value = wanted[k]->describe();
    // These two follow from its setup, and from its norm's own options.
    if (name == "dt" || name == "norm" || value == present[k]->describe()) continue;
    watched_options_->parse({{name, value}});
  }
  Internals::accept_options(*this, Internals::options_to_reset(*this));  // the weights are copied
  apply_changes();
}

std::vector<const AnyOption*> Internals::options_to_reset(Module& module) {
  std::vector<const AnyOption*> options;
  for (const std::string& name : module.changed_options(true)) {
    if (name != "dt" &&
        module.option_change(name) == Module::OptionChange::needs_reset_parameters) {
      options.push_back(find_option(*module.watched_options_, name));
    }
  }
  if (!options.empty()) module.watched_options_->validate();
  return options;
}

void Internals::accept_options(Module& module, const std::vector<const AnyOption*>& some) {
  for (const AnyOption* option : some) {
    module.applied_options_->parse({{option->name(), option->describe()}});
  }
}

void Module::watch_tensor(const std::string& name, Tensor& member, TensorWatch how) {
  WatchedTensor watched{name, &member, member, {}, {}, placement().dtype, how};
  if (member.defined()) {
    watched.sizes = member.sizes();
    watched.strides = member.strides();
    watched.dtype = member.scalar_type();
  }
  const auto same = std::ranges::find(watched_tensors_, &member, &WatchedTensor::member);
  (same == watched_tensors_.end() ? watched_tensors_.emplace_back() : *same) = std::move(watched);
}

torch::Dtype Module::dtype_of(const WatchedTensor& watched, const Placement& placement) const {
  if (!at::isFloatingType(watched.dtype)) return watched.dtype;
  return watched.how.wide ? placement.wide().dtype : placement.dtype;
}

// The registered tensor keeps its identity, so that optimisers go on training it, and takes the
// memory of the assigned one.
void Module::adopt_tensor(WatchedTensor& watched) {
  Tensor& member = *watched.member;
  if (!watched.registered.defined()) {  // a subclass may have registered it late
    for (const auto& tensors : {parameters(false), buffers(false)}) {
      for (const Tensor& tensor : tensors) {
        if (tensor.is_same(member)) watch_tensor(watched.name, member, watched.how);
      }
    }
    return;
  }
  const bool same_shape = member.defined() && member.sizes() == c10::IntArrayRef(watched.sizes);
  if (!same_shape && !(member.defined() && watched.how.resizable)) {
    throw ShapeError("'", watched.name, "' of ", label(), " was given ",
                     member.defined() ? concat("the shape ", member.sizes()) : "no tensor",
                     ", but the module was built for ", c10::IntArrayRef(watched.sizes),
                     "; assign a tensor of that shape, or build a new module");
  }
  const OrdinaryTensors guard;
  const torch::Dtype dtype = dtype_of(watched, placement());
  Tensor value = ordinary(member.detach()).to(placement().device, dtype);
  if (same_shape && value.strides() != c10::IntArrayRef(watched.strides)) {
    const bool shared = value.is_alias_of(member);
    value = at::empty_strided(watched.sizes, watched.strides, value.options()).copy_(value);
    if (shared) member.set_data(value);  // so that the user's handle stays live
  }
  if (!same_shape) watched.registered.mutable_grad().reset();
  watched.registered.set_data(same_shape ? value : value.contiguous());
  watched.registered.unsafeGetTensorImpl()->bump_version();
  member = watched.registered;
}

void Internals::settle(const torch::nn::Module& root) {
  auto& tree = const_cast<torch::nn::Module&>(root);
  auto* top = dynamic_cast<Module*>(&tree);
  if (!top) {
    for (const auto& child : root.children()) settle(*child);
    return;
  }
  bool running = false;
  for_each_spiking(tree, [&](Module& module) {
    running |= module.caller_.load() != std::thread::id() && !module.reserved_;
    if (!running) module.apply_changes();
    for (const auto& watched : module.watched_tensors_) {
      if (watched.registered.defined() || !watched.member->defined()) continue;
      throw Error(module.label(), " was built without a '", watched.name, "', so the one assigned ",
                  "to it cannot be saved or cloned; build it with the option that gives it one");
    }
  });
  if (!running) Graph::settle(*top);
}

Setup Internals::setup_of(const Module& module) {
  return {module.dt_, module.own_dt_, module.exact_, module.interrupted_};
}

void Internals::restore_setup(Module& module, const Setup& setup) {
  // A description states an inherited dt as an option, which would fix it.
  if (module.own_dt_ && !setup.own_dt && module.watched_options_ &&
      find_option(*module.watched_options_, "dt")) {
    module.watched_options_->parse({{"dt", nullptr}});
    module.accept_options();
  }
  module.own_dt_ = false;
  module.inherit_dt(setup.dt);
  module.own_dt_ = setup.own_dt;
  module.exact_ = setup.exact;
  module.interrupted_ = setup.interrupted;
}

void warn_of_tied_weights(const std::vector<StateEntry>& entries) {
  std::unordered_map<const void*, const std::string*> names;
  for (const StateEntry& entry : entries) {
    if (entry.lifetime != Lifetime::parameter || !entry.owner) continue;
    const Tensor value = entry.get();
    if (value.numel() == 0) continue;
    const auto [first, added] = names.emplace(value.const_data_ptr(), &entry.name);
    if (added) continue;
    warn_once(
        concat("'", *first->second, "' and '", entry.name, "' share their memory. A clone, or ",
               "a network built from a checkpoint, has separate copies; tie them there again"));
  }
}

}  // namespace snn
