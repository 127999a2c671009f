#include "snn/modules/fold.h"

#include <torch/types.h>

#include "graph.h"
#include "snn/modules/parametric.h"
#include "snn/modules/pooling.h"
#include "snn/modules/residual.h"
#include "tensor_memory.h"

namespace snn {
namespace {

// A module of that description, with all the state that it has in common with `old`.
std::shared_ptr<Module> rebuilt(const Description& description, const Module& old) {
  auto made = module_types().create(description);
  made->to(old.placement().device, old.placement().dtype);
  set_exact(*made, old.exact());
  const auto theirs = state_entries(old);
  for (const StateEntry& entry : state_entries(*made)) {
    const auto same = std::ranges::find(theirs, entry.name, &StateEntry::name);
    if (same != theirs.end()) entry.set(same->get());
  }
  if (old.frozen()) freeze(*made);
  return made;
}

std::shared_ptr<Module> with_fixed_options(const NeuronImpl& neuron) {
  const auto learned = neuron.learned_options();
  if (learned.empty()) return nullptr;
  Description description = neuron.describe();
  description.erase("learn");
  for (const auto& [option, values] : learned) description[option] = encode(values);
  if (neuron.as<PLIFImpl>()) {  // it would learn its tau again
    description.erase("tau");
    description.update({{"type", "LIF"},
                        {"form", "exponential"},
                        {"decay", encode(Values(1 - 1 / learned.at("tau").tensor()))}});
  }
  return rebuilt(description, neuron);
}

Tensor factors_of(const BatchNormImpl& norm) {
  return widened(norm.weight) / (norm.running_var + norm.options.eps()).sqrt();
}

// The node of the norm that alone reads the connection `node`, if that can take it in.
std::optional<size_t> norm_after(const Graph& graph,
                                 const std::vector<std::vector<size_t>>& readers, size_t node) {
  const auto& link = dynamic_cast<const ConnectionLayerImpl&>(*graph.nodes[node].module);
  if (!registered_name(typeid(link))) return std::nullopt;
  const Description options = link.describe();
  if (!options.contains("bias") || link.weight.dim() < 2 || options.value("subtract_trace", false))
    return std::nullopt;
  for (bool pooled = false; readers[node].size() == 1 && node != graph.exit(""); pooled = true) {
    node = readers[node][0];
    const Graph::Node& next = graph.nodes[node];
    if (next.sources[0].size() != 1 || node == graph.entry("")) break;
    if (const auto* norm = next.module->as<BatchNormImpl>()) {
      // A negative factor would turn the maximum into a minimum.
      if (norm->adapting() || (pooled && factors_of(*norm).lt(0).any().item<bool>())) break;
      return norm->weight.numel() == link.weight.size(0) ? std::optional(node) : std::nullopt;
    }
    if (!next.module->as<MaxPool2dImpl>()) break;
  }
  return std::nullopt;
}

std::shared_ptr<Module> with_fixed_synapses(const ConnectionLayerImpl& link,
                                            const BatchNormImpl* norm) {
  if (!norm && !link.named_parameters(false).contains("learned_delay")) return nullptr;
  Description description = link.describe();
  description.erase("learn_delays");
  if (norm) description["bias"] = true;
  auto made = rebuilt(description, link);
  if (!norm) return made;
  const auto& folded = dynamic_cast<const ConnectionLayerImpl&>(*made);
  const Tensor factors = factors_of(*norm);
  folded.weight.movedim(0, -1).mul_(factors);
  const Tensor offset = link.bias.defined() ? link.bias - norm->running_mean : -norm->running_mean;
  folded.bias.copy_(factors * offset + norm->bias);
  return made;
}

}  // namespace

std::shared_ptr<Module> fold(const Module& network) {
  const OrdinaryTensors guard;
  auto copy = std::dynamic_pointer_cast<Module>(network.clone());
  copy->reset_state();
  const Graph graph(*copy);
  const auto readers = graph.readers();
  std::map<std::string, std::shared_ptr<Module>> replacements;
  for (size_t n = 0; n < graph.nodes.size(); ++n) {
    const Graph::Node& node = graph.nodes[n];
    if (const auto* neuron = node.module->as<NeuronImpl>()) {
      replacements[node.path] = with_fixed_options(*neuron);
    } else if (const auto* link = node.module->as<ConnectionLayerImpl>()) {
      const auto norm = norm_after(graph, readers, n);
      replacements[node.path] = with_fixed_synapses(
          *link, norm ? graph.nodes[*norm].module->as<BatchNormImpl>() : nullptr);
      if (norm) replacements[graph.nodes[*norm].path] = Identity().ptr();
    }
  }
  for (const auto& [path, module] : replacements) {
    if (module && path.empty()) copy = module;
    if (!module || path.empty()) continue;
    const size_t dot = path.rfind('.');
    find_module(*copy, dot == std::string::npos ? "" : path.substr(0, dot))
        .replace_module(path.substr(dot + 1), module);
  }
  copy->eval();
  return copy;
}

}  // namespace snn
