#include "experiment/experiment_options.h"
#include "snn/io/inspect.h"
#include "snn/learning/local_rule.h"

namespace snn {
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

}  // namespace

Description type_catalog() {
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
           {{"data", section("a config's data set and transforms", DataOptions())},
            {"train", section("a config's epochs, clipping and readout", TrainerOptions())},
            {"parameter_groups",
             section("some parameters with a learning rate of their own", ParameterGroupOptions())},
            {"finetune",
             section("where snn finetune cuts a model, and the new head", FinetuneOptions())},
            {"load",
             section("finetune.load: how the keys of bare weights are chosen", StateDictOptions())},
            {"nir", section("how a NIR file is read or written", NirOptions())},
            {"init", section("how a connection's weights are initialised", InitOptions())},
            {"trace", section("a trace of a neuron, connection or rule", TraceOptions())},
            {"homeostasis", section("how a local rule adapts thresholds", HomeostasisOptions())},
            {"Projection",
             section("a Network's connections between assemblies", ProjectionOptions())}}}};
}

}  // namespace snn
