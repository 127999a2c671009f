#include "snn/core/registry.h"

#include <dlfcn.h>

#include <c10/util/Type.h>

#include <typeindex>

namespace snn {
namespace {

std::map<std::type_index, std::string>& names_by_type() {
  static std::map<std::type_index, std::string> names;
  return names;
}

// Whether this code is part of the library.
bool is_built_in(const void* code) {
  static const char in_this_library = 0;
  Dl_info theirs{}, ours{};
  return dladdr(code, &theirs) != 0 && dladdr(&in_this_library, &ours) != 0 &&
         theirs.dli_fbase == ours.dli_fbase;
}

}  // namespace

// A release may add a type whose name a program has long used for its own.
void TypeNames::name(const std::type_info& type, const std::string& name, TypeInfo info) {
  if (const auto taken = classes_.find(name); taken != classes_.end()) {
    if (!taken->second.built_in) {
      throw Error("the type name '", name, "' is registered twice; choose another");
    }
    names_by_type().erase(*taken->second.type);
  }
  types_[name] = std::move(info);
  classes_[name] = {&type, is_built_in(__builtin_return_address(0))};
  names_by_type().emplace(type, name);
}

const std::string& TypeNames::type_of(const Description& description) const {
  if (!description.is_object() || !description.contains("type")) {
    throw OptionError({}, "expected a map with a 'type'");
  }
  std::string type;
  within("type", [&] { decode(description["type"], type); });
  if (const auto found = types_.find(type); found != types_.end()) return found->first;
  std::vector<std::string> names;
  names.reserve(types_.size());
  for (const auto& [name, info] : types_) names.push_back(name);
  throw OptionError({"type"}, concat("unknown type '", type, "'", suggest(type, names)));
}

std::optional<std::string> registered_name(const std::type_info& type) {
  const auto found = names_by_type().find(type);
  return found == names_by_type().end() ? std::nullopt : std::optional(found->second);
}

Description describe_type(const std::type_info& type, const OptionSet& options) {
  const auto name = registered_name(type);
  if (!name) {
    throw Error(c10::demangle(type.name()), " cannot be described; register it with SNN_REGISTER");
  }
  Description description = {{"type", *name}};
  description.update(options.describe());
  return description;
}

}  // namespace snn
