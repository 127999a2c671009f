#include "nir/nir_conventions.h"

#include <torch/types.h>

#include <set>

namespace snn::nir {
namespace {

bool is_integrator(const Node& node) { return node.type == "I" || node.type == "IF"; }
bool is_neuron(const Node& node) { return node.type.ends_with('I') || node.type.ends_with('F'); }

/// NaN for a field that is missing, which the node's translation then reports.
Tensor numbers_in(const Node& node, const char* name) {
  const Value* field = node.fields.find(name);
  const bool usable = field != nullptr && field->is_tensor() && field->tensor().numel() > 0;
  return usable ? field->tensor() : torch::full({}, NAN, torch::kDouble);
}

/// The value of a field that all neurons share, or else NaN.
double shared_value(const Node& node, const char* name) {
  const Tensor values = numbers_in(node, name);
  return values.min().equal(values.max()) ? values.min().item<double>() : NAN;
}

bool was_float32(const Tensor& values) {
  return values.to(torch::kFloat).to(torch::kDouble).equal(values);
}

/// The dt that SpikingJelly's exporter put into r: 0 if it is not in there, and NaN for a neuron
/// that this exporter cannot have written.
double spikingjelly_dt(const Node& node) {
  const double r = shared_value(node, "r");
  if (std::isnan(shared_value(node, "v_threshold") + shared_value(node, "v_reset"))) return NAN;
  if (node.type == "IF") return r > 1 ? 1 / r : NAN;
  const double tau = shared_value(node, node.type == "LIF" ? "tau" : "tau_mem");
  if (!(tau > 0 && r >= 1) || was_float32(torch::full({}, tau, torch::kDouble))) return NAN;
  return r == 1 && node.type == "LIF" ? 0 : tau / r;
}

/// The same for a graph, whose neurons must agree.
double spikingjelly_dt(const FlatGraph& graph) {
  double dt = 0;
  for (const Node& node : graph.nodes) {
    const double own = is_neuron(node) ? spikingjelly_dt(node) : 0;
    if (own == 0) continue;
    if (std::isnan(own) || (dt > 0 && std::abs(own / dt - 1) > 1e-6)) return NAN;
    if (dt == 0) dt = own;
  }
  return dt;
}

/// It traces with torch.fx, which never names a node "input", and writes float32 weights.
bool is_from_spikingjelly(const FlatGraph& graph) {
  const auto fits = [](const Node& node) {
    if (node.type == "Input") return node.name != "input";
    return node.fields.find("weight") == nullptr || was_float32(numbers_in(node, "weight"));
  };
  return std::ranges::all_of(graph.nodes, fits) && !std::isnan(spikingjelly_dt(graph));
}

/// It writes r = 1, and time constants in steps, which as seconds would be absurd. Norse writes the
/// same IF nodes, but they do not subtract.
bool is_from_sinabs(const FlatGraph& graph, const NirOptions& given) {
  return std::ranges::all_of(graph.nodes, [&](const Node& node) {
    if (!is_neuron(node)) return true;
    if (shared_value(node, "r") != 1) return false;
    if (node.type != "IF") return !given.dt() && numbers_in(node, "tau").ge(1).all().item<bool>();
    return given.reset() == "subtract" || std::ranges::any_of(graph.nodes, [](const Node& other) {
             return other.type == "LIF" || other.type == "LI";
           });
  });
}

/// snnTorch's files are not recognised, since they do not tell its resets apart.
std::optional<std::string> likely_tool(const FlatGraph& graph, const NirOptions& given) {
  if (std::ranges::none_of(graph.nodes, is_neuron)) return std::nullopt;
  if (is_from_spikingjelly(graph) && given.reset().value_or("value") == "value")
    return "spikingjelly";
  if (is_from_sinabs(graph, given) && given.reset() != "subtract_next") return "sinabs";
  return std::nullopt;
}

void take_record(NirOptions& options, const Value& metadata) {
  const auto text = [&](const char* key) {
    const Value* value = metadata.find(key);
    return value != nullptr ? std::optional(value->as<std::string>()) : std::nullopt;
  };
  if (!options.reset()) options.reset(text("snn_reset"));
  if (!options.integrator()) options.integrator(text("snn_integrator"));
  const Value* dt = metadata.find("snn_dt");
  if (dt == nullptr) return;
  if (!options.dt()) options.dt(dt->tensor().item<double>());
  // These two are recorded only where they hold.
  if (!options.inclusive()) options.inclusive(text("snn_inclusive") == "true");
  if (!options.multi_spike()) options.multi_spike(text("snn_multi_spike") == "true");
  options.tool(unset);
}

double usual_dt(const FlatGraph& graph, const std::string& tool) {
  if (tool == "norse") return 1e-3;
  const double written = tool == "spikingjelly" ? spikingjelly_dt(graph) : 0;
  return written > 0 ? written : kDefaultDt;
}

std::optional<std::string> usual_integrator(const FlatGraph& graph, const NirOptions& options) {
  if (options.tool()) return options.tool() == "spikingjelly" ? "euler" : "per_step";
  std::set<std::string> likely;
  for (const Node& node : graph.nodes) {
    if (is_integrator(node)) likely.insert(likely_integrator(numbers_in(node, "r"), *options.dt()));
  }
  return likely.size() == 1 ? std::optional(*likely.begin()) : std::nullopt;
}

}  // namespace

const char* likely_integrator(const Tensor& r, double dt) {
  return dt * r.abs().max().item<double>() < 0.01 ? "per_step" : "euler";
}

Conventions::Conventions(const FlatGraph& graph, NirOptions given) : options(std::move(given)) {
  take_record(options, graph.metadata);
  options.validate();
  const Description known = options.describe();
  if (!options.tool() && graph.metadata.find("snn_dt") == nullptr)
    options.tool(likely_tool(graph, options));

  const std::string tool = options.tool().value_or("");
  if (!options.dt()) options.dt(usual_dt(graph, tool));
  if (!options.reset())
    options.reset(tool == "sinabs" ? "subtract" : tool == "snntorch" ? "subtract_next" : "value");
  if (!options.integrator()) options.integrator(usual_integrator(graph, options));
  if (!options.multi_spike()) options.multi_spike(tool == "sinabs" && options.inclusive() != false);
  if (!options.inclusive())
    options.inclusive(*options.multi_spike() || tool == "sinabs" || tool == "spikingjelly");
  if (*options.multi_spike() && (!*options.inclusive() || options.reset() == "subtract_next")) {
    throw OptionError({"multi_spike"},
                      "goes only with inclusive, and the reset subtract or value; set it to false");
  }

  if (options.tool()) relevant_.emplace_back("tool");
  relevant_.emplace_back("dt");
  if (std::ranges::any_of(graph.nodes, is_integrator)) relevant_.emplace_back("integrator");
  if (std::ranges::any_of(graph.nodes, [](const Node& node) { return node.type.ends_with('F'); }))
    relevant_.insert(relevant_.end(), {"reset", "inclusive", "multi_spike"});
  std::ranges::copy_if(relevant_, std::back_inserter(assumed_), [&](const std::string& key) {
    return known.value(key, Description()).is_null();
  });
}

Description Conventions::describe() const {
  const Description all = options.describe();
  Description result;
  for (const std::string& key : relevant_) result[key] = all.value(key, Description("by node"));
  result["assumed"] = assumed_;
  return result;
}

std::string Conventions::assumptions() const {
  const Description all = describe();
  std::vector<std::string> items;
  items.reserve(assumed_.size());
  for (const std::string& key : assumed_) {
    const Description& value = all[key];
    items.push_back(concat(key, " = ",
                           value.is_string()   ? value.get<std::string>()
                           : value.is_number() ? concat(value.get<double>(), " s")
                                               : value.dump()));
  }
  return c10::Join(", ", items);
}

}  // namespace snn::nir
