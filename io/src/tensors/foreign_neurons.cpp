#include "tensors/foreign_neurons.h"

#include <torch/types.h>

#include <set>

#include "graph.h"
#include "internals.h"
#include "network_files/blueprint.h"
#include "snn/modules/neuron.h"

namespace snn {
namespace {

/// Reads the keys of one neuron. Whatever it throws is an obstacle.
class NeuronKeys {
 public:
  NeuronKeys(torch::nn::Module& root, const std::string& path, NeuronImpl& neuron,
             const Value::Dict& tensors)
      : reading{path, &neuron}, root_(&root), tensors_(&tensors), ours_(neuron.describe()) {}

  void read_snntorch(bool recurrent, bool reset_delay) {
    const bool synaptic = has("alpha"), lapicque = has("R");
    const std::string kind = lapicque ? "Lapicque"
                             : synaptic && type() == "SnnTorchAlpha"
                                 ? "Alpha"
                                 : concat(recurrent ? "R" : "", synaptic ? "Synaptic" : "Leaky");
    if (!has("beta")) throw Error("it is a neuron of snnTorch's that has no equivalent here");
    const auto mechanism = take("reset_mechanism_val").item<int64_t>();
    if (mechanism < 0 || mechanism > 2) throw Error("its reset_mechanism_val is not 0, 1 or 2");
    const std::string reset = std::array{"subtract", "zero", "none"}[mechanism];
    const bool delayed = reset_delay || lapicque || kind == "Alpha";
    expect_type(snntorch_types(kind, reset, delayed), concat(kind, " with the reset ", reset));

    read_leak();
    read_firing(reset, delayed, kind);
    read_spike_factor();
    if (recurrent) read_recurrent_weights();
    for (const char* unused : {"mem", "syn", "spk", "V"}) {
      if (has(unused)) take(unused);
    }
    reading.conventions = {{"tool", "snntorch"}, {"neuron", kind}, {"reset_delay", delayed}};
    reading.assumptions =
        concat("snnTorch's ", kind, kind == "Synaptic" ? " (for its Alpha, use SnnTorchAlpha)" : "",
               " with reset_delay = ", delayed ? "true" : "false",
               ", and without inhibition or state_quant");
    finish();
  }

  void read_spikingjelly() {
    expect_type({"PLIF", "LIF"}, "ParametricLIFNode");
    const Tensor w = take("w");
    if (type() == "PLIF") {
      reading.options["tau"] = for_each_neuron(1 + (-w).exp(), "w");
    } else {
      reading.options = {{"decay", for_each_neuron((-w).sigmoid(), "w")}, {"tau", nullptr}};
    }
    reading.options["inclusive"] = true;
    const bool decay_input = type() == "PLIF" || ours_["form"] == "exponential";
    reading.conventions = {
        {"tool", "spikingjelly"}, {"neuron", "ParametricLIFNode"}, {"decay_input", decay_input}};
    reading.assumptions = concat("SpikingJelly's ParametricLIFNode with decay_input = ",
                                 decay_input ? "true" : "false (for its default, use a PLIF)",
                                 ", and with the threshold and reset that they have here");
    finish();
  }

  bool has(const std::string& name) const { return find(name) != nullptr; }

  ForeignNeurons::Reading reading;
  std::set<std::string> taken;
  Value::Dict added;

 private:
  std::string type() const { return ours_["type"]; }

  const Value* find(const std::string& name) const {
    const auto found = std::ranges::find(*tensors_, join_path(reading.path, name),
                                         &Value::Dict::value_type::first);
    return found == tensors_->end() ? nullptr : &found->second;
  }

  Tensor take(const std::string& name) {
    if (!has(name)) throw Error("the file lacks its '", name, "'");
    taken.insert(join_path(reading.path, name));
    return find(name)->tensor().to(torch::kCPU, torch::kDouble);
  }

  static std::vector<std::string> snntorch_types(const std::string& kind, const std::string& reset,
                                                 bool delayed) {
    if (kind == "Alpha") return {"SnnTorchAlpha"};
    if (reset == "subtract" && !delayed) return {"SnnTorchLIF"};
    const char* usual = kind.ends_with("Synaptic") ? "CubaLIF" : "LIF";
    if (reset == "subtract" && kind != "Lapicque") return {usual, "SnnTorchLIF"};
    if (reset == "none" && !kind.ends_with("Synaptic")) return {usual, "LI"};
    return {usual};
  }

  void expect_type(const std::vector<std::string>& types, const std::string& theirs) const {
    if (std::ranges::count(types, type()) > 0) return;
    throw Error("it is a ", type(), ", but the file has a ", theirs, "; make it a ",
                c10::Join(" or ", types));
  }

  /// The nodes that feed the neuron, and those that it feeds. A module composed by hand has none.
  std::pair<std::vector<Graph::Node>, std::vector<Graph::Node>> neighbours() const {
    std::pair<std::vector<Graph::Node>, std::vector<Graph::Node>> both;
    auto* network = dynamic_cast<Module*>(root_);
    if (network == nullptr) return both;
    const Graph graph(*network);
    const auto own = graph.find(reading.neuron);
    if (!own) return both;
    const auto readers = graph.readers();
    for (const size_t n : graph.nodes[*own].sources[0]) both.first.push_back(graph.nodes[n]);
    for (const size_t n : readers[*own]) both.second.push_back(graph.nodes[n]);
    return both;
  }

  /// Torch broadcasts from the last axis, whereas an option's list may be one of channels.
  Description for_each_neuron(Tensor values, const char* name) const {
    while (values.dim() > 0 && values.size(0) == 1) values = values[0];
    if (values.dim() == 0) return values.item<double>();
    const auto shape = reading.neuron->output_shape();
    const bool channels = values.dim() == 3 && values.numel() == values.size(0);
    if (shape && !channels) {
      if (at::is_expandable_to(values.sizes(), *shape))
        return encode(Values(values.expand(*shape)));
      throw Error("its ", name, " has the shape ", values.sizes(), ", but it has the neurons ",
                  c10::IntArrayRef(*shape));
    }
    const bool image = std::ranges::any_of(neighbours().first, [](const Graph::Node& source) {
      return source.module && registered_name(typeid(*source.module)).value_or("").ends_with("2d");
    });
    if (values.dim() == 3 || (values.dim() == 1 && !image))
      return encode(Values(channels ? values.flatten() : values));
    throw Error("its ", name, " has the shape ", values.sizes(), "; give it the option shape");
  }

  void read_leak() {
    Description& options = reading.options;
    Tensor decay = take("beta").clamp(0, 1);
    if (has("R")) {
      const Tensor resistance = take("R"), gain = take("time_step") / take("C");
      decay = 1 - gain / resistance;
      if (decay.lt(0).any().item<bool>())
        throw Error("its time_step is longer than R C, so v would change sign in each step");
      options["gain"] = for_each_neuron(gain, "C");
    }
    options["decay"] = for_each_neuron(decay, "beta");
    if (has("alpha")) {
      options["synapse_decay"] = for_each_neuron(take("alpha").clamp(0, 1), "alpha");
    } else if (type() == "SnnTorchLIF") {
      options["synapse_decay"] = 0.0;
    }
    for (const char* replaced : {"tau", "synapse_tau"}) {
      if (ours_.contains(replaced)) options[replaced] = nullptr;
    }
    if (ours_.contains("form")) options["form"] = "linear";
  }

  void read_firing(const std::string& reset, bool delayed, const std::string& kind) {
    Description& options = reading.options;
    const Tensor threshold = take("threshold");
    if (type() == "LI") return;
    options["threshold"] = for_each_neuron(threshold, "threshold");
    options["inclusive"] = false;
    if (type() == "SnnTorchLIF") options["reset"] = delayed ? "subtract_next" : "subtract";
    if (type() == "SnnTorchAlpha") options["reset"] = reset;
    if (type().starts_with("SnnTorch")) return;
    const bool negative = threshold.lt(0).any().item<bool>();
    if (reset == "subtract" && (negative || take("beta").le(0).any().item<bool>()))
      throw Error("a beta is 0 or a threshold negative; make it a SnnTorchLIF");
    if (reset == "zero" && negative && kind != "Leaky")
      throw Error("a threshold is negative, so snnTorch resets before any spike; raise it to 0");
    options["reset"] = reset == "subtract" ? "subtract_next" : reset == "zero" ? "value" : "none";
    // Except in Leaky, the delayed reset to zero also clears the input of that step.
    const bool loses_step = reset == "zero" && delayed && kind != "Leaky";
    if (loses_step && ours_["refractory"] != 1) {
      throw Error("snnTorch's ", kind, " with the reset zero ignores the step after a spike; ",
                  "give it refractory: 1, or if it had reset_delay=False, load with that option");
    }
  }

  void read_spike_factor() {
    if (!has("graded_spikes_factor")) return;
    const Tensor factor = take("graded_spikes_factor");
    if (type() == "LI" || factor.eq(1).all().item<bool>()) return;
    const Description wanted = compact(factor);
    const auto scales = [&](const Graph::Node& reader) {
      const Description next = reader.module->describe();
      return next["type"] == "DirectEncoder" &&
             std::abs(next["gain"].get<double>() / wanted.get<double>() - 1) < 1e-5;
    };
    const auto readers = neighbours().second;
    if (wanted.is_number() && !readers.empty() && std::ranges::all_of(readers, scales)) return;
    throw Error("spikes are 1 here, but the file has a graded_spikes_factor; ",
                wanted.is_number()
                    ? concat("put {type: DirectEncoder, gain: ", wanted.get<double>(), "} after it")
                    : "multiply the next weights by it, and take it out of the file");
  }

  /// Unless `rename` has sent them elsewhere, they go to the connection from the neuron to itself.
  void read_recurrent_weights() {
    const bool diagonal = has("recurrent.V");
    if (!diagonal && !has("recurrent.weight")) return;
    const auto both = neighbours();
    const auto loop = std::ranges::find_first_of(both.first, both.second, {}, &Graph::Node::path,
                                                 &Graph::Node::path);
    if (loop == both.first.end()) {
      throw Error("the file has recurrent weights for it; in a Network, add a ",
                  diagonal ? "OneToOne" : "Linear or Conv2d", " from it to itself");
    }
    const auto add = [&](const std::string& name, const Tensor& values) {
      added.emplace_back(join_path(loop->path, name), values);
    };
    for (const auto& wiring : loop->module->named_buffers(false))
      add(wiring.key(), wiring.value().clone());
    if (diagonal) {
      const Tensor weights = take("recurrent.V").flatten();
      const int64_t size = loop->module->output_shape().value_or(Shape(1)).numel();
      return add("weight", weights.numel() == 1 ? weights.repeat(size) : weights);
    }
    add("weight", take("recurrent.weight"));
    if (has("recurrent.bias")) add("bias", take("recurrent.bias"));
  }

  /// Building a neuron with the new options checks them, and gives the parameters of learned ones.
  void finish() {
    Description whole = ours_;
    whole.update(reading.options);
    const auto model = module_types().create(whole);
    for (const char* key : {"decay", "synapse_decay", "threshold", "reset", "inclusive"}) {
      if (whole.contains(key)) reading.conventions[key] = whole[key];
    }
    const auto parameters = model->named_parameters(false);
    for (const auto& learned : model->as<NeuronImpl>()->learned_options()) {
      const std::string name = "learned_" + learned.first;
      const Tensor own = reading.neuron->named_parameters(false)[name];
      if (parameters[name].numel() > own.numel()) {
        throw Error("it learns one ", learned.first, " where the file has several; in its option ",
                    "learn, set per to neuron");
      }
      // An option that the file says nothing of keeps what it has learned.
      const Tensor value = reading.options.erase(learned.first) > 0 ? parameters[name] : own;
      added.emplace_back(join_path(reading.path, name),
                         value.numel() == 1 ? value.expand_as(own).clone() : value.clone());
    }
  }

  torch::nn::Module* root_;
  const Value::Dict* tensors_;
  Description ours_;
};

}  // namespace

ForeignNeurons::ForeignNeurons(torch::nn::Module& root, Value::Dict& tensors,
                               const std::vector<std::string>& original_keys, bool reset_delay) {
  std::map<std::string, std::string> original;
  for (size_t k = 0; k < tensors.size(); ++k) original[tensors[k].first] = original_keys[k];
  for (const auto& member : spiking_modules(root)) {
    const std::string& path = member.first;
    auto* neuron = member.second->as<NeuronImpl>();
    const auto mark = original.find(join_path(path, "reset_mechanism_val"));
    const bool snntorch = mark != original.end();
    if (!neuron || (!snntorch && !original.contains(join_path(path, "w"))) ||
        !Internals::is_built_in(module_types(),
                                {{"type", registered_name(typeid(*neuron)).value_or("")}})) {
      continue;
    }
    NeuronKeys keys(root, path, *neuron, tensors);
    try {
      if (snntorch) {
        const std::string part = mark->second.substr(0, mark->second.rfind('.') + 1) + "recurrent";
        const auto inside = [&](const std::string& key) { return is_within(key, part); };
        keys.read_snntorch(std::ranges::any_of(original_keys, inside), reset_delay);
      } else {
        keys.read_spikingjelly();
      }
    } catch (const Error& error) {
      obstacles_.push_back(concat("Layer '", path, "': ", error.what(), "."));
      continue;
    }
    std::erase_if(tensors, [&](const auto& item) { return keys.taken.contains(item.first); });
    tensors.insert(tensors.end(), keys.added.begin(), keys.added.end());
    readings_.push_back(std::move(keys.reading));
  }
}

Description ForeignNeurons::apply(const std::string& source) const {
  Description conventions = Description::object();
  std::map<std::string, std::vector<std::string>> layers;
  for (const Reading& reading : readings_) {
    Internals::options_of(*reading.neuron)->parse(reading.options);
    Internals::apply_changes(*reading.neuron);
    conventions[reading.path] = reading.conventions;
    layers[reading.assumptions].push_back(concat("'", reading.path, "'"));
  }
  for (const auto& [assumptions, paths] : layers) {
    warn_once(concat(source, " sets the constants of ", c10::Join(", ", paths),
                     ". It does not record the rest; assuming ", assumptions));
  }
  return conventions;
}

}  // namespace snn
