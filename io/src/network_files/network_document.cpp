#include "network_files/network_document.h"

#include <torch/types.h>

#include "checkpoint/descriptions.h"
#include "dotted.h"
#include "snn/core/network.h"
#include "snn/modules/norm.h"
#include "tensors/assignment.h"
#include "tensors/tensor_value.h"

namespace snn {
namespace {

constexpr const char* kNetworkFormat = "snn network";
constexpr int64_t kNetworkVersion = 1;
constexpr std::string_view kArrayMark = "array:";

struct NetworkDocument : Options<NetworkDocument> {
  Option<std::string> format{this, "format", required, "what kind of file it is"};
  Option<int64_t> version{this, "version", required, "of the format"};
  Option<Description> network{this, "network", required, "the modules"};
  Option<std::vector<Description>> rules{this, "rules", std::vector<Description>(), "the learners"};
  Option<Description> optimizer{this, "optimizer", nullptr, "of the gradients"};
  Option<Description> optimized{this, "optimized", nullptr, "its parameters; else all"};
  Option<Description> schedule{this, "schedule", nullptr, "of its learning rate"};
  Option<std::string> dtype{this, "dtype", "float32", "of the arithmetic"};
  Option<Description> modes{this, "modes", Description::object(), "modules that are not training"};
  Option<std::vector<std::string>> adapting{this, "adapting", std::vector<std::string>(),
                                            "norms that adapt"};
  Option<std::vector<int64_t>> rules_off{this, "rules_off", std::vector<int64_t>(),
                                         "positions of the rules that are not learning",
                                         at_least(0)};
  Option<Description> random{this, "random", Description::object(),
                             "each module's stream and next sample"};
  Optional<std::string> arrays{this, "arrays", unset, "file of the per-neuron options"};
  Option<Description> weights{this, "weights", nullptr, "their file, or their values by name"};
};

/// Moves every array of real numbers to `arrays`, and leaves its name there in its place.
void extract_arrays(Description& tree, const std::string& path, Value::Dict& arrays) {
  if (const auto array = numeric_array(tree); array && array->is_floating_point()) {
    arrays.emplace_back(path, *array);
    tree = std::string(kArrayMark) + path;
  } else if (tree.is_structured()) {
    for (const auto& item : tree.items()) {
      extract_arrays(item.value(), join_path(path, item.key()), arrays);
    }
  }
}

void insert_arrays(Description& tree, const Value& arrays) {
  if (tree.is_string() && tree.get_ref<std::string&>().starts_with(kArrayMark)) {
    tree = to_description(arrays.at(tree.get<std::string>().substr(kArrayMark.size())));
  } else if (tree.is_structured()) {
    for (auto& child : tree) insert_arrays(child, arrays);
  }
}

Description registered(Description description, const char* role) {
  if (!description.is_null()) return description;
  throw Error("the ", role, " is of no registered type, so no file can describe it; register it, ",
              "or use save_checkpoint");
}

Value::Dict inline_weights(const Description& weights) {
  Value::Dict tensors;
  for (const auto& item : weights.items()) {
    Values values;
    within("weights", [&] { within(item.key(), [&] { decode(item.value(), values); }); });
    tensors.emplace_back(item.key(), values.tensor());
  }
  return tensors;
}

void set_streams(Module& network, const Description& streams) {
  for (const auto& entry : state_entries(network)) {
    if (entry.name != "clock" && !entry.name.ends_with(".clock")) continue;
    const std::string path = entry.name.substr(0, std::max<size_t>(entry.name.size(), 6) - 6);
    if (!streams.contains(path)) continue;
    const auto numbers = streams[path].get<std::array<int64_t, 2>>();
    entry.set(torch::tensor({numbers[0], numbers[1], int64_t{0}, int64_t{0}}));
  }
}

}  // namespace

bool is_network_document(const Description& document) {
  return document.is_object() && document.value("format", Description()) == kNetworkFormat;
}

SavedNetwork to_document(const Model& model, const std::string& weights,
                         const std::string& folder) {
  Module& network = *model.network;
  SavedNetwork saved;
  Description& document = saved.document = {{"format", kNetworkFormat},
                                            {"version", kNetworkVersion},
                                            {"network", registered(network.describe(), "network")}};
  for (size_t k = 0; k < model.rules.size(); ++k) {
    document["rules"].push_back(registered(model.rules[k]->describe_within(network), "rule"));
    if (!model.rules[k]->learning()) document["rules_off"].push_back(k);
  }
  if (model.optimizer) {
    document["optimizer"] = registered(model.optimizer->describe(), "optimizer");
    if (!model.schedule && document["optimizer"].contains("lr"))
      document["optimizer"]["lr"] = model.optimizer->lr();
    document["optimized"] = parameter_names(network, *model.optimizer);
  }
  if (model.schedule) document["schedule"] = registered(model.schedule->describe(), "schedule");
  document["dtype"] = dtype_name(network.placement().dtype);
  if (const Modes modes = modes_of(network);
      std::ranges::any_of(modes, [](const auto& mode) { return mode.second != "train"; })) {
    document["modes"] = modes;
  }
  for (const auto& [path, module] : spiking_modules(network)) {
    const Clock& clock = module->clock();
    document["random"][path] = {clock.stream, clock.sample + clock.batch};
    const auto* norm = module->as<BatchNormImpl>();
    if (norm && norm->adapting()) document["adapting"].push_back(path);
  }
  if (weights == "combined") {
    document["weights"] = Description::object();
    for (const auto& entry : weight_entries(network)) {
      document["weights"][entry.name] = nested_lists(entry.get());
    }
  } else if (weights == "separate") {
    Value::Dict arrays;
    extract_arrays(document["network"], "", arrays);
    saved.files = {{folder + "/" + kArraysFile, std::move(arrays)},
                   {folder + "/" + kWeightsFile, entry_values(weight_entries(network))}};
    document["arrays"] = saved.files[0].first;
    document["weights"] = saved.files[1].first;
  }
  return saved;
}

Model from_document(const Description& document, const SideFiles& files, bool load_weights) {
  if (document.value("version", Description()) > kNetworkVersion) {
    throw FileError("the file has format version ", document["version"],
                    ", and this release reads up to ", kNetworkVersion, "; upgrade snn");
  }
  const auto given = NetworkDocument::from(document);
  Blueprint blueprint{given.network(), given.rules(), given.optimizer(), given.schedule(),
                      given.optimized()};
  blueprint.modes = given.modes().get<Modes>();
  blueprint.dtype = dtype_named(given.dtype());
  if (given.arrays()) insert_arrays(blueprint.network, files(*given.arrays()));
  for (Description* options : {&blueprint.network, &blueprint.optimizer}) {
    *options = with_finite_numbers(std::move(*options));
  }
  for (Description& rule : blueprint.rules) rule = with_finite_numbers(std::move(rule));
  if (load_weights) {
    const Description& weights = given.weights();
    if (weights.is_null()) throw FileError(kNoWeights);
    blueprint.weights = weights.is_string() ? files(weights).tensors() : inline_weights(weights);
    blueprint.complete = true;
  }
  Model model = blueprint.build();
  set_streams(*model.network, given.random());
  for (const std::string& path : given.adapting()) adapt_norms(find_module(*model.network, path));
  for (const int64_t k : given.rules_off()) {
    if (k >= std::ssize(model.rules))
      throw OptionError({"rules_off"}, concat("there is no rule ", k));
    model.rules[k]->set_learning(false);
  }
  return model;
}

}  // namespace snn
