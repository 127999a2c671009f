#include <torch/types.h>

#include "checkpoint/descriptions.h"
#include "dotted.h"
#include "snn/modules/connection.h"
#include "snn/modules/neurons.h"
#include "spaic/spaic.h"
#include "spaic/spaic_learners.h"
#include "spaic/spaic_tables.h"
#include "tensors/assignment.h"

namespace snn {
namespace spaic {
namespace {

using Stage = Circuit::Stage;

/// In float32 and row-major, as SPAIC keeps what it trains.
Value trainable_tensor(const Tensor& tensor) {
  Array array = Value(tensor.to(torch::kFloat).contiguous()).as<Array>();
  array.requires_grad = true;
  return array;
}

class Exporter {
 public:
  Exporter(const Model& model, std::string name, bool combined)
      : circuit_(*model.network, std::nullopt, "SPAIC"),
        layout_(circuit_, std::move(name)),
        dt_(model.network->dt()),
        combined_(combined) {
    for (const Unit& unit : layout_.units) {
      if (circuit_.stages[unit.stages[0]].module->dt() != dt_) {
        circuit_.refuse(first(unit), "it has a dt of its own");
      }
      bodies_[&unit] = write(unit);
    }
    const Learners learners = write_learners(model, circuit_, layout_);
    learners_ = learners.entries;
    for (const auto& [unit, bounds] : learners.bounds) bodies_[unit]["parameters"].update(bounds);
    for (const double steps : learners.run_lengths) need_steps(steps, "the rule OnlineSTDP");
    for (const auto& rule : learners.rewarded) add_reward(rule);
  }

  Description entries(const std::string& assembly = "") const {
    Description list = Description::array();
    std::set<std::string> opened;
    for (const Unit& unit : layout_.units) {
      if (unit.role == Role::connection || unit.role == Role::monitor) continue;
      if (unit.assembly == assembly) list.push_back({{unit.name, with_time(bodies_.at(&unit))}});
      if (unit.assembly == assembly || !(assembly.empty() || is_within(unit.assembly, assembly)))
        continue;
      const std::string below = unit.assembly.substr(assembly.empty() ? 0 : assembly.size() + 1);
      const std::string child = below.substr(0, below.find('.'));
      if (opened.insert(child).second)
        list.push_back({{child, entries(join_path(assembly, child))}});
    }
    if (assembly.empty() && !reward_.is_null()) list.push_back({{"reward", with_time(reward_)}});
    add_connections(assembly, list);
    if (!assembly.empty()) return list;
    Description monitors = Description::array();
    for (const Unit& unit : layout_.units) {
      if (unit.role == Role::monitor) monitors.push_back({{unit.name, bodies_.at(&unit)}});
    }
    list.push_back({{"monitor", monitors}});
    for (const auto& learner : learners_) list.push_back({{learner["name"], learner}});
    return list;
  }

  Description backend(const std::string& folder) const {
    return {{"_variables", "./" + folder + "/_variables.pt"},
            {"_parameters_dict", "./" + folder + "/" + kWeightsFile},
            {"diff_para_dict", "./" + folder + "/" + kArraysFile},
            {"dt", dt_},
            {"runtime", runtime()},
            {"time", 0.0},
            {"n_time_step", 0},
            {"data_type", "torch.float32"}};
  }

  Value::Dict parameters, variables, arrays;

 private:
  const Stage& first(const Unit& unit) const { return circuit_.stages[unit.stages[0]]; }
  double runtime() const { return static_cast<double>(steps_.value_or(10)) * dt_; }

  /// SPAIC has one length of a run, which several of our options stand for.
  void need_steps(double steps, const std::string& who) {
    if (steps != std::round(steps) || steps_.value_or(std::llround(steps)) != std::llround(steps)) {
      throw Error("SPAIC cannot express ", who,
                  ": it implies another length of a run than the rest");
    }
    steps_ = std::llround(steps);
  }

  Description with_time(Description body) const {
    if (body["_class_label"] == "<nod>") body["time"] = runtime();
    return body;
  }

  void add_connections(const std::string& assembly, Description& list) const {
    std::map<std::string, size_t> projections;
    for (const bool projected : {true, false}) {
      for (const Unit& unit : layout_.units) {
        if (unit.role != Role::connection || unit.assembly != assembly) continue;
        if (projected == unit.projection.empty()) continue;
        const Description entry = {{unit.name, bodies_.at(&unit)}};
        if (projected && projections.emplace(unit.projection, list.size()).second) {
          list.push_back({{unit.projection,
                           {{"name", unit.projection},
                            {"pre", unit.source->outermost()},
                            {"post", unit.target->outermost()},
                            {"link_type", "full"},
                            {"ConnectionParameters", Description::object()},
                            {"_class_label", "<prj>"}}}});
        }
        (projected ? list[projections[unit.projection]].front()["conns"] : list).push_back(entry);
      }
    }
  }

  Description write(const Unit& unit) {
    switch (unit.role) {
      case Role::encoder:
        return encoder(unit);
      case Role::group:
        return group(unit);
      case Role::decoder:
        return decoder(unit);
      case Role::monitor:
        return monitor(unit);
      default:
        return connection(unit);
    }
  }

  Description node(const Unit& unit, const char* kind, const Shape& shape,
                   const std::string& method, const Description& options) const {
    return {{"id", unit.id},
            {"name", unit.name},
            {"num", shape.numel()},
            {"shape", encode(shape)},
            {"type", Description::array()},
            {"kind", kind},
            {"coding_method", method},
            {"coding_var_name", "O"},
            {"coding_param", options},
            {"dt", dt_},
            {"_dt", nullptr},
            {"_time", nullptr},
            {"_class_label", "<nod>"}};
  }

  /// "Rescale:unit_peak PoissonEncoder", leaving out inputs and reshaping.
  std::string signature(const Unit& unit) const {
    std::string text;
    for (const size_t n : unit.stages) {
      const Stage& stage = circuit_.stages[n];
      if (stage.type() == "Input" || stage.type().ends_with("latten")) continue;
      text += (text.empty() ? "" : " ") + stage.type();
      if (stage.type() == "Rescale") text += ":" + stage.description["to"].get<std::string>();
    }
    return text;
  }

  Description encoder(const Unit& unit) {
    const Stage& last = circuit_.stages[unit.stages.back()];
    const Description& d = last.description;
    const std::string kind = signature(unit);
    const auto as = [&](const char* method, const Description& options = Description::object()) {
      return node(unit, "<encoder>", last.output, method, options);
    };
    if (kind.empty()) return as("null");
    if (kind == "DirectEncoder" && d["offset"] == 0)
      return as("constant_current", {{"amp", d["gain"]}});
    if (kind == "SpikeTimeEncoder" && !d.contains("latest")) return as("sstb");
    if (kind == "Rescale:unit_range SpikeTimeEncoder" && d.contains("latest")) {
      need_steps(d["latest"].get<double>() + 1, last.path);
      return as("latency");
    }
    if (last.type() == "PoissonEncoder") {
      const double gain =
          d.contains("rate") ? d["rate"].get<double>() * dt_ / 1000 : d["gain"].get<double>();
      if (kind == "PoissonEncoder") return as("poisson", {{"unit_conversion", gain / dt_}});
      if (kind == "Rescale:unit_peak PoissonEncoder") return as("bernoulli", {{"max_prob", gain}});
    }
    circuit_.refuse(last, "it has no such encoder");
  }

  Description decoder(const Unit& unit) {
    static const std::map<std::string, std::string> methods = {
        {"CountDecoder", "spike_counts"},
        {"MeanDecoder", "spike_rate"},
        {"FirstVolleyDecoder", "first_spike"},
        {"DiscountedCountDecoder", "time_spike_counts"},
        {"Rescale", "voltage_sum"}};
    std::string method;
    std::string variable = "O";
    Description options = Description::object();
    for (const size_t n : unit.stages) {
      const Stage& stage = circuit_.stages[n];
      const Description& d = stage.description;
      const bool pooled = method == "spike_counts" || method == "spike_rate";
      if (stage.type() == "LastVoltageDecoder" && n == unit.stages[0]) {
        variable = "V";
      } else if (method.empty() && methods.contains(stage.type()) &&
                 d.value("to", "zero_mean") == "zero_mean" && d.value("gain", 0.1) == 0.1) {
        method = methods.at(stage.type());
        if (d.contains("steps")) need_steps(2 * d["steps"].get<double>(), stage.path);
      } else if (pooled && stage.type() == "SumPool2d" && stage.input.numel() == stage.input[2] &&
                 options.empty()) {
        circuit_.allow_only(stage, {"kernel_size"});
        options["pop_size"] = d["kernel_size"].back();
      } else if (stage.type() == "DirectEncoder" && pooled && d["gain"] != 0 &&
                 !options.contains("scale")) {
        options.update(
            {{"scale", d["gain"]}, {"bias", d["offset"].get<double>() / d["gain"].get<double>()}});
      } else if (stage.type() == "DirectEncoder" || stage.type().ends_with("latten")) {
        circuit_.allow_only(stage, {});
      } else {
        circuit_.refuse(stage, "it has no such decoder");
      }
    }
    if (method.empty()) method = variable == "V" ? "final_step_voltage" : "null";
    if (!unit.source->assembly.empty())
      circuit_.refuse(first(unit), "it cannot load a decoder of an assembly's member");
    Description body = node(unit, "<decoder>", first(unit).input.numel(), method, options);
    body.update({{"dec_target", unit.source->name}, {"coding_var_name", variable}});
    return body;
  }

  /// The forms of a LIF's options that the table may know: by time constants, and by decays.
  std::vector<Description> spellings(const Stage& stage) const {
    Description timed = stage.description;
    if (stage.type() == "HodgkinHuxley") timed.emplace("v_init", 0.0);
    if ((stage.type() != "LIF" && stage.type() != "CubaLIF") || timed["form"] != "linear")
      return {timed};
    const auto options = CubaLIFOptions::from(timed);
    Description decayed = timed;
    decayed.erase("tau");
    decayed["decay"] = encode(Values(options.leak(dt_).decay));
    timed.emplace("tau", encode(Values(-dt_ / options.leak(dt_).decay.log())));
    if (stage.type() == "CubaLIF") {
      timed.emplace("synapse_tau", encode(Values(-dt_ / options.synapse_leak(dt_).decay.log())));
    }
    timed.erase("decay");
    timed.erase("synapse_decay");
    if (timed.value("v_reset", Description()) == 0) timed.erase("v_reset");
    return {timed, decayed};
  }

  std::pair<const Kind*, Description> neuron_model(const Stage& stage) const {
    std::string obstacle = "it has no such neuron, or none that starts from this state";
    bool named = false;
    for (const Kind& kind : neuron_kinds()) {
      for (const Description& ours : spellings(stage)) {
        Description theirs = to_theirs(kind, ours, dt_);
        if (theirs.is_null()) continue;
        std::set<std::string> expressed = {"noise"};
        for (const Parameter& parameter : kind.parameters) expressed.insert(parameter.ours);
        for (const auto& item : kind.fixed.items()) expressed.insert(item.key());
        const std::string option = unexpressed_option(ours, module_types(), expressed);
        if (option.empty()) return {&kind, std::move(theirs)};
        if (!std::exchange(named, true))
          obstacle = concat("its ", kind.names[0], " has nothing like the option '", option, "'");
      }
    }
    circuit_.refuse(stage, obstacle);
  }

  Description group(const Unit& unit) {
    const Stage& stage = first(unit);
    auto [kind, options] = neuron_model(stage);
    for (const auto& item : options.items()) {
      const auto array = numeric_array(item.value());
      if (!array || combined_) continue;
      if (array->numel() != stage.output.numel())
        circuit_.refuse(stage, "an option has a value per channel");
      item.value() =
          arrays.emplace_back(unit.id + ":{" + item.key() + "}", array->to(torch::kFloat)).first;
    }
    options.update({{"dt", dt_}, {"neuron_num", stage.output.numel()}});
    for (const auto& entry : weight_entries(*stage.module)) {
      const std::string key = unit.id + ":" + neuron_tensors().at(entry.name);
      if (entry.name == "v0") {
        parameters.emplace_back(key, trainable_tensor(entry.get()));
      } else {
        variables.emplace_back(key, entry.get().to(torch::kFloat).unsqueeze(0));
      }
    }
    return {{"id", unit.id},
            {"name", unit.name},
            {"num", stage.output.numel()},
            {"model_name", kind->names[0]},
            {"type", unit.tags.empty() ? std::vector<std::string>{"nontype"} : unit.tags},
            {"shape", encode(stage.output)},
            {"parameters", options},
            {"_class_label", "<neg>"}};
  }

  Description monitor(const Unit& unit) const {
    const Stage& stage = first(unit);
    const Description& d = stage.description;
    if (stage.type() != "SpikeMonitor" && stage.type() != "StateMonitor")
      circuit_.refuse(stage, "it has no such monitor");
    if (stage.type() == "SpikeMonitor") circuit_.allow_only(stage, {});
    if (stage.type() == "StateMonitor")
      circuit_.allow_only(stage, {"variable", "neurons", "every"});
    const std::string variable =
        variable_named(d.value("variable", "output"), first(*unit.source).type());
    if (variable.empty()) circuit_.refuse(stage, "it has no such variable");
    Description index = "full";
    if (const auto flat = numeric_array(d.value("neurons", Description()))) {
      index = Description::array();
      int64_t stride = stage.input.numel();
      for (const int64_t size : stage.input)
        index.push_back(nested_lists(flat->div(stride /= size, "floor") % size));
    }
    return {{"var_name", unit.source->id + ":{" + variable + "}"},
            {"index", index},
            {"dt", dt_ * d.value("every", 1.0)},
            {"get_grad", false},
            {"nbatch", false},
            {"target", unit.source->id},
            {"monitor_type", stage.type()}};
  }

  Description connection(const Unit& unit) {
    Description body = {{"id", unit.id},
                        {"name", unit.name},
                        {"pre", unit.source->id},
                        {"post", unit.target->id},
                        {"link_type", "full"},
                        {"pre_var_name", "O"},
                        {"post_var_name", "Isyn"},
                        {"max_delay", 0},
                        {"sparse_with_mask", false},
                        {"parameters", Description::object()},
                        {"synapse_type", Description::array()},
                        {"_class_label", "<con>"}};
    Description& types = body["synapse_type"];
    Description& options = body["parameters"];
    for (const size_t n : unit.stages) {
      const Stage& stage = circuit_.stages[n];
      const Description& d = stage.description;
      const std::string type = stage.type();
      const bool after_basic =
          !types.empty() && types.back() == "basic" && !options.contains("bias");
      if (n == unit.synapses) {
        add_synapses(unit, stage, body);
      } else if (type == "Flatten" || type == "Dropout") {
        types.push_back(type == "Flatten" ? "flatten" : "dropout");
        if (d.value("per", "") == "step") circuit_.allow_only(stage, {"p"});
        if (type == "Dropout") options["p"] = d["p"];
      } else if ((type == "MaxPool2d" || type == "AvgPool2d") && !options.contains("pool_stride")) {
        circuit_.allow_only(stage, {"kernel_size", "stride", "padding"});
        types.push_back(type == "MaxPool2d" ? "maxpool" : "avgpool");
        options.update({{"pool_kernel_size", both(d["kernel_size"])},
                        {"pool_stride", both(d.value("stride", d["kernel_size"]))},
                        {"pool_padding", both(d["padding"])}});
      } else if (after_basic && (type == "DoubleExponential" ||
                                 (type == "LI" && d.value("tau", Description()) == 2))) {
        circuit_.allow_only(stage, {"tau"});  // it does not save a filter's time constants
        types.back() = type == "LI" ? "1_order_synapse" : "2_order_synapse";
      } else if (type != "Unflatten") {
        circuit_.refuse(stage, "it has no such synapse");
      }
    }
    if (options.contains("pool_stride") && body["link_type"] != "conv") to_pool_link(unit, body);
    return body;
  }

  static Description both(const Description& sizes) {
    return sizes.is_array() ? Description{sizes.front(), sizes.back()} : Description{sizes, sizes};
  }

  void to_pool_link(const Unit& unit, Description& body) {
    const Stage& stage = circuit_.stages[unit.synapses];
    const auto& layer = dynamic_cast<const ConnectionLayerImpl&>(*stage.module);
    if (stage.type() != "OneToOne" || layer.max_delay() != 1 ||
        !layer.weight.eq(1).all().item<bool>() || body["synapse_type"].back() != "avgpool") {
      circuit_.refuse(stage, "it pools only with a convolution, or by averaging alone");
    }
    parameters.pop_back();
    body.erase("weight");
    body.update({{"link_type", "pool"}, {"synapse_type", {"avgpool"}}});
  }

  void add_synapses(const Unit& unit, const Stage& stage, Description& body) {
    const auto& layer = dynamic_cast<const ConnectionLayerImpl&>(*stage.module);
    const Description& d = stage.description;
    const bool conv = stage.type() == "Conv2d";
    const std::string key = concat(unit.id, ":", unit.target->id, "<-", unit.source->id, ":");
    if (d["subtract_trace"]) circuit_.refuse(stage, "it subtracts a trace");
    if (layer.min_delay() == 0 || (layer.min_delay() == 1 && layer.max_delay() > 1)) {
      circuit_.refuse(
          stage,
          "a connection there takes one step, or else two or more at every synapse; set its delay");
    }
    if (layer.max_delay() > 1) {
      if (combined_ || conv || (layer.delay.defined() && layer.delay.dim() != 2)) {
        circuit_.refuse(stage,
                        "it keeps longer delays only for a dense link with separate weights");
      }
      // SPAIC truncates delays to whole steps; offsets of half a step keep that safe from rounding.
      const Tensor steps = layer.delay.defined()
                               ? layer.delay
                               : torch::full_like(dense_weights(layer), layer.max_delay());
      parameters.emplace_back(key + "{delay}",
                              trainable_tensor((steps.to(torch::kDouble) - 0.5) * dt_));
      body["max_delay"] = (static_cast<double>(layer.max_delay()) + 0.5) * dt_;
      body["parameters"]["min_delay"] = dt_;
    }
    if (layer.bias.defined()) {  // SPAIC reloads a bias only if an initialiser made it
      parameters.emplace_back(key + "{bias}", trainable_tensor(layer.bias));
      const Description zero = {{"method", "uniform"}, {"para", {{"a", 0.0}, {"b", 0.0}}}};
      body["parameters"]["bias"] = combined_ ? nested_lists(layer.bias) : zero;
    }
    const Tensor weight = conv ? layer.weight * layer.existing() : dense_weights(layer);
    parameters.emplace_back(key + "{weight}", trainable_tensor(weight));
    if (combined_) body["weight"] = nested_lists(weight);
    body["synapse_type"].push_back(conv ? "conv" : "basic");
    if (!conv) return;
    if (d["groups"] != 1 || both(d["dilation"]) != both(1))
      circuit_.refuse(stage, "it sizes groups and dilation wrongly");
    body["link_type"] = "conv";
    body["parameters"].update({{"in_channels", d["in_channels"]},
                               {"out_channels", d["out_channels"]},
                               {"kernel_size", both(d["kernel_size"])},
                               {"stride", both(d["stride"])},
                               {"padding", both(d["padding"])}});
  }

  /// SPAIC has one node through which all its learners get their reward.
  void add_reward(const Description& rule) {
    const Unit unit{.name = "reward", .id = layout_.root + "<net>_reward<nod>"};
    Description body = node(unit, "<reward>", 1, "environment_reward", Description::object());
    if (rule.contains("judge")) {
      const auto judge = std::ranges::find_if(layout_.units, [&](const Unit& group) {
        return group.assembly.empty() && rule["judge"] == first(group).path;
      });
      if (judge == layout_.units.end())
        throw Error("SPAIC cannot express a judge inside an assembly");
      body = node(unit, "<reward>", first(*judge).output.numel(), "global_reward",
                  {{"pop_size", rule["neurons_per_class"]},
                   {"dec_sample_step", rule["window"]},
                   {"reward_signal", rule["reward"]},
                   {"punish_signal", rule["punishment"]}});
      body["dec_target"] = judge->name;
    }
    if (!reward_.is_null() && reward_ != body)
      throw Error("SPAIC cannot express two kinds of reward");
    reward_ = body;
  }

  Circuit circuit_;
  Layout layout_;
  double dt_;
  bool combined_;
  Description reward_;
  std::optional<int64_t> steps_;
  std::map<const Unit*, Description> bodies_;
  std::vector<Description> learners_;
};

}  // namespace
}  // namespace spaic

SavedNetwork to_spaic(const Model& model, const std::string& name, const std::string& weights,
                      const std::string& folder) {
  const spaic::Exporter exporter(model, name, weights == "combined");
  Description entries = exporter.entries();
  SavedNetwork saved;
  if (weights != "combined" && (weights == "separate" || !exporter.arrays.empty())) {
    Description backend = exporter.backend(folder);
    saved.files = {{folder + "/" + kArraysFile, exporter.arrays}};
    if (weights == "separate") {
      saved.files.emplace_back(folder + "/_variables.pt", exporter.variables);
      saved.files.emplace_back(folder + "/" + kWeightsFile, exporter.parameters);
    } else {
      backend.erase("_variables");
      backend.erase("_parameters_dict");
    }
    entries.push_back({{"backend", backend}});
  }
  saved.document = {{name, entries}};
  return saved;
}

Value::Dict spaic_parameters(const torch::nn::Module& network, const std::string& name) {
  const auto* spiking = dynamic_cast<const Module*>(&network);
  if (spiking == nullptr) throw Error("SPAIC cannot express a module that was composed by hand");
  const Model model{std::dynamic_pointer_cast<Module>(spiking->clone())};
  return spaic::Exporter(model, name, false).parameters;
}

}  // namespace snn
