#include "snn/learning/quantize.h"

#include <torch/utils.h>

#include "attached_rules.h"
#include "connections/quantization.h"
#include "constraints.h"
#include "dotted.h"
#include "precision.h"

namespace snn {

Quantize::Quantize(torch::nn::Module& network, const Options& given) : options(given) {
  options.validate();
  const auto& chosen = options.connections();
  std::vector<std::string> paths;
  for (const auto& found : spiking_modules(network)) {
    auto* link = found.second->as<ConnectionLayerImpl>();
    if (!link) continue;
    const std::string& path = paths.emplace_back(found.first);
    const auto selects = [&](const std::string& name) { return is_within(path, name); };
    if (chosen.empty() ? !link->frozen() : std::ranges::any_of(chosen, selects))
      rounded_.push_back({path, link});
  }
  for (const std::string& name : chosen) {
    if (std::ranges::any_of(paths, [&](const auto& path) { return is_within(path, name); }))
      continue;
    throw OptionError({"connections"}, concat("'", name, "' holds none", suggest(name, paths)));
  }
  if (rounded_.empty()) throw Error("Quantize finds no connection that learns; name one");
  for (Rounded& weights : rounded_) {
    if (weights.link->part()) Quantize::was_divided(*weights.link);
    for (const Rule* other : rules_of(*weights.link)) {
      if (dynamic_cast<const Quantize*>(other))
        throw Error(weights.link->label(), " is quantised already; give it one Quantize");
    }
  }
  for (Rounded& weights : rounded_) {
    declare(join_path(weights.path, "rest"), weights.rest, Lifetime::progress);
    follow(*weights.link);
    weights.registration = register_weight(*weights.link, [this, &weights] { round(weights); });
    round(weights);
  }
}

Description Quantize::describe() const {
  std::vector<std::string> paths;
  for (const Rounded& weights : rounded_) paths.push_back(weights.path);
  return describe_type(typeid(Quantize), Options(options).connections(paths));
}

void Quantize::round(Rounded& weights) const {
  const Tensor& w = weights.link->weight;
  if (!learning() || weights_are_perturbed || w.numel() == 0) return;
  if (is_16_bit(w))
    throw Error("Quantize needs float32 weights; train without to(", w.dtype(), ")");
  const torch::NoGradGuard no_autograd;
  const OrdinaryTensors guard;
  if (w.stride(0) == 0) w.set_data(w.contiguous());  // a shared weight
  const bool fits = weights.rest.defined() && weights.rest.sizes() == w.sizes();
  const Tensor precise = fits ? w + weights.rest : w;
  const Tensor rounded =
      QuantizedWeights(*weights.link, precise, (1 << (options.bits() - 1)) - 1).rounded;
  weights.rest = precise - rounded;
  w.copy_(rounded);
}

// Local rules change the weights in training mode alone, and leave no sign of it.
void Quantize::was_reset(Module& module) {
  const auto weights = std::ranges::find(rounded_, &module, &Rounded::link);
  const auto rules = rules_of(module);
  const bool plastic = std::ranges::any_of(rules, [this](const Rule* rule) {
    return rule != this && rule->learning() && !rule->fills_gradients();
  });
  if (plastic && module.is_training()) round(*weights);
}

void Quantize::was_divided(Module& module) { module.refuse_division("its weights are quantised"); }

SNN_REGISTER(rule_types(), Quantize, "Quantize",
             "keeps weights on a grid of 8 or fewer bits while other rules train them",
             R"({"bits": 4})");

}  // namespace snn
