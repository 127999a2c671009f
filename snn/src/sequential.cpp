#include "snn/core/sequential.h"

namespace snn {

SequentialImpl::SequentialImpl(const SequentialOptions& options)
    : NetworkImpl(NetworkOptions().dt(options.dt()).exact(options.exact())) {
  within("layers", [&] {
    for (Description layer : options.layers()) {
      std::string name = std::to_string(size());
      within(std::to_string(size()), [&] {
        if (layer.contains("name")) {
          within("name", [&] { decode(layer["name"], name); });
          layer.erase("name");
        }
        push_back(name, module_types().create(layer));
      });
    }
  });
}

void SequentialImpl::push_back(Member member) {
  push_back(std::to_string(size()), std::move(member));
}

void SequentialImpl::push_back(const std::string& name, Member member) {
  const auto* next = dynamic_cast<const Module*>(member.module().get());
  const auto given = output_shape(), taken = next ? next->input_shape() : std::nullopt;
  if (given && taken && *given != *taken) {
    throw OptionError({},
                      concat("layer '", name, "' takes inputs of shape ", c10::IntArrayRef(*taken),
                             ", but layer '", entries().back().name, "' before it gives ",
                             c10::IntArrayRef(*given), "; make the sizes agree"));
  }
  add(name, std::move(member));
  if (size() > 1) link(entries()[size() - 2].name, name);
}

size_t SequentialImpl::position_of(const std::string& name) const {
  const auto found = std::ranges::find(entries(), name, &Entry::name);
  if (found != entries().end()) return found - entries().begin();
  throw Error("the network has no layer '", name, "'", suggest(name, names()));
}

std::shared_ptr<SequentialImpl> SequentialImpl::part_of_chain(size_t begin, size_t end) const {
  apply_changes();
  auto part = std::make_shared<SequentialImpl>(SequentialOptions().exact(exact()));
  set_dt(*part, dt());
  for (size_t k = begin; k < end; ++k) part->push_back(entries()[k].name, entries()[k].member);
  return part;
}

std::shared_ptr<SequentialImpl> SequentialImpl::up_to(const std::string& last) const {
  return part_of_chain(0, position_of(last) + 1);
}

std::shared_ptr<SequentialImpl> SequentialImpl::starting_at(const std::string& first) const {
  return part_of_chain(position_of(first), size());
}

Description SequentialImpl::describe() const {
  apply_changes();
  if (!is_chain()) return NetworkImpl::describe();
  auto description = describe_container("Sequential");
  auto& layers = description["layers"] = Description::array();
  for (const Entry& entry : entries()) {
    auto layer = NetworkImpl::describe(entry);
    if (entry.name != std::to_string(layers.size())) layer["name"] = entry.name;
    layers.push_back(std::move(layer));
  }
  return description;
}

std::shared_ptr<Module> SequentialImpl::blank() const {
  return copy_into(std::make_shared<SequentialImpl>());
}

SNN_REGISTER(module_types(), SequentialImpl, "Sequential", "a chain of modules",
             R"({"layers": [{"type": "Linear", "in_features": 6, "out_features": 5},
                 {"type": "LIF", "name": "cells"}]})");

}  // namespace snn
