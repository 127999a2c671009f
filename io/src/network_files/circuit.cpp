#include "network_files/circuit.h"

#include <torch/types.h>

#include "network_files/blueprint.h"
#include "snn/modules/neuron.h"

namespace snn {

Circuit::Circuit(const Module& original, std::optional<Shape> input_shape, std::string target)
    : network(std::dynamic_pointer_cast<Module>(original.clone(torch::kCPU))),
      format(std::move(target)) {
  original.describe();  // names any member of an unregistered type
  const Graph graph(*network);
  entry = graph.entry("");
  exit = graph.exit("");
  for (const auto& node : graph.nodes) {
    stages.push_back({node.path, node.module, node.module->describe(), {}});
    if (const auto* cells = node.module->as<NeuronImpl>();
        cells && !cells->learned_options().empty()) {
      refuse(stages.back(),
             "it learns its constants; fix them with snn::fold or snn convert --fold");
    }
    if (stages.back().description.contains("short_term"))
      refuse(stages.back(), "it has no short-term plasticity; leave short_term out");
    stages.back().description.erase("learn_delays");  // `delay` holds them, rounded
    for (size_t port = 0; port < node.sources.size(); ++port) {
      if (port == 0) stages.back().sources = node.sources[0];
      if (port > 0 && !node.sources[port].empty()) {
        refuse(stages.back(), concat("it has an input at port '", node.module->ports()[port],
                                     "'; lead all inputs to the first port"));
      }
    }
  }
  for (size_t n = 0; n < stages.size(); ++n) {
    for (const size_t source : stages[n].sources) stages[source].readers.push_back(n);
    const bool takes_input = stages[n].type() == "Input" || stages[n].type().ends_with("Encoder");
    stages[n].is_entry = n == entry || (takes_input && stages[n].sources.empty());
  }
  probe(input_shape);
  load_state_dict(*network, state_dict(original));  // undoes any adaptation in that step
}

void Circuit::probe(const std::optional<Shape>& input_shape) {
  NamedInputs inputs;
  std::vector<std::string> outputs;
  for (size_t n = 0; n < stages.size(); ++n) {
    Stage& stage = stages[n];
    outputs.push_back(stage.path);
    if (!stage.is_entry) continue;
    // Encoders and the like take whatever shape the first sized module after them takes.
    auto shape = n == entry ? input_shape : std::nullopt;
    for (size_t at = n, hops = 0; !shape && hops < stages.size(); ++hops) {
      shape = stages[at].module->input_shape();
      if (stages[at].readers.empty() || stages[at].type().ends_with("2d")) break;
      at = stages[at].readers[0];
    }
    if (!shape)
      refuse(stage, "the shape of its input is unknown; give input_shape, or start with an Input");
    stage.input = *shape;
    inputs.emplace_back(stage.path,
                        torch::zeros(shape->after({1, 1}), network->placement().options()));
  }
  network->eval();
  network->reset_state();
  const NamedOutputs results = network->run(inputs, outputs);
  for (Stage& stage : stages) stage.output = Shape(results[stage.path].sizes().slice(2));
  for (Stage& stage : stages) {
    if (!stage.sources.empty()) stage.input = stages[stage.sources[0]].output;
  }
}

void Circuit::refuse(const Stage& stage, const std::string& reason) const {
  throw Error(format, " cannot express layer '", stage.path, "' (", stage.type(), "): ", reason);
}

void Circuit::allow_only(const Stage& stage, std::set<std::string> options) const {
  const auto option = unexpressed_option(stage.description, module_types(), std::move(options));
  if (!option.empty())
    refuse(stage,
           "it has nothing like the option '" + option + "'; leave that out, and train again");
}

}  // namespace snn
