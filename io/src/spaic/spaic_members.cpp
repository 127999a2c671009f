#include "spaic/spaic_members.h"

#include <torch/types.h>

#include "checkpoint/descriptions.h"
#include "files/array.h"
#include "files/text.h"
#include "spaic/spaic_tables.h"

namespace snn::spaic {
namespace {

Description group_parameters(const Description& body, const Context& context) {
  Description given = field(body, "parameters", Description::object());
  given.update(field(body, "neuron_parameters", Description::object()));
  for (auto& value : given) {
    if (value.is_string()) value = to_description(context.arrays.at(value.get<std::string>()));
  }
  for (const char* bookkeeping : {"dt", "neuron_num"}) given.erase(bookkeeping);
  return given;
}

}  // namespace

std::optional<Tensor> Context::variable(const std::string& member, const std::string& name) const {
  const auto found = variables.find({member, name});
  return found == variables.end() ? std::nullopt : std::optional(found->second.tensor());
}

Description field(const Description& body, const std::string& key, Description fallback) {
  return body.contains(key) && !body[key].is_null() ? body[key] : std::move(fallback);
}

Description typed(const char* type, const Description& options) {
  Description module = {{"type", type}};
  module.update(options);
  return module;
}

Shape shape_of(const Description& body) {
  Shape shape;
  within("shape", [&] { decode(field(body, "shape", field(body, "num")), shape); });
  if (shape.empty() || count_elements({shape.begin(), shape.end()}) == 0)
    throw FileError("it has no neurons");
  return shape;
}

void expect_options(const Description& options, const std::vector<std::string>& known) {
  for (const auto& item : options.items()) {
    if (item.value().is_null() || std::ranges::count(known, item.key()) > 0) continue;
    throw FileError("unsupported option '", item.key(), "'",
                    known.empty() ? "" : suggest(item.key(), known));
  }
}

Part read_group(const Description& body, const std::string& path, const Context& context) {
  const Kind& kind = find_kind(neuron_kinds(), field(body, "model_name", "clif"), "neuron model");
  Description given = group_parameters(body, context);
  if (context.legacy && kind.names[0] == "lif" && !given.contains("tau_m")) given["tau_m"] = 20.0;
  if (const auto learned = context.variable(path, "{Vth}"); learned && context.legacy) {
    given["v_th"] = compact(*learned);
  }
  // SPAIC accepts this for every model, and all but two reset to a fixed value.
  if (!kind.names[0].starts_with("lifstdp")) given.erase("v_reset");

  const Shape shape = shape_of(body);
  Part part{to_ours(kind, given, context.dt)};
  part.module["shape"] = encode(shape);
  std::vector<std::string> tags;
  decode(field(body, "type", Description::array()), tags);
  std::erase(tags, "nontype");
  if (!tags.empty()) part.module["tags"] = tags;

  for (const auto& [ours, theirs] : neuron_tensors()) {
    const auto saved = context.load_weights ? context.variable(path, theirs) : std::nullopt;
    if (!saved) continue;
    if (ours == "v0") {
      part.weights.emplace_back(ours, saved->numel() == 1 ? saved->reshape({}) : saved->flatten());
    } else if (part.module.value("adaptation", Description(1)) != 0) {
      part.weights.emplace_back(ours, saved->reshape(shape.after({-1})).mean(0));
    }
  }
  return part;
}

Part read_encoder(const Description& body, const Context& context) {
  const std::string method = lower_case(field(body, "coding_method", "null").get<std::string>());
  const Description options = field(body, "coding_param", Description::object());
  Description stages = Description::array({typed("Input", {{"shape", encode(shape_of(body))}})});
  const auto only = [&](const char* key) -> double {
    expect_options(options, {key});
    return field(options, key, 1.0);
  };
  if (method == "poisson") {
    stages.push_back(typed("PoissonEncoder", {{"gain", only("unit_conversion") * context.dt}}));
  } else if (method == "bernoulli") {
    stages.push_back(typed("Rescale", {{"to", "unit_peak"}}));
    stages.push_back(typed("PoissonEncoder", {{"gain", only("max_prob")}}));
  } else if (method == "latency") {
    stages.push_back(typed("Rescale", {{"to", "unit_range"}}));
    const double latest = only("max_scale") * static_cast<double>(context.steps - 1);
    stages.push_back(typed("SpikeTimeEncoder", {{"latest", latest}}));
  } else if (method == "constant_current") {
    stages.push_back(typed("DirectEncoder", {{"gain", only("amp")}}));
  } else if (method == "sstb" || method == "float" || method == "null" || method == "mstb") {
    expect_options(options, {});
    if (method == "sstb") stages.push_back(typed("SpikeTimeEncoder"));
    if (method == "float") stages.push_back(typed("DirectEncoder"));
  } else {
    throw FileError("unsupported encoder '", method, "'");
  }
  return {chain_of(std::move(stages))};
}

Part read_decoder(const Description& body, const Shape& source, const Context& context) {
  const std::string method = lower_case(field(body, "coding_method", "null").get<std::string>());
  const Description options = field(body, "coding_param", Description::object());
  const Description variable = field(body, "coding_var_name", "O");
  if (variable != "O" && variable != "V") {
    throw FileError("unsupported coding_var_name ", variable, "; expected O or V");
  }
  const bool pooled = method == "spike_counts" || method == "spike_rate";
  expect_options(options, pooled ? std::vector<std::string>{"pop_size", "bias", "scale"}
                                 : std::vector<std::string>());
  Description stages = Description::array();
  if (variable == "V") stages.push_back(typed("LastVoltageDecoder"));
  if (method == "spike_counts") {
    stages.push_back(typed("CountDecoder"));
  } else if (method == "spike_rate" || method == "spike_rates") {
    stages.push_back(typed("MeanDecoder"));
  } else if (method == "first_spike") {
    stages.push_back(typed("FirstVolleyDecoder"));
  } else if (method == "time_spike_counts") {
    stages.push_back(
        typed("DiscountedCountDecoder", {{"steps", static_cast<double>(context.steps) / 2}}));
  } else if (method == "voltage_sum") {
    stages.push_back(typed("Rescale", {{"to", "zero_mean"}}));
  } else if (method != "final_step_voltage" && method != "null" && method != "v_t") {
    throw FileError("unsupported decoder '", method, "'");
  }
  if (const int64_t size = field(options, "pop_size", 1); size > 1) {
    stages.push_back(typed("Unflatten", {{"shape", {1, 1, source.numel()}}}));
    stages.push_back(typed("SumPool2d", {{"kernel_size", {1, size}}}));
    stages.push_back(typed("Flatten"));
  }
  const double scale = field(options, "scale", 1.0);
  const double bias = field(options, "bias", 0.0);
  if (scale != 1 || bias != 0 || stages.empty()) {
    stages.push_back(typed("DirectEncoder", {{"gain", scale}, {"offset", bias * scale}}));
  }
  return {chain_of(std::move(stages))};
}

}  // namespace snn::spaic
