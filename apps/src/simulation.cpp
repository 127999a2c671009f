#include "simulation.h"

#include "experiment.h"
#include "network_files/network_document.h"

namespace snn::app {
namespace {

struct SimulationOptions : Options<SimulationOptions> {
  Option<int64_t> seed{this, "seed", 0, "of the wiring and the noise", at_least(0)};
  Option<Description> network{this, "network", required, "a module"};
  Option<std::vector<Description>> rules{this, "rules", std::vector<Description>(), "local rules"};
  Optional<int64_t> steps{this, "steps", unset, "how long it runs without --steps", at_least(1)};
};

// Rules that need a loss have none here.
void keep_local_rules(Model& model) {
  std::erase_if(model.rules, [](const auto& rule) { return rule->fills_gradients(); });
  model.schedule = nullptr;
  model.optimizer = nullptr;
}

Simulation from_config(const Config& config, const std::shared_ptr<Communicator>& ranks,
                       const Distribution& distribution) {
  const auto options = config.read([&](Description tree) {
    // A training config may be simulated too.
    const ExperimentOptions training;
    for (const AnyOption* option : training.list()) {
      const std::string_view key = option->name();
      if (key != "seed" && key != "network" && key != "rules") tree.erase(option->name());
    }
    return SimulationOptions::from(tree);
  });
  torch::manual_seed(options.seed());
  Model model{config.read("network", [&](const Description& network) {
    return create_distributed(network, ranks, distribution);
  })};
  model.rules = config.read("rules", [&](const Description& /*list*/) {
    return create_rules(options.rules(), *model.network);
  });
  keep_local_rules(model);
  return {model, options.steps()};
}

}  // namespace

Simulation open_simulation(const std::string& name, const Common& common,
                           const std::shared_ptr<Communicator>& ranks,
                           const Distribution& distribution) {
  if (!std::filesystem::exists(name) || !is_model_file(name)) {
    return from_config(common.load_config(name), ranks, distribution);
  }
  if (!common.assignments.empty() && !name.ends_with(".nir"))
    throw Error("--set changes a config, and ", name, " is a saved network");
  Model whole = load_model(name, common.nir_options());
  keep_local_rules(whole);
  set_exact(*whole.network);
  if (ranks->size() == 1) return {whole};
  Model own{create_distributed(whole.network->describe(), ranks, distribution)};
  for (const auto& rule : whole.rules) {
    own.rules.push_back(rule_types().create(rule->describe_within(*whole.network), *own.network));
  }
  own.checkpoint().restore(whole.checkpoint().contents(), name);
  return {own};
}

}  // namespace snn::app
