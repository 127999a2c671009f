#include "checkpoint/comparison.h"

#include "checkpoint/descriptions.h"
#include "internals.h"
#include "snn/learning/rule.h"

namespace snn {
namespace {

/// Spells out a module's defaults: its type may have gained options since it was saved.
void add_defaults(Description& module) {
  if (!module.contains("type") || !module["type"].is_string()) return;
  const auto type = module_types().types().find(module["type"]);
  if (type == module_types().types().end()) return;
  const auto options = type->second.options();
  auto given = Description::object();
  for (const AnyOption* option : options->list()) {
    if (module.contains(option->name())) given[option->name()] = module[option->name()];
  }
  options->parse(given);
  module.update(options->describe());
}

/// Drops the options that do not tell one network from another.
void make_comparable(Description& description) {
  if (description.is_object()) {
    add_defaults(description);
    description.erase("exact");
    description.erase("in_order");
  }
  if (description.is_structured()) {
    for (auto& child : description) make_comparable(child);
  }
}

/// Files without the key "setup" state a dt that is no option only for plain containers.
void drop_unsaved_dt(const Description& saved, Description& now) {
  if (saved.is_object() && now.is_object()) {
    const bool container =
        now.contains("modules") || now.contains("layers") || now.contains("neuron");
    if (!container && !saved.contains("dt")) now.erase("dt");
    for (auto& item : now.items()) {
      if (saved.contains(item.key())) drop_unsaved_dt(saved[item.key()], item.value());
    }
  } else if (saved.is_array() && now.is_array()) {
    for (size_t i = 0; i < std::min(saved.size(), now.size()); ++i)
      drop_unsaved_dt(saved[i], now[i]);
  }
}

/// Only options that both have count, since a type may have gained some.
void warn_of_difference(const std::string& name, const Description& was, const Description& now) {
  for (const auto& option : now.items()) {
    if (!was.contains(option.key())) continue;
    const std::string difference = first_difference(was[option.key()], option.value());
    if (difference.empty()) continue;
    warn_once(concat("the option '", option.key(), "' of '", name,
                     "' differs from the checkpoint's (", difference,
                     "); to carry on as it would have, build it as it was"));
  }
}

}  // namespace

Description description_or_null(const Stateful* object, torch::nn::Module* network) {
  try {
    if (const auto* rule = dynamic_cast<const Rule*>(object))
      return rule->describe_within(*network);
    return object != nullptr ? object->describe() : Description();
  } catch (const Error&) {
    return nullptr;
  }
}

std::string network_difference(const Value& contents, torch::nn::Module& network) {
  Internals::settle(network);
  Description saved = with_finite_numbers(to_description(contents.at("network")));
  Description now = description_or_null(dynamic_cast<Stateful*>(&network));
  if (saved.is_null() || now.is_null() || saved == now) return "";
  if (contents.find("setup") == nullptr) drop_unsaved_dt(saved, now);
  make_comparable(saved);
  make_comparable(now);
  return first_difference(saved, now);
}

Description options_within(torch::nn::Module& network) {
  Description all = Description::object();
  for (const auto& [path, module] : spiking_modules(network)) {
    if (const OptionSet* options = Internals::options_of(*module)) all[path] = options->describe();
  }
  return all;
}

void compare_options(const Description& saved, torch::nn::Module& network) {
  const Description now = options_within(network);
  for (const auto& module : now.items()) {
    if (saved.contains(module.key()))
      warn_of_difference(module.key(), saved[module.key()], module.value());
  }
}

void compare_part(const std::string& name, const Value& saved, const Description& now,
                  const Description& parameters) {
  const auto refuse_other = [&](const char* what, const Description& was, const Description& is) {
    if (was.is_null() || is.is_null() || was == is) return;
    throw FileError("the part '", name, "' was saved for ", what, " (", first_difference(was, is),
                    "); build it as it was, and pass parts of one type in the same order");
  };
  if (const Value* names = saved.find("parameters")) {
    refuse_other("other parameters", to_description(*names), parameters);
  }
  const Description was = with_finite_numbers(to_description(saved.at("description")));
  if (!was.is_object() || !now.is_object()) return;
  refuse_other("another connection", was.value("connection", Description()),
               now.value("connection", Description()));
  warn_of_difference(name, was, now);
}

}  // namespace snn
