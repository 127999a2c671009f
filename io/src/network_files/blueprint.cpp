#include "network_files/blueprint.h"

#include <torch/types.h>

#include "checkpoint/descriptions.h"
#include "snn/modules/sparse.h"
#include "tensors/assignment.h"

namespace snn {

Model Blueprint::build() const {
  Model model{within("network", [&] { return module_types().create(network); })};
  model.network->to(dtype);
  // A rule may add persistent state to the modules that it follows, so rules come before weights.
  model.rules = within("rules", [&] { return create_rules(rules, *model.network); });
  auto entries = weight_entries(*model.network);
  if (!complete) {
    std::set<std::string> given;
    for (const auto& weight : weights) given.insert(weight.first);
    std::erase_if(entries, [&](const auto& entry) { return !given.contains(entry.name); });
  }
  const Assignment assignment(entries, weights);
  assignment.require_complete("a tensor", "The weights belong to another network.");
  assignment.apply();
  set_modes(*model.network, modes);
  if (!optimizer.is_null()) {
    model.optimizer = within("optimizer", [&] {
      return optimizer_types().create(optimizer, parameters_named(*model.network, optimized));
    });
  }
  if (!schedule.is_null()) {
    if (!model.optimizer) throw OptionError({"schedule"}, "needs an optimizer");
    model.schedule =
        within("schedule", [&] { return schedule_types().create(schedule, *model.optimizer); });
  }
  return model;
}

std::vector<std::shared_ptr<Rule>> create_rules(const Description& rules, Module& network) {
  std::vector<std::shared_ptr<Rule>> created;
  created.reserve(rules.size());
  for (const Description& rule : rules) {
    created.push_back(
        within(std::to_string(created.size()), [&] { return rule_types().create(rule, network); }));
  }
  return created;
}

Description& member_at(Description& network, const std::string& path) {
  Description* place = &network;
  std::istringstream parts(path);
  for (std::string part; std::getline(parts, part, '.');) {
    (*place)["type"] = "Network";
    place = &(*place)["modules"][part];
  }
  return *place;
}

Description compact(const Tensor& values) {
  const Tensor flat = values.flatten();
  const bool uniform = flat.numel() > 0 && flat.eq(flat[0]).all().item<bool>();
  return nested_lists(uniform ? flat[0] : values);
}

Description chain_of(Description stages) {
  if (stages.size() == 1) return stages[0];
  return {{"type", "Sequential"}, {"layers", std::move(stages)}};
}

Description on_vectors(Description stage, const Shape& shape, std::string& inner) {
  inner = shape.size() == 1 ? "" : "1";
  if (shape.size() == 1) return stage;
  return chain_of(Description::array({{{"type", "Flatten"}},
                                      std::move(stage),
                                      {{"type", "Unflatten"}, {"shape", encode(shape)}}}));
}

std::string unexpressed_option(const Description& description, const TypeNames& registry,
                               std::set<std::string> expressed) {
  // These affect only initial weights, gradients or recording; none changes what the module
  // computes.
  expressed.insert({"type", "shape", "dt", "init", "weight", "trace", "surrogate",
                    "surrogate_width", "surrogate_height", "detach_reset"});
  const Description defaults = registry.types().at(description["type"]).options()->describe();
  for (const auto& item : description.items()) {
    if (expressed.contains(item.key())) continue;
    if (defaults.value(item.key(), Description()) != item.value()) return item.key();
  }
  return "";
}

Tensor dense_weights(const Module& connection) {
  const auto& layer = dynamic_cast<const ConnectionLayerImpl&>(connection);
  const auto* sparse = dynamic_cast<const SparseConnection*>(&layer);
  if (sparse == nullptr) return (layer.weight * layer.existing()).cpu().contiguous();
  return torch::zeros({sparse->output_shape()->numel(), sparse->input_shape()->numel()},
                      layer.weight.scalar_type())
      .index_put_(
          {sparse->targets.cpu().to(torch::kInt64), sparse->sources().cpu().to(torch::kInt64)},
          layer.weight.cpu(), /*accumulate=*/true);
}

}  // namespace snn
