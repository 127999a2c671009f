#pragma once

#include <functional>
#include <map>
#include <memory>
#include <typeinfo>

#include "snn/core/options.h"

namespace snn {

/// What a registry knows of a type besides how to build it.
struct TypeInfo {
  std::string summary;
  /// The options of a small working instance, as JSON.
  std::string example;
  /// The type's options at their defaults.
  std::function<std::shared_ptr<OptionSet>()> options;
};

/// The names in a registry.
class TypeNames {
 public:
  const std::map<std::string, TypeInfo>& types() const { return types_; }

 protected:
  [[gnu::noinline]] void name(const std::type_info& type, const std::string& name, TypeInfo info);
  /// The registered name under the key `type`.
  const std::string& type_of(const Description& description) const;

 private:
  friend struct Internals;
  struct Class {
    const std::type_info* type;
    bool built_in;
  };

  std::map<std::string, TypeInfo> types_;
  std::map<std::string, Class> classes_;
};

/// Builds objects from descriptions. A type has a nested `Options`, and a constructor that takes
/// the registry's `Context` (a rule's network, say) and then those options.
template <class Base, class... Context>
class Registry : public TypeNames {
 public:
  template <class Type>
  void add(const std::string& type, std::string summary, std::string example = "{}") {
    using TypeOptions = typename Type::Options;
    name(typeid(Type), type,
         {std::move(summary), std::move(example), [] { return std::make_shared<TypeOptions>(); }});
    builders_[type] = [](const Description& description, Context... context) {
      return std::shared_ptr<Base>(new Type(context..., TypeOptions::from(description)));
    };
  }

  std::shared_ptr<Base> create(const Description& description, Context... context) const {
    return builders_.at(type_of(description))(description, context...);
  }

 private:
  std::map<std::string, std::shared_ptr<Base> (*)(const Description&, Context...)> builders_;
};

/// The name that a type was registered under, or nothing.
std::optional<std::string> registered_name(const std::type_info& type);

/// `{type: its registered name, options...}`. Throws for a type that is in no registry.
Description describe_type(const std::type_info& type, const OptionSet& options);

}  // namespace snn

/// Registers a type as the program starts. It takes the place of a built-in type of the same name.
///
///     SNN_REGISTER(snn::module_types(), MyImpl, "My", "what it is");
#define SNN_REGISTER(registry, Type, ...)                                  \
  [[maybe_unused]] static const bool C10_ANONYMOUS_VARIABLE(registered_) = \
      ((registry).add<Type>(__VA_ARGS__), true)
