// Builds a model from a checkpoint alone.
#include "checkpoint/checkpoint_file.h"
#include "checkpoint/descriptions.h"
#include "checkpoint/setups.h"
#include "dotted.h"
#include "files/byte_reader.h"
#include "late_wiring.h"
#include "snn/learning/bptt.h"
#include "snn/modules/neuron.h"
#include "tensors/tensor_value.h"

namespace snn {
namespace {

/// A checkpoint lists a network's members in the order of their adding, whether it says so or not.
void keep_order(Description& description) {
  if (!description.is_structured()) return;
  for (auto& child : description) keep_order(child);
  if (description.contains("modules") && description.value("type", Description()) == "Network") {
    description["in_order"] = true;
  }
}

/// Builds a part if its role is `role`. A model has one optimiser and one schedule: the first.
Stateful* rebuild_part(Model& model, const Value& saved, const std::string& role) {
  const Description description = with_finite_numbers(to_description(saved.at("description")));
  if (saved.at("role").as<std::string>() != role) return nullptr;
  if (description.is_null()) {
    throw FileError("its ", role,
                    " is of an unregistered type, or was wired by hand; build it, and pass it to ",
                    "load_checkpoint with the network");
  }
  if (role == "rule") {
    return model.rules.emplace_back(rule_types().create(description, *model.network)).get();
  }
  if (role == "optimizer" && !model.optimizer) {
    const Description names = to_description(saved.at("parameters"));
    model.optimizer =
        optimizer_types().create(description, parameters_named(*model.network, names));
    return model.optimizer.get();
  }
  if (role != "schedule" || model.schedule || !model.optimizer) return nullptr;
  model.schedule = schedule_types().create(description, *model.optimizer);
  return model.schedule.get();
}

Model rebuild_network(const Value& contents) {
  if (contents.at("network").is_none()) {
    throw FileError("its network was composed by hand, so the file cannot rebuild it; build it, ",
                    "and pass it to load_checkpoint");
  }
  Description description = with_finite_numbers(to_description(contents.at("network")));
  keep_order(description);
  // A rule or an optimiser looks at the synapses as it is built, and ignored ones must be drawn.
  const bool brings_synapses =
      contents.at("parts").as<Value::Dict>().empty() && ignored_in(contents).empty();
  Model model{brings_synapses ? create_unwired(description) : module_types().create(description)};
  rebuild_setups(*model.network, contents);
  // A composition's options do not say which of its neurons a rule has made homeostatic.
  std::set<std::string_view> weights;
  for (const auto& weight : contents.at("state_dict").as<Value::Dict>())
    weights.insert(weight.first);
  for (const auto& [path, module] : spiking_modules(*model.network)) {
    auto* neuron = module->as<NeuronImpl>();
    if (neuron && weights.contains(join_path(path, "threshold_offset"))) neuron->make_homeostatic();
  }
  model.network->to(dtype_named(contents.at("dtype").as<std::string>()));
  return model;
}

}  // namespace

void mark_as_loaded(const Model& model) {
  for (const auto& rule : model.rules) {
    if (!dynamic_cast<const BPTT*>(rule.get())) continue;
    Internals::allow_pausing(*model.network,
                             [held = std::weak_ptr(rule)] { return held.use_count() == 1; });
  }
}

Model rebuild_model(const Value& contents, const std::string& source) {
  check_checkpoint_format(contents, source);
  try {
    Model model = naming(source, [&] { return rebuild_network(contents); });
    Checkpoint checkpoint(*model.network);
    naming(source, [&] {
      for (const char* role : {"rule", "optimizer", "schedule"}) {
        for (const auto& saved : contents.at("parts").as<Value::Dict>()) {
          if (auto* part = rebuild_part(model, saved.second, role))
            checkpoint.add(saved.first, *part);
        }
      }
      checkpoint.ignored_ = ignored_in(contents);
    });
    checkpoint.restore(contents, source);
    mark_as_loaded(model);
    return model;
  } catch (const OptionError& error) {
    throw FileError(source, ": ", error.what());
  }
}

Model load_checkpoint(const std::filesystem::path& path) {
  return rebuild_model(read_merged(path), path.string());
}

}  // namespace snn
