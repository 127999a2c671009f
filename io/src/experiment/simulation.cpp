// Builds the model of a simulation, on one process or partitioned among several.

#include "snn/io/simulation.h"

#include <torch/utils.h>

#include "experiment/downscaling.h"
#include "experiment/experiment_options.h"
#include "experiment/simulation_run.h"
#include "internals.h"
#include "late_wiring.h"
#include "network_files/blueprint.h"
#include "snn/core/distributed.h"

namespace snn {
namespace {

struct SimulationOptions : Options<SimulationOptions> {
  Option<int64_t> seed{this, "seed", 0, "seed of the connectivity and the noise", at_least(0)};
  Option<Description> network{this, "network", required, "a module"};
  Option<std::vector<Description>> rules{this, "rules", std::vector<Description>(), "local rules"};
  Optional<int64_t> steps{this, "steps", unset, "steps to run, unless --steps is given",
                          at_least(1)};
  Option<int64_t> warmup{this, "warmup", 0,
                         "first steps that the figures leave out, unless --warmup is given",
                         at_least(0)};
  Option<double> scale{this, "scale", 1, "factor on the neurons, and on the inputs of each",
                       above(0)};
  Option<Description> full_scale_rates_hz{
      this, "full_scale_rates_hz", Description::object(),
      "for another scale: the rate of each population at scale 1"};
};

// A training config may be simulated too; its other keys are ignored.
SimulationOptions simulation_options(Description tree) {
  const ExperimentOptions training;
  for (const AnyOption* option : training.list()) {
    const std::string_view key = option->name();
    if (key != "seed" && key != "network" && key != "rules") tree.erase(option->name());
  }
  return SimulationOptions::from(tree);
}

void check_options(const SimulationRunOptions& options) {
  options.validate();
  if (!options.output().empty() && std::filesystem::path(options.output()).extension() != ".npy") {
    throw Error("--output must end in .npy");
  }
}

Distribution distribution_of(const SimulationRunOptions& options) {
  return options.distribution() == "block" ? by_block : round_robin;
}

// A simulation has no loss. A gradient rule that the caller still holds stays attached, so it is
// switched off while this object lives; otherwise BPTT's tape would grow with every step.
class WithoutGradientRules {
 public:
  explicit WithoutGradientRules(Model& model) {
    for (const auto& rule : model.rules) {
      if (!rule->fills_gradients() || !rule->learning()) continue;
      rule->set_learning(false);
      paused_.push_back(rule);
    }
    std::erase_if(model.rules, [](const auto& rule) { return rule->fills_gradients(); });
    model.schedule = nullptr;
    model.optimizer = nullptr;
  }
  WithoutGradientRules(const WithoutGradientRules&) = delete;
  WithoutGradientRules& operator=(const WithoutGradientRules&) = delete;
  ~WithoutGradientRules() {
    for (const auto& paused : paused_) {
      if (const auto rule = paused.lock()) rule->set_learning(true);
    }
  }

 private:
  std::vector<std::weak_ptr<Rule>> paused_;
};

Description scaled_network(const Config& config, const SimulationOptions& given) {
  config.read("rules", [&](const Description& /*list*/) {
    if (given.scale() != 1 && !given.rules().empty())
      throw OptionError({}, "their rates and bounds cannot be scaled; leave scale at 1");
  });
  return config.read("network", [&](const Description& network) {
    return downscaled(network, given.scale(), given.full_scale_rates_hz());
  });
}

// Whether only the library's own code will see the network's synapses, and none before they run.
bool keeps_to_itself(Module& network, const std::vector<Description>& rules) {
  const auto plain_rule = [](const Description& rule) {
    return Internals::is_built_in(rule_types(), rule) && !rule.contains("plastic");
  };
  const auto plain_module = [](const auto& member) {
    const Module& module = *member.second;
    const auto type = registered_name(typeid(module));
    return type && Internals::is_built_in(module_types(), {{"type", *type}});
  };
  return std::ranges::all_of(rules, plain_rule) &&
         std::ranges::all_of(spiking_modules(network), plain_module);
}

Model partitioned_copy(const Model& whole, const std::string& name,
                       const SimulationRunOptions& options, const RunContext& context) {
  Model own{create_distributed(whole.network->describe(), context.ranks, distribution_of(options))};
  for (const auto& rule : whole.rules) {
    own.rules.push_back(rule_types().create(rule->describe_within(*whole.network), *own.network));
  }
  own.checkpoint().restore(whole.checkpoint().contents(), name);
  return own;
}

}  // namespace

Description simulated_network(const Config& config) {
  return scaled_network(config, config.read(simulation_options));
}

Description simulate(const Config& config, const SimulationRunOptions& options,
                     const RunContext& context) {
  const torch::NoGradGuard no_autograd;
  check_options(options);
  const SimulationOptions given = config.read(simulation_options);
  torch::manual_seed(given.seed());
  const Description network = scaled_network(config, given);
  Model model{config.read("network", [&](const Description& /*unscaled*/) {
    return create_unwired(network, context.ranks, distribution_of(options));
  })};
  const auto wire = [&config, whole = model.network] {
    config.read("network", [&](const Description& /*unscaled*/) { finish_wiring(*whole); });
  };
  if (keeps_to_itself(*model.network, given.rules())) {
    for_each_spiking(*model.network, Internals::seal);
  } else {
    context.ranks->together(wire);
  }
  model.rules = config.read("rules", [&](const Description& /*list*/) {
    return create_rules(given.rules(), *model.network);
  });
  const WithoutGradientRules local_only(model);
  return SimulationRun(model,
                       {config.source().stem(), given.seed(), given.steps(), given.warmup(), wire},
                       options, context)
      .execute();
}

Description simulate(Model model, const std::string& name, const SimulationRunOptions& options,
                     const RunContext& context) {
  const torch::NoGradGuard no_autograd;
  check_options(options);
  if (!model.network) throw Error("the model to simulate has no network");
  const WithoutGradientRules local_only(model);
  set_exact(*model.network);
  if (context.ranks->size() > 1 && !communicator_of(*model.network)) {
    model = partitioned_copy(model, name, options, context);
  }
  SimulationRun run(model, {name}, options, context);
  Description result = run.execute();
  if (context.ranks->size() == 1) run.undo_report();
  return result;
}

}  // namespace snn
