#include <torch/types.h>

#include <numbers>

#include "checkpoint/descriptions.h"
#include "dotted.h"
#include "files/text.h"
#include "snn/modules/connection.h"
#include "spaic/spaic.h"
#include "spaic/spaic_members.h"
#include "spaic/spaic_tables.h"
#include "tensors/assignment.h"

namespace snn {
namespace spaic {
namespace {

/// Of the objects that PyYAML writes, only tuples and NumPy's numbers have been made plain values.
void refuse_tags(const Description& tree) {
  if (!tree.is_structured()) return;
  if (tree.contains("!tag")) throw FileError("unsupported YAML tag ", tree["!tag"]);
  for (const auto& child : tree) refuse_tags(child);
}

/// A group, node, connection or learner, wherever it is nested.
struct Entry {
  std::string kind, path, assembly;
  const Description* body;
  std::string projection = {};
  /// Once a connection is built: the path of its weighted stage.
  std::optional<std::string> synapses = std::nullopt;
};

class Reader {
 public:
  Reader(Description document, const SideFiles& files, bool load_weights)
      : document_(std::move(document)) {
    refuse_tags(document_);
    collect(document_.front(), "");
    read_context(files, load_weights);
    blueprint_.network = {{"type", "Network"}, {"dt", context_.dt}};
    for (const char* kind : {"encoder", "neg", "con", "decoder", "monitor", "learner"}) {
      for (Entry& entry : entries_) {
        if (entry.kind == kind) at_place(concat("'", entry.path, "'"), [&] { add(entry); });
      }
    }
    if (!optimized_.empty()) blueprint_.optimized = optimized_;
  }

  const Blueprint& blueprint() const { return blueprint_; }

 private:
  static std::string kind_of(const Description& body) {
    std::string label = field(body, "_class_label", "");
    if (label == "<nod>") {
      label = field(body, "kind", field(body, "dec_target").is_null() ? "encoder" : "decoder");
    }
    std::erase_if(label, [](char c) { return c == '<' || c == '>'; });
    return lower_case(label);
  }

  void collect(const Description& list, const std::string& assembly,
               const std::string& projection = "") {
    for (const Description& item : list) {
      if (!item.is_object() || item.size() != 1)
        throw FileError("expected entries of one key each");
      const std::string name = item.begin().key();
      const Description& body = item.front();
      const std::string path =
          join_path(assembly, projection.empty() ? name : projection + "_" + name);
      if (path == "backend") {
        backend_ = body;
      } else if (path == "monitor") {
        for (const auto& monitor : body) {
          if (!monitor.is_object() || monitor.size() != 1) {
            throw FileError("monitor: expected entries of one key each");
          }
          entries_.push_back({"monitor", monitor.begin().key(), "", &monitor.front()});
        }
      } else if (body.is_array()) {
        collect(body, path);
      } else if (const std::string kind = kind_of(body); kind == "prj") {
        collect(body.at("conns"), assembly, name);
      } else if (std::set<std::string>{"neg", "con", "encoder", "decoder", "reward", "learner"}
                     .contains(kind)) {
        entries_.push_back({kind, path, assembly, &body, projection});
      } else {
        throw FileError("'", path, "': unsupported kind of entry '", kind, "'");
      }
    }
  }

  void read_context(const SideFiles& files, bool load_weights) {
    Description dt = field(backend_, "dt");
    Description runtime = field(backend_, "runtime");
    for (const Entry& entry : entries_) {
      const Description& body = *entry.body;
      if (dt.is_null())
        dt = field(body, "dt", field(body, "_dt", field(field(body, "parameters"), "dt")));
      if (runtime.is_null()) runtime = field(body, "time", field(body, "_time"));
      context_.legacy |= body.contains("pre_assembly") || body.contains("neuron_parameters");
    }
    if (!dt.is_null()) context_.dt = dt;
    if (!(context_.dt > 0)) throw FileError("dt must be above 0");
    if (!runtime.is_null()) context_.steps = steps_in(runtime, context_.dt);
    context_.load_weights = load_weights;
    if (field(backend_, "data_type") == "torch.float64") blueprint_.dtype = torch::kFloat64;
    if (backend_.contains("diff_para_dict")) context_.arrays = files(backend_["diff_para_dict"]);
    for (const char* file : {"_variables", "_parameters_dict"}) {
      if (!load_weights || !backend_.contains(file)) continue;
      for (auto& [key, value] : files(backend_[file]).tensors()) {
        context_.variables[split_key(key)] = std::move(value);
      }
    }
  }

  /// The entry that an id names, or a bare name as seen from an assembly.
  Entry& find(const Description& reference, const std::string& assembly) {
    if (!reference.is_string()) {
      throw FileError("one of its ends is null; the network was saved before it was built");
    }
    const std::string name = member_path(reference.get<std::string>());
    const bool is_id = name != reference.get<std::string>();
    for (const std::string& path : {is_id ? name : join_path(assembly, name), name}) {
      const auto found = std::ranges::find(entries_, path, &Entry::path);
      if (found != entries_.end()) return *found;
    }
    const auto ends_so = [&](const Entry& entry) { return entry.path.ends_with("." + name); };
    const auto nested = std::ranges::count_if(entries_, ends_so);
    if (nested == 1) return *std::ranges::find_if(entries_, ends_so);
    throw FileError("it refers to ", reference, ", which ",
                    nested > 1 ? "is ambiguous" : "does not exist");
  }

  Entry& end_of(const Entry& link, const std::string& side) {
    return find(field(*link.body, side, field(*link.body, side + "_assembly")), link.assembly);
  }

  Description& module_at(const std::string& path) { return member_at(blueprint_.network, path); }

  void place(Entry& entry, Part part, const std::string& from = "", const std::string& to = "") {
    for (const auto& [key, end] : {std::pair{"from", from}, {"to", to}}) {
      if (end.empty()) continue;
      if (!entry.assembly.empty() && !is_within(end, entry.assembly)) {
        throw FileError("it is inside '", entry.assembly, "', but '", end, "' is not");
      }
      part.module[key] = end.substr(entry.assembly.empty() ? 0 : entry.assembly.size() + 1);
    }
    if (!entry.projection.empty()) part.module["tags"] = {entry.projection};
    if (!module_at(entry.path).is_null()) throw FileError("two members have that name");
    module_at(entry.path) = std::move(part.module);
    for (auto& [name, value] : part.weights)
      blueprint_.weights.emplace_back(join_path(entry.path, name), value);
    for (const auto& name : part.frozen) blueprint_.modes[join_path(entry.path, name)] = "frozen";
    if (part.synapses) entry.synapses = join_path(entry.path, *part.synapses);
  }

  void add(Entry& entry) {
    const Description& body = *entry.body;
    context_.entry = entry.path;
    if (entry.kind == "neg") return place(entry, read_group(body, entry.path, context_));
    if (entry.kind == "con") return add_connection(entry);
    if (entry.kind == "monitor") return add_monitor(entry);
    if (entry.kind == "learner") return add_learner(body);
    if (entry.kind == "encoder") {
      blueprint_.network.emplace("input", entry.path);
      return place(entry, read_encoder(body, context_));
    }
    const Entry& target = find(field(body, "dec_target"), entry.assembly);
    blueprint_.network.emplace("output", entry.path);
    place(entry, read_decoder(body, shape_of(*target.body), context_), target.path);
  }

  void add_connection(Entry& entry) {
    const Entry& source = end_of(entry, "pre");
    const Entry& target = end_of(entry, "post");
    if (target.kind != "neg") throw FileError("its target '", target.path, "' is no neuron group");
    Queue queue{queue_length(*entry.body, context_.dt), 0};
    for (const Entry& other : entries_) {
      if (queue.own == 0 || other.kind != "con" || &end_of(other, "pre") != &source) continue;
      queue.shared = std::max(queue.shared, queue_length(*other.body, context_.dt));
    }
    place(entry,
          read_connection(*entry.body, entry.path, shape_of(*source.body), shape_of(*target.body),
                          queue, context_),
          source.path, target.path);
    Description bounds = {{"type", "ClampAtReset"}, {"connection", entry.synapses.value_or("")}};
    for (const char* key : {"w_min", "w_max"}) {
      const Description bound = field(field(*entry.body, "parameters"), key);
      if (!bound.is_null()) bounds[key] = bound;
    }
    const bool conv = field(*entry.body, "link_type", "").get<std::string>().starts_with("conv");
    if (bounds.size() > 2 && entry.synapses && !conv) blueprint_.rules.push_back(std::move(bounds));
  }

  void add_monitor(Entry& entry) {
    const Description& body = *entry.body;
    const Entry& target = find(field(body, "target"), "");
    const std::string key = split_key(field(body, "var_name", "{O}")).second;
    const std::string variable = key.starts_with('{') ? key.substr(1, key.size() - 2) : key;
    const bool spikes = field(body, "monitor_type") == "SpikeMonitor" || variable == "O";
    Description monitor = {{"type", spikes ? "SpikeMonitor" : "StateMonitor"}};
    if (target.kind == "con" || (spikes && variable != "O")) {
      throw FileError("unsupported monitor of '", variable, "' in '", target.path, "'");
    }
    if (!spikes) {
      monitor["variable"] = state_named(variable, module_at(target.path)["type"]);
      const double every = field(body, "dt", context_.dt).get<double>() / context_.dt;
      monitor["every"] = std::llround(std::clamp(every, 1.0, 1e15));
    }
    // A list of indices for each axis. A spike monitor keeps all, as its spikes name their neurons.
    if (const auto index = numeric_array(field(body, "index")); index && !spikes) {
      const Shape shape = shape_of(*target.body);
      const Tensor rows = (index->dim() == 1 ? index->unsqueeze(0) : *index).to(torch::kInt64);
      const Shape sizes = rows.size(0) == 1 ? Shape(shape.numel()) : shape;
      if (rows.dim() != 2 || rows.size(0) != std::ssize(sizes)) throw FileError("bad index");
      Tensor flat = torch::zeros_like(rows[0]);
      for (int64_t axis = 0; axis < rows.size(0); ++axis) flat = flat * sizes[axis] + rows[axis];
      monitor["neurons"] = nested_lists(flat);
    }
    place(entry, {std::move(monitor)}, target.path);
  }

  /// The connections and groups that a learner names, an assembly standing for all its members.
  std::vector<const Entry*> trainable(const Description& learner) {
    std::vector<std::string> names;
    decode(field(learner, "trainable", Description::array()), names);
    std::vector<const Entry*> found;
    for (const std::string& name : names) {
      const size_t before = found.size();
      for (const Entry& entry : entries_) {
        const bool inside = name == "<net>" || is_within(entry.path, name) ||
                            entry.projection == name || entry.path.ends_with("." + name) ||
                            (!entry.projection.empty() && entry.path.ends_with("_" + name));
        if (inside) found.push_back(&entry);
      }
      if (found.size() == before) throw FileError("it trains '", name, "', which does not exist");
    }
    std::ranges::sort(found);
    found.erase(std::unique(found.begin(), found.end()), found.end());
    return found;
  }

  void add_learner(const Description& body) {
    const std::string algorithm = field(body, "algorithm", "");
    Description options = field(body, "parameters", Description::object());
    options.erase("pathway");  // it only tells SPAIC what to keep a graph of
    if (field(options, "param_run_update", false) != false)
      throw FileError("unsupported option 'param_run_update'; save the network without it");
    if (lower_case(algorithm) == "stca" || lower_case(algorithm) == "stbp") {
      return add_gradient_learner(body, options, lower_case(algorithm) == "stca");
    }
    Description rule =
        read_kind(find_kind(learner_kinds(), algorithm, "learner"), options, context_);
    if (rule["type"] == "OnlineSTDP") rule.emplace("normalize_from", context_.steps - 1);
    if (rule["type"] == "OnlineRSTDP") rule.update(reward_options());
    for (const Entry* entry : trainable(body)) {
      if (!entry->synapses) continue;
      rule["connection"] = *entry->synapses;
      blueprint_.rules.push_back(rule);
    }
  }

  Description reward_options() {
    const auto node = std::ranges::find(entries_, "reward", &Entry::kind);
    if (node == entries_.end()) return Description::object();
    return at_place("'" + node->path + "'", [&]() -> Description {
      const std::string method =
          lower_case(field(*node->body, "coding_method", "").get<std::string>());
      const Description given = coding_options(*node->body);
      if (method == "environment_reward") {
        expect_options(given, {}, {"dec_sample_step", "reward_shape"}, context_);
        return Description::object();
      }
      if (method != "global_reward") throw FileError("unsupported reward '", method, "'");
      expect_options(given, {"pop_size", "dec_sample_step", "reward_signal", "punish_signal"},
                     {"reward_shape"}, context_);
      return {{"judge", find(field(*node->body, "dec_target"), node->assembly).path},
              {"neurons_per_class", field(given, "pop_size", 1)},
              {"window", field(given, "dec_sample_step", 1)},
              {"reward", field(given, "reward_signal", 1.0)},
              {"punishment", field(given, "punish_signal", -1.0)}};
    });
  }

  void add_gradient_learner(const Description& body, const Description& options, bool stca) {
    expect_options(options, {"alpha"}, {}, context_);
    const double alpha = field(options, "alpha", 0.5);
    if (std::exchange(has_gradients_, true))
      throw FileError("a second gradient learner is not supported");
    blueprint_.rules.push_back({{"type", "BPTT"}});
    for (const Entry& entry : entries_) {
      if (entry.kind != "neg") continue;
      module_at(entry.path)
          .update({{"surrogate", stca ? "box" : "gaussian"},
                   {"surrogate_width", stca ? alpha : std::sqrt(alpha)},
                   {"surrogate_height", stca ? 1 : 1 / (2 * std::numbers::pi * alpha)}});
    }
    for (const Entry* entry : trainable(body)) {
      for (const auto& weight : blueprint_.weights) {
        if (entry->synapses && is_within(weight.first, *entry->synapses))
          optimized_.push_back(weight.first);
      }
    }
    if (field(body, "optim_name").is_null()) return;
    blueprint_.optimizer = {{"type", body["optim_name"]}, {"lr", field(body, "optim_lr", 1e-3)}};
    blueprint_.optimizer.update(field(body, "optim_para", Description::object()));
    if (field(body, "lr_schedule_name").is_null()) return;
    blueprint_.schedule = {{"type", body["lr_schedule_name"]}};
    const Description given = field(body, "lr_schedule_para", Description::object());
    for (const auto& item : given.items())
      blueprint_.schedule[lower_case(item.key())] = item.value();
  }

  Description document_, backend_;
  std::vector<Entry> entries_;
  Context context_;
  Blueprint blueprint_;
  std::vector<std::string> optimized_;
  bool has_gradients_ = false;
};

}  // namespace
}  // namespace spaic

bool is_spaic_document(const Description& document) {
  if (!document.is_object() || document.size() != 1 || !document.front().is_array()) return false;
  return std::ranges::any_of(document.front(), [](const Description& item) {
    return item.is_object() && !item.empty() &&
           (item.front().contains("_class_label") || item.contains("monitor"));
  });
}

Model from_spaic(const Description& document, const SideFiles& files, bool load_weights) {
  return spaic::Reader(document, files, load_weights).blueprint().build();
}

StateDict from_spaic_parameters(torch::nn::Module& network, const StateDict& state) {
  const auto entries = weight_entries(network);
  StateDict ours;
  for (const auto& item : state) {
    const auto [member, variable] = spaic::split_key(item.key());
    std::string name = variable.substr(1, variable.size() - 2);
    for (const auto& [tensor, theirs] : spaic::neuron_tensors()) {
      if (variable == theirs) name = tensor;
    }
    name = join_path(member, name);
    const std::string nested = join_path(member + ".synapses", name.substr(name.rfind('.') + 1));
    if (std::ranges::count(entries, nested, &StateEntry::name) > 0) name = nested;
    Tensor value = item.value();
    if (name.ends_with(".delay")) {
      const auto& link =
          dynamic_cast<ConnectionLayerImpl&>(find_module(network, name.substr(0, name.rfind('.'))));
      value = spaic::delay_steps(value, link.dt(), link.max_delay() - 1, link.max_delay() - 1);
    }
    ours.insert(name, value);
  }
  // SPAIC saves only what it can train.
  for (const auto& entry : entries) {
    const size_t dot = entry.name.rfind('.');
    const auto* owner = dynamic_cast<Module*>(
        &find_module(network, entry.name.substr(0, dot == std::string::npos ? 0 : dot)));
    const bool fixed =
        entry.lifetime == Lifetime::persistent || (owner != nullptr && owner->frozen());
    if (fixed && !ours.contains(entry.name)) ours.insert(entry.name, entry.get().clone());
  }
  return ours;
}

}  // namespace snn
