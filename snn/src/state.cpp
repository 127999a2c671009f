#include "snn/core/state.h"

#include "dotted.h"
#include "internals.h"
#include "tensor_memory.h"

namespace snn {
namespace {

template <class Number>
StateEntry number_entry(const std::string& name, Number& member, Lifetime lifetime) {
  return {name, lifetime,
          [&member] { return at::scalar_tensor(member, c10::CppTypeToScalarType<Number>::value); },
          [&member](const Tensor& value) { member = value.numel() ? value.item<Number>() : 0; },
          [](const Tensor& value) { return expect_shape({}, value); }};
}

StateEntry tensor_entry(const std::string& name, const Tensor& tensor, Lifetime lifetime) {
  return {name, lifetime, [tensor] { return tensor.detach(); },
          [tensor](const Tensor& value) { tensor.detach().copy_(value.detach()); },
          [tensor](const Tensor& value) { return expect_shape(tensor.sizes(), value); }};
}

}  // namespace

Tensor Placement::convert(const Tensor& tensor, bool copy) const {
  return tensor.to(device, tensor.is_floating_point() ? dtype : tensor.scalar_type(), false, copy);
}

void Stateful::set_owner(const Module* owner) {
  owner_ = owner;
  for (auto& entry : entries_) entry.owner = owner;
}

void Stateful::declare(StateEntry entry) {
  entry.owner = owner_;
  const auto same = std::ranges::find(entries_, entry.name, &StateEntry::name);
  (same == entries_.end() ? entries_.emplace_back() : *same) = std::move(entry);
}

void Stateful::declare(const std::string& name, Tensor& member, Lifetime lifetime,
                       Division division) {
  const auto set = [this, &member, lifetime](const Tensor& value) {
    if (value.numel() == 0) return member.reset();
    const OrdinaryTensors guard;
    const bool wide = lifetime >= Lifetime::progress && value.element_size() > 2;
    member = (wide ? placement_.wide() : placement_).convert(value.detach(), true);
  };
  StateEntry entry{name, lifetime, [&member] { return member.defined() ? member : at::empty({0}); },
                   set};
  entry.division = division;
  declare(std::move(entry));
}

void Stateful::declare(const std::string& name, int64_t& member, Lifetime lifetime) {
  declare(number_entry(name, member, lifetime));
}

void Stateful::declare(const std::string& name, double& member, Lifetime lifetime) {
  declare(number_entry(name, member, lifetime));
}

void Stateful::clear_transient_state() {
  static const Tensor nothing = at::empty({0});
  for (const auto& entry : entries_) {
    if (entry.lifetime == Lifetime::transient) entry.set(nothing);
  }
}

void Stateful::move_declared_state(const Placement& placement) {
  if (placement == placement_) return;
  std::vector<Tensor> values;
  values.reserve(entries_.size());
  for (const auto& entry : entries_) values.push_back(entry.get());
  placement_ = placement;
  for (size_t i = 0; i < values.size(); ++i) entries_[i].set(values[i]);
}

namespace {

std::vector<StateEntry> own_entries(const torch::nn::Module& module) {
  std::vector<StateEntry> entries;
  for (const auto& item : module.named_parameters(false)) {
    entries.push_back(tensor_entry(item.key(), item.value(), Lifetime::parameter));
  }
  for (const auto& item : module.named_buffers(false)) {
    entries.push_back(tensor_entry(item.key(), item.value(), Lifetime::persistent));
  }
  if (const auto* stateful = dynamic_cast<const Stateful*>(&module)) {
    for (const auto& entry : stateful->declared_state()) {
      const auto same = std::ranges::find(entries, entry.name, &StateEntry::name);
      (same == entries.end() ? entries.emplace_back() : *same) = entry;
    }
  }
  if (const auto* spiking = dynamic_cast<const Module*>(&module)) {
    for (auto& entry : entries) {
      entry.owner = spiking;
      if (entry.lifetime <= Lifetime::persistent) entry.division = spiking->division_of(entry.name);
    }
  }
  return entries;
}

void collect_entries(const torch::nn::Module& module, const std::string& path,
                     std::vector<StateEntry>& entries) {
  for (StateEntry& entry : own_entries(module)) {
    entry.name = join_path(path, entry.name);
    entries.push_back(std::move(entry));
  }
  for (const auto& child : module.named_children()) {
    collect_entries(*child.value(), join_path(path, child.key()), entries);
  }
}

}  // namespace

std::vector<StateEntry> state_entries(const torch::nn::Module& module) {
  Internals::settle(module);
  std::vector<StateEntry> entries;
  collect_entries(module, "", entries);
  return entries;
}

std::string expect_shape(c10::IntArrayRef expected, const Tensor& value) {
  return value.sizes() == expected ? "" : concat("expected ", expected, ", got ", value.sizes());
}

}  // namespace snn
