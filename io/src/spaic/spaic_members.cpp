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
  for (const char* bookkeeping : {"dt", "neuron_num", "outlayer"}) given.erase(bookkeeping);
  return given;
}

/// A node may have a step and a duration of its own.
double dt_of(const Description& node, const Context& context) {
  const double dt = field(node, "_dt", context.dt);
  if (!(dt > 0)) throw FileError("its dt must be above 0");
  return dt;
}

int64_t steps_of(const Description& node, const Context& context) {
  return steps_in(field(node, "_time", static_cast<double>(context.steps) * context.dt),
                  dt_of(node, context));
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

int64_t steps_in(double time, double dt) {
  return std::llround(std::clamp(std::ceil(time / dt - 1e-9), 1.0, 1e15));
}

void expect_options(const Description& options, const std::vector<std::string>& known,
                    const std::vector<std::string>& unsupported, const Context& context) {
  for (const auto& item : options.items()) {
    const std::string& key = item.key();
    if (item.value().is_null() || std::ranges::count(known, key) > 0) continue;
    if (std::ranges::count(unsupported, key) == 0 && !context.legacy) {
      warn_once(concat("'", context.entry, "': ignoring the option '", key,
                       "', as SPAIC 0.6.3 does", known.empty() ? "" : suggest(key, known)));
    } else if (item.value() != false) {
      throw FileError("unsupported option '", key, "'; save the network without it");
    }
  }
}

Description read_kind(const Kind& kind, const Description& options, const Context& context) {
  std::vector<std::string> known = kind.inert;
  for (const Parameter& parameter : kind.parameters) known.emplace_back(parameter.theirs);
  expect_options(options, known, kind.unsupported, context);
  return to_ours(kind, options, context.dt);
}

Description coding_options(const Description& body) {
  Description options = field(body, "coding_param", Description::object());
  // `time` is in the body too, and the others only change how SPAIC stores things.
  for (const char* general : {"time", "name", "position", "is_encoded"}) options.erase(general);
  return options;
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
  Part part{read_kind(kind, given, context)};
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
  Description options = coding_options(body);
  // These change nothing in what is drawn or computed.
  for (const char* inert : {"single_test", "input_norm", "deltaT"}) options.erase(inert);
  const double dt = dt_of(body, context);
  Description stages = Description::array({typed("Input", {{"shape", encode(shape_of(body))}})});
  const auto only = [&](const char* key,
                        const std::vector<std::string>& unsupported = {}) -> double {
    expect_options(options, {key}, unsupported, context);
    return field(options, key, 1.0);
  };
  if (method == "poisson") {
    const double rate = only("unit_conversion", {"start_time", "end_time"});
    stages.push_back(typed("PoissonEncoder", {{"gain", rate * dt}}));
  } else if (method == "bernoulli") {
    stages.push_back(typed("Rescale", {{"to", "unit_peak"}}));
    stages.push_back(typed("PoissonEncoder", {{"gain", only("max_prob")}}));
  } else if (method == "latency") {
    stages.push_back(typed("Rescale", {{"to", "unit_range"}}));
    const double latest =
        only("max_scale", {"cut_off"}) * static_cast<double>(steps_of(body, context) - 1);
    stages.push_back(typed("SpikeTimeEncoder", {{"latest", latest}}));
  } else if (method == "constant_current") {
    stages.push_back(typed("DirectEncoder", {{"gain", only("amp")}}));
  } else if (method == "sstb" || method == "float" || method == "null" || method == "mstb") {
    expect_options(options, {}, {}, context);
    if (method == "sstb" && dt != context.dt)
      throw FileError("its dt differs from the network's; save it without one of its own");
    if (method == "sstb") stages.push_back(typed("SpikeTimeEncoder"));
    if (method == "float") stages.push_back(typed("DirectEncoder"));
  } else {
    throw FileError("unsupported encoder '", method, "'");
  }
  return {chain_of(std::move(stages))};
}

Part read_decoder(const Description& body, const Shape& source, const Context& context) {
  const std::string method = lower_case(field(body, "coding_method", "null").get<std::string>());
  Description options = coding_options(body);
  const Description variable = field(body, "coding_var_name", "O");
  if (variable != "O" && variable != "V") {
    throw FileError("unsupported coding_var_name ", variable, "; expected O or V");
  }
  const bool pooled = method == "spike_counts" || method == "spike_rate";
  expect_options(
      options,
      pooled ? std::vector<std::string>{"pop_size", "bias", "scale"} : std::vector<std::string>(),
      {}, context);
  if (!pooled) options = Description::object();
  const int64_t steps = steps_of(body, context);
  if (steps < context.steps) {
    throw FileError("it starts anew every ", steps, " steps of a run of ", context.steps,
                    ", which no decoder does here; save it without a time or dt of its own");
  }
  Description stages = Description::array();
  if (variable == "V") stages.push_back(typed("LastVoltageDecoder"));
  if (method == "spike_counts") {
    stages.push_back(typed("CountDecoder"));
  } else if (method == "spike_rate" || method == "spike_rates") {
    stages.push_back(typed("MeanDecoder"));
  } else if (method == "first_spike") {
    stages.push_back(typed("FirstVolleyDecoder"));
  } else if (method == "time_spike_counts") {
    stages.push_back(typed("DiscountedCountDecoder", {{"steps", static_cast<double>(steps) / 2}}));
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
