#include <iomanip>

#include "experiment.h"
#include "files/text.h"
#include "snn/learning/local_rule.h"

namespace snn::app {
namespace {

Description describe_options(const OptionSet& options) {
  Description all = Description::object();
  for (const AnyOption* option : options.list()) {
    Description& entry = all[option->name()] = {{"help", option->help()}};
    const Allowed& allowed = option->allowed();
    if (!option->missing()) entry["default"] = option->describe();
    if (!allowed.choices.empty()) entry["choices"] = allowed.choices;
    if (std::isfinite(allowed.low)) entry[allowed.above_low ? "above" : "minimum"] = allowed.low;
    if (std::isfinite(allowed.high)) entry["maximum"] = allowed.high;
  }
  return all;
}

Description describe_types(const TypeNames& registry) {
  Description all;
  for (const auto& [name, info] : registry.types()) {
    all[name] = {{"summary", info.summary}, {"options", describe_options(*info.options())}};
  }
  return all;
}

Description catalogue() {
  const auto section = [](const char* summary, const OptionSet& options) {
    return Description{{"summary", summary}, {"options", describe_options(options)}};
  };
  return {{"modules", describe_types(module_types())},
          {"rules", describe_types(rule_types())},
          {"losses", describe_types(loss_types())},
          {"optimizers", describe_types(optimizer_types())},
          {"schedules", describe_types(schedule_types())},
          {"datasets", describe_types(dataset_types())},
          {"transforms", describe_types(transform_types())},
          {"config",
           {{"data", section("a config's data set and pipelines", DataOptions())},
            {"train", section("a config's epochs, clipping and readout", TrainerOptions())},
            {"finetune", section("a config's cut and head", FinetuneOptions())},
            {"load",
             section("finetune.load: how the keys of bare weights are chosen", StateDictOptions())},
            {"nir", section("how a NIR file is read or written", NirOptions())},
            {"init", section("how a connection's weights start", InitOptions())},
            {"trace", section("a trace of a neuron, connection or rule", TraceOptions())},
            {"homeostasis", section("how a local rule adapts thresholds", HomeostasisOptions())},
            {"Projection",
             section("a Network's connections between assemblies", ProjectionOptions())}}}};
}

class ListCommand : public Command {
 public:
  std::vector<Flag> flags() override {
    return {{"[NAME]", &name_, "only this type, or this kind: modules, rules, transforms, ..."}};
  }

  Description run(const Common& /*common*/) override {
    Description all = catalogue(), chosen;
    if (name_.empty()) return all;
    std::vector<std::string> names;
    const auto matches = [&](const std::string& name) {
      names.push_back(name);
      return lower_case(name) == lower_case(name_);
    };
    for (const auto& kind : all.items()) {
      const bool whole = matches(kind.key());
      for (const auto& type : kind.value().items()) {
        if (matches(type.key()) || whole) chosen[kind.key()][type.key()] = type.value();
      }
    }
    if (chosen.empty()) throw Error("there is no type '", name_, "'", suggest(name_, names));
    return chosen;
  }

  void print(const Description& result, std::ostream& out) const override {
    for (const auto& kind : result.items()) {
      out << "# " << kind.key() << "\n\n";
      for (const auto& type : kind.value().items()) {
        out << type.key() << ": " << type.value()["summary"].get<std::string>() << '\n';
        for (const auto& option : type.value()["options"].items()) {
          print_option(option.key(), option.value(), out);
        }
        out << '\n';
      }
    }
  }

 private:
  static void print_option(const std::string& name, const Description& option, std::ostream& out) {
    const Description initial = option.value("default", Description());
    const std::string value = !option.contains("default")               ? " (required)"
                              : initial.is_null()                       ? ""
                              : initial.is_object() && !initial.empty() ? " = {...}"
                                                                        : " = " + initial.dump();
    out << "  " << std::left << std::setw(30) << name + value << ' '
        << option["help"].get<std::string>() << allowed_text(option) << '\n';
  }

  static std::string allowed_text(const Description& option) {
    if (option.contains("choices")) return " " + option["choices"].dump();
    const auto bound = [&](const char* key) {
      return concat(std::setprecision(12), option[key].get<double>());
    };
    if (option.contains("above")) return " (> " + bound("above") + ")";
    if (!option.contains("minimum")) return "";
    if (!option.contains("maximum")) return " (>= " + bound("minimum") + ")";
    return " (" + bound("minimum") + " to " + bound("maximum") + ")";
  }

  std::string name_;
};

SNN_COMMAND(ListCommand, "list", "Show the types that configs can name, with options and defaults",
            "snn list LIF\nsnn list rules\nsnn list --json");

}  // namespace
}  // namespace snn::app
