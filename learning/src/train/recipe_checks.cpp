#include "recipe_checks.h"

#include <unordered_set>

#include "snn/learning/node_perturbation.h"
#include "snn/learning/prototypes.h"
#include "snn/learning/replay.h"
#include "snn/learning/reward.h"

namespace snn {
namespace {

// A local rule's rates are usually tuned online, where every sample's update counts in full.
void check_reduction(const LocalRule& rule, const std::string& name, int64_t batch, int ranks) {
  if (batch == 1) return;
  if (rule.settings().mean) {
    warn_once(concat(name, " averages its updates over batches of ", batch, ", so it learns ",
                     batch,
                     " times less from a sample than at batch 1; unless its rates allow for that, ",
                     "set its reduction to 'sum'"));
  } else if (ranks > 1) {
    warn_once(concat(name, " sums its updates, but ", ranks, " ranks average theirs; to learn as ",
                     "one process does, multiply its rates by ", ranks));
  }
}

void check_classes(const LocalRule& rule, const std::string& name, int64_t classes) {
  const auto shape = rule.synapses().post->output_shape();
  const int64_t neurons = shape.value_or(rule.synapses().connection->target_shape()).numel();
  if (!registered_name(typeid(rule))) return;
  const Description options = rule.describe();
  if (!options.contains("neurons_per_class") || options["neurons_per_class"] == neurons / classes)
    return;
  warn_once(concat(name, " teaches groups of ", options["neurons_per_class"], " neurons, but ",
                   neurons, " neurons make ", classes, " classes of ", neurons / classes,
                   "; set its neurons_per_class to that"));
}

void check_optimized(const Module& network, const Optimizer& optimizer) {
  std::unordered_set<const void*> optimized;
  for (const Tensor& parameter : optimizer.parameters())
    optimized.insert(parameter.unsafeGetTensorImpl());
  for (const auto& item : network.named_parameters()) {
    if (!item.value().grad().defined() || optimized.contains(item.value().unsafeGetTensorImpl()))
      continue;
    warn_once(concat("'", item.key(),
                     "' gets a gradient, but the optimizer does not have it; build ",
                     "that once the network is complete or, if this is meant, freeze the module"));
  }
}

template <class Type>
bool is_a(const std::shared_ptr<Rule>& rule) {
  return dynamic_cast<const Type*>(rule.get()) != nullptr;
}

// Ranks average weights and gradients, but not what a rule itself has gathered from their samples.
bool gathers_statistics(const std::shared_ptr<Rule>& rule) {
  const auto* rstdp = dynamic_cast<const RSTDP*>(rule.get());
  return is_a<NodePerturbation>(rule) || is_a<Prototypes>(rule) || is_a<Replay>(rule) ||
         (rstdp && rstdp->options.baseline_tau());
}

}  // namespace

void check_rules_agree(const Recipe& recipe, const TrainerOptions& options) {
  const auto& rules = recipe.rules;
  const auto gathering = std::ranges::find_if(rules, gathers_statistics);
  if (recipe.ranks->size() > 1 && gathering != rules.end()) {
    throw Error((*gathering)->describe().value("type", "a rule"),
                " keeps a memory of its samples, ",
                "which processes cannot share; train in one process");
  }
  const auto memories = std::ranges::count_if(rules, is_a<Replay>);
  if (memories > 1) throw Error("the rules have more than one Replay; keep one");
  if (std::ranges::none_of(rules, is_a<Prototypes>)) return;
  if (memories > 0) {
    throw Error("Prototypes forgets nothing, and would count replayed examples again; leave out ",
                "the Replay");
  }
  if (options.readout() != "direct")
    throw Error("Prototypes gives each class one output; use the readout 'direct'");
  if (options.epochs() > 1) {
    warn_once(
        "Prototypes counts each epoch's samples as further examples, which hurts the classes "
        "that have few; train for one epoch");
  }
}

void check_recipe(const Module& network, const Recipe& recipe, const TrainerOptions& options,
                  int64_t batch) {
  if (recipe.optimizer) check_optimized(network, *recipe.optimizer);
  for (const auto& rule : recipe.rules) {
    const auto* local = dynamic_cast<const LocalRule*>(rule.get());
    if (!local || !local->learning()) continue;
    const std::string name = "the local rule of " + local->synapses().connection->label();
    check_reduction(*local, name, batch, recipe.ranks->size());
    if (options.readout() == "groups") check_classes(*local, name, *options.classes());
  }
}

std::vector<double> weight_norms(const Module& network) {
  std::vector<double> norms;
  for (const Tensor& parameter : network.parameters()) {
    norms.push_back(
        at::linalg_vector_norm(parameter, 2, std::nullopt, false, at::kDouble).item<double>());
  }
  return norms;
}

}  // namespace snn
