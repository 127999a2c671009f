#include <torch/types.h>

#include "checkpoint/descriptions.h"
#include "files/files.h"
#include "files/hdf5_file.h"
#include "network_files/blueprint.h"
#include "network_files/circuit.h"
#include "nir/nir_nodes.h"
#include "snn/modules/connection.h"
#include "snn/modules/neurons.h"

namespace snn {
namespace nir {
namespace {

using Fields = Value::Dict;

Value sizes_of(c10::IntArrayRef sizes) { return torch::tensor(sizes, torch::kInt64); }

/// A window's option as (rows, columns).
Value window_sizes(const Description& value) {
  Shape sizes;
  decode(value, sizes);
  return sizes_of({sizes.front(), sizes.back()});
}

/// What to do about a type of module that NIR has no node for.
std::string cure_for(const Circuit::Stage& stage) {
  const std::string type = stage.type();
  if (type.starts_with("MaxPool"))
    return "train with AvgPool2d, SumPool2d or a stride instead, as the config nmnist_conv_nir "
           "does";
  if (type == "BatchNorm")
    return "if it follows a connection, fold it into that with snn::fold or snn convert --fold";
  if (type.ends_with("Encoder")) return "start with an Input, and encode the data outside";
  if (type.ends_with("Decoder")) return "leave it out, and decode the output outside";
  if (stage.module->as<NeuronImpl>() != nullptr) return "train with IF, LIF, CubaLIF or LI instead";
  return "train without it: NIR has connections, average and sum pooling, Flatten, IF, LIF, "
         "CubaLIF and LI";
}

class Exporter {
 public:
  Exporter(const Module& network, const NirOptions& options)
      : circuit_(network, options.input_shape(), "NIR"),
        options_(options),
        dt_(options.dt().value_or(kDefaultDt)),
        chains_(circuit_.stages.size()) {
    if (!options_.integrator()) options_.integrator("euler");
    add_stages();
    for (size_t n = 0; n < chains_.size(); ++n) {
      const auto& chain = chains_[n];
      for (size_t i = 1; i < chain.size(); ++i)
        edges_.emplace_back(Value::List{chain[i - 1], chain[i]});
      if (chain.empty()) continue;
      for (const auto& source : feeders(n)) edges_.emplace_back(Value::List{source, chain.front()});
    }
    const Shape& shape = circuit_.stages[circuit_.exit].output;
    const std::string output = add("output", "Output", {{"shape", sizes_of(shape)}});
    for (const auto& source : ends(circuit_.exit)) edges_.emplace_back(Value::List{source, output});
  }

  Value file() const {
    Fields metadata = {{"snn_dt", dt_},
                       {"snn_reset", options_.reset().value_or("value")},
                       {"snn_integrator", *options_.integrator()}};
    if (options_.inclusive() == true) metadata.emplace_back("snn_inclusive", "true");
    if (options_.multi_spike() == true) metadata.emplace_back("snn_multi_spike", "true");
    return Fields{
        {"version", "1.0.0"},
        {"node",
         Fields{
             {"type", "NIRGraph"}, {"nodes", nodes_}, {"edges", edges_}, {"metadata", metadata}}}};
  }

  /// What a reader that ignores the metadata must be told.
  std::string conventions() const {
    std::string text = concat("steps of ", dt_, " s");
    if (options_.inclusive()) {
      text += concat(", the reset '", options_.reset().value_or("value"), "', and ",
                     *options_.multi_spike() ? "floor(v / threshold) spikes in a step"
                     : *options_.inclusive() ? "a spike where v >= threshold"
                                             : "a spike where v > threshold");
    }
    if (!has_integrator_) return text;
    return text + (options_.integrator() == "euler"
                       ? ". Its integrators add dt * r * input; for Sinabs and Norse, which add "
                         "the input itself, set the option integrator to per_step"
                       : ". Its integrators add r * input in each step");
  }

 private:
  using Stage = Circuit::Stage;

  /// Names every layer that is refused, since each cure may mean training again.
  void add_stages() {
    std::vector<std::string> refusals;
    for (size_t n = 0; n < chains_.size(); ++n) {
      try {
        add_stage(n);
      } catch (const Error& error) {
        refusals.emplace_back(error.what());
      }
    }
    if (!refusals.empty()) throw Error(c10::Join("\n  ", refusals));
  }

  /// The NIR nodes whose sum a stage takes, and those whose sum it gives.
  std::vector<std::string> feeders(size_t n) const {
    std::vector<std::string> names;
    if (inputs_.contains(n)) names.push_back(inputs_.at(n));
    for (const size_t source : circuit_.stages[n].sources) {
      std::ranges::copy(ends(source), std::back_inserter(names));
    }
    if (std::set(names.begin(), names.end()).size() < names.size()) {
      circuit_.refuse(circuit_.stages[n],
                      "one source reaches it twice; put a OneToOne on one of the ways");
    }
    return names;
  }
  std::vector<std::string> ends(size_t n) const {
    return chains_[n].empty() ? feeders(n) : std::vector{chains_[n].back()};
  }

  std::string add(std::string name, const char* type, Fields fields) {
    std::ranges::replace_if(
        name, [](char c) { return c == '.' || c == '/'; }, '_');
    while (name.empty() || std::ranges::count(nodes_, name, &Fields::value_type::first) > 0)
      name += "_";
    fields.emplace_back("type", type);
    nodes_.emplace_back(name, std::move(fields));
    return name;
  }

  void append(const Stage& stage, const char* type, Fields fields, const char* suffix = "") {
    chains_[static_cast<size_t>(&stage - circuit_.stages.data())].push_back(
        add(stage.path + suffix, type, std::move(fields)));
  }

  /// The shape outside, if a connection is between reshapes that NIR does without: a `OneToOne` on
  /// any shape, or a convolution along one axis.
  std::optional<Shape> wrapped_shape(const Stage& stage) const {
    if (stage.sources.size() != 1 || stage.readers.size() != 1) return std::nullopt;
    const Stage& before = circuit_.stages[stage.sources[0]];
    const Stage& after = circuit_.stages[stage.readers[0]];
    if (!before.type().ends_with("latten") || after.type() != "Unflatten" ||
        before.readers.size() != 1 || after.sources.size() != 1) {
      return std::nullopt;
    }
    const auto is_line = [](const Shape& line, const Shape& image) {
      return line.size() == 2 && image == Shape{line[0], 1, line[1]};
    };
    const bool fits = stage.type() == "Conv2d"
                          ? is_line(before.input, stage.input) &&
                                is_line(after.output, stage.output) &&
                                stage.description["kernel_size"].front() == 1
                          : stage.type() == "OneToOne" && before.input == after.output;
    return fits ? std::optional(before.input) : std::nullopt;
  }

  bool is_wrapper(const Stage& stage) const {
    const auto wraps = [&](size_t n) { return wrapped_shape(circuit_.stages[n]).has_value(); };
    return std::ranges::any_of(stage.sources, wraps) || std::ranges::any_of(stage.readers, wraps);
  }

  void add_stage(size_t n) {
    const Stage& stage = circuit_.stages[n];
    const std::string type = stage.type();
    if (stage.is_entry) {
      inputs_[n] =
          add(type == "Input" ? stage.path : "input", "Input", {{"shape", sizes_of(stage.input)}});
    }
    if (type == "Input" || type == "Identity" || type == "Dropout" || type.ends_with("Monitor") ||
        is_wrapper(stage))
      return;
    if (dynamic_cast<ConnectionLayerImpl*>(stage.module) != nullptr) return add_connection(stage);
    if (type == "IF") return add_neuron(stage, IFOptions::from(stage.description));
    if (type == "LI") return add_neuron(stage, LIOptions::from(stage.description));
    if (type == "LIF") return add_neuron(stage, LIFOptions::from(stage.description));
    if (type == "CubaLIF") return add_neuron(stage, CubaLIFOptions::from(stage.description));
    if (type == "MultiSpikeLIF") {
      return add_neuron(stage, LIFOptions::from(stage.description).inclusive(true));
    }
    if (type == "SumPool2d" || type == "AvgPool2d") return add_pool(stage);
    if (type == "Flatten") return add_flatten(stage);
    if (type == "DirectEncoder") {
      circuit_.allow_only(stage, {"gain"});
      const double gain = stage.description["gain"];
      if (gain != 1) append(stage, "Scale", {{"scale", torch::full(stage.output, gain)}});
    } else if (type != "Unflatten" || stage.input != stage.output) {
      circuit_.refuse(stage, "it has no such node; " + cure_for(stage));
    }
  }

  void add_flatten(const Stage& stage) {
    if (stage.input.size() == 1) return;
    append(stage, "Flatten",
           {{"start_dim", 0}, {"end_dim", -1}, {"input_type", sizes_of(stage.input)}});
  }

  void add_pool(const Stage& stage) {
    circuit_.allow_only(stage, {"kernel_size", "stride", "padding"});
    const Description& d = stage.description;
    append(stage, stage.type().c_str(),
           {{"kernel_size", window_sizes(d["kernel_size"])},
            {"stride", window_sizes(d.value("stride", d["kernel_size"]))},
            {"padding", window_sizes(d.value("padding", Description(0)))}});
  }

  void add_connection(const Stage& stage) {
    const auto& layer = dynamic_cast<const ConnectionLayerImpl&>(*stage.module);
    const Description& d = stage.description;
    if (d["subtract_trace"])
      circuit_.refuse(stage, "it subtracts a trace; train without subtract_trace or Fede");
    const Shape input = wrapped_shape(stage).value_or(stage.input);
    if (stage.type() == "OneToOne") {
      const Tensor steps =
          layer.delay.defined() ? layer.delay : torch::full({1}, layer.min_delay());
      if (layer.max_delay() > 0) add_delay(stage, steps.expand(stage.input).reshape(input));
      if (layer.max_delay() == 0 || !layer.weight.eq(1).all().item<bool>()) {
        append(stage, "Scale", {{"scale", layer.weight.view(input)}});
      }
      return;
    }
    if (layer.min_delay() != layer.max_delay())
      circuit_.refuse(stage,
                      "its synapses differ in delay; give each delay a connection of its own");
    // In NIR, the one-step delay of a population's recurrent edge is implicit.
    const bool loop =
        stage.sources.size() == 1 && stage.sources == stage.readers && !stage.is_entry;
    if (layer.max_delay() > (loop ? 1 : 0)) add_delay(stage, torch::full(input, layer.max_delay()));
    if (stage.type() != "Conv2d" && stage.type() != "Conv1d") {
      Fields fields = {{"weight", dense_weights(layer)}};
      if (layer.bias.defined()) fields.emplace_back("bias", layer.bias);
      return append(stage, layer.bias.defined() ? "Affine" : "Linear", std::move(fields));
    }
    const bool line = input.size() == 2;
    const auto window = [&](const char* key) {
      return line ? Value(d[key].back().get<int64_t>()) : window_sizes(d[key]);
    };
    const Tensor weight = layer.weight * layer.existing();
    append(stage, line ? "Conv1d" : "Conv2d",
           {{"weight", line ? weight.flatten(2) : weight},
            {"bias", layer.bias.defined() ? layer.bias : torch::zeros({weight.size(0)})},
            {"input_shape", line ? Value(input[1]) : sizes_of({input[1], input[2]})},
            {"stride", window("stride")},
            {"padding", window("padding")},
            {"dilation", window("dilation")},
            {"groups", d["groups"].get<int64_t>()}});
  }

  void add_delay(const Stage& stage, const Tensor& steps) {
    append(stage, "Delay", {{"delay", steps.to(torch::kDouble) * dt_}}, "_delay");
  }

  /// Broadcasts a scalar, per-channel or per-neuron value to one for each neuron.
  static Tensor per_neuron(const Tensor& values, const Shape& shape) {
    Shape channels(std::vector<int64_t>(shape.size(), 1));
    channels[0] = -1;
    const bool whole = values.numel() == shape.numel();
    return values.reshape(whole ? shape : channels).expand(shape).contiguous();
  }

  /// The inverse of forward Euler: tau = dt / (1 - decay) and r = gain tau / dt.
  void add_leak(Fields& fields, const Stage& stage, const Leak& leak, const Values& gain,
                const char* tau_name, const char* r_name) const {
    if (leak.decay.eq(1).any().item<bool>())
      circuit_.refuse(stage, "some of it does not leak; give it decays below 1");
    const Tensor loss = 1 - per_neuron(leak.decay, stage.output);
    fields.emplace_back(tau_name, dt_ / loss);
    fields.emplace_back(r_name, per_neuron(gain.tensor(), stage.output) *
                                    per_neuron(leak.scale, stage.output) / loss);
  }

  template <class NeuronOptions>
  void add_firing(Fields& fields, const Stage& stage, const NeuronOptions& options) {
    if (options.reset() == "none")
      circuit_.refuse(stage, "its neurons that fire are reset; give it a reset, or make it an LI");
    const bool multi_spike = stage.type() == "MultiSpikeLIF";
    if (!options_.inclusive()) options_.inclusive(options.inclusive());
    if (!options_.multi_spike()) options_.multi_spike(multi_spike);
    if (options_.inclusive() != options.inclusive() || options_.multi_spike() != multi_spike) {
      circuit_.refuse(stage, concat("all neurons of a file fire alike, here with inclusive = ",
                                    encode(*options_.inclusive()), " and multi_spike = ",
                                    encode(*options_.multi_spike()), "; make this one do so too"));
    }
    if (options.reset() != options_.reset().value_or("value")) {
      circuit_.refuse(stage,
                      concat("its reset is '", options.reset(), "', which other tools would ",
                             "not learn from the file; to write it all the same, set the ",
                             "option reset to that (--set nir.reset=", options.reset(), ")"));
    }
    const Values& v_reset = options.v_reset().value_or(options.v_rest());
    fields.emplace_back("v_threshold", per_neuron(options.threshold().tensor(), stage.output));
    fields.emplace_back("v_reset", per_neuron(v_reset.tensor(), stage.output));
  }

  template <class NeuronOptions>
  void add_neuron(const Stage& stage, const NeuronOptions& options) {
    constexpr bool fires = !std::is_same_v<NeuronOptions, LIOptions>;
    constexpr bool cuba = std::is_same_v<NeuronOptions, CubaLIFOptions>;
    circuit_.allow_only(stage,
                        {"threshold", "v_rest", "v_reset", "reset", "gain", "decay", "tau", "form",
                         "synapse_decay", "synapse_tau", "input_gain", "noise", "inclusive"});
    Fields fields;
    if constexpr (fires) add_firing(fields, stage, options);
    Tensor scale = torch::ones({}, torch::kDouble);
    if constexpr (!std::is_same_v<NeuronOptions, IFOptions>) {
      const double dt = stage.module->dt();
      const Leak leak = options.leak(dt);
      if constexpr (cuba) {
        add_leak(fields, stage, options.synapse_leak(dt), options.input_gain(), "tau_syn", "w_in");
      }
      if (cuba || !leak.decay.eq(1).all().template item<bool>()) {
        add_leak(fields, stage, leak, options.gain(), cuba ? "tau_mem" : "tau", "r");
        fields.emplace_back("v_leak", per_neuron(options.v_rest().tensor(), stage.output));
        return append(stage, cuba ? "CubaLIF" : fires ? "LIF" : "LI", std::move(fields));
      }
      scale = leak.scale;
    }
    if (options.v_rest().tensor().any().template item<bool>()) {
      circuit_.refuse(stage,
                      "an integrator there starts at 0, not at v_rest; shift v_rest to 0, with the "
                      "threshold and v_reset");
    }
    has_integrator_ = true;
    const double step = options_.integrator() == "euler" ? dt_ : 1;
    fields.emplace_back("r", per_neuron(options.gain().tensor() * scale / step, stage.output));
    append(stage, fires ? "IF" : "I", std::move(fields));
  }

  Circuit circuit_;
  NirOptions options_;
  double dt_;
  bool has_integrator_ = false;
  /// The nodes that each stage became, in order; none for one that passes its input on.
  std::vector<std::vector<std::string>> chains_;
  std::map<size_t, std::string> inputs_;
  Fields nodes_;
  Value::List edges_;
};

}  // namespace
}  // namespace nir

void write_nir(const Module& network, const std::filesystem::path& path,
               const NirOptions& options) {
  options.validate();
  if (options.tool())
    throw OptionError({"tool"}, "is for reading; to write, set dt, reset and integrator");
  const nir::Exporter exporter(network, options);
  write_file(path, format_hdf5(exporter.file()));
  warn_once(concat(path.string(), ": other tools do not learn from the file that it needs ",
                   exporter.conventions()));
}

}  // namespace snn
