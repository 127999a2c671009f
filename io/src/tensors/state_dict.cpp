#include "snn/io/state_dict.h"

#include <set>

#include "checkpoint/checkpoint_file.h"
#include "dotted.h"
#include "files/files.h"
#include "snn/modules/neuron.h"
#include "tensors/assignment.h"
#include "tensors/foreign_neurons.h"
#include "tensors/formats/value_tree.h"
#include "tensors/parametrized.h"

namespace snn {
namespace {

/// The tensors below the dotted path `root`, without it.
Value::Dict subtree(const Value::Dict& tensors, const std::string& root) {
  if (root.empty()) return tensors;
  Value::Dict below;
  for (const auto& [name, value] : tensors) {
    if (name.starts_with(root + ".")) below.emplace_back(name.substr(root.size() + 1), value);
  }
  return below;
}

std::string stripped(std::string name, const std::vector<std::string>& prefixes) {
  for (std::string prefix : prefixes) {
    if (!prefix.ends_with('.')) prefix += '.';
    if (name.starts_with(prefix)) name.erase(0, prefix.size());
  }
  return name;
}

std::string renamed(const std::string& name, const Description& names) {
  for (const auto& item : names.items()) {
    if (!is_within(name, item.key())) continue;
    std::string replacement;
    within("rename", [&] { decode(item.value(), replacement); });
    return join_path(replacement, name.substr(std::min(item.key().size() + 1, name.size())));
  }
  return name;
}

/// Without the levels that torch.compile, DataParallel, activation checkpointing and FSDP add for a
/// module that they wrap.
std::string without_wrappers(const std::string& name) {
  std::string path = "." + name;
  for (const std::string_view level :
       {"._orig_mod.", ".module.", "._checkpoint_wrapped_module.", "._fsdp_wrapped_module."}) {
    for (size_t at = 0; (at = path.find(level, at)) != std::string::npos;) {
      path.erase(at, level.size() - 1);
    }
  }
  return path.substr(1);
}

/// Turns the keys of a file into those that a module wants.
class KeyAdapter {
 public:
  KeyAdapter(torch::nn::Module& module, const std::vector<StateEntry>& entries,
             const StateDictOptions& options)
      : options_(&options) {
    for (const auto& entry : entries) wanted_.insert(entry.name);
    for (const auto& [path, member] : spiking_modules(module)) {
      if (member->as<NeuronImpl>() != nullptr) neurons_.insert(path);
    }
  }

  /// The part of a file that is for the module, under the file's names.
  Value::Dict part_of(const Value::Dict& all) const {
    return unwrapped(selected(with_plain_weights(all, wanted_)));
  }

  /// Whether a key is one of a neuron's own, which in snnTorch include its recurrent weights.
  bool is_for_neuron(const std::string& name) const {
    const size_t dot = std::min(name.rfind(".recurrent."), name.rfind('.'));
    return neurons_.contains(name.substr(0, dot == std::string::npos ? 0 : dot));
  }

  /// The options may be written for the keys with or without their wrappers.
  std::string final_name(const std::string& name) const {
    std::string given = adapted(name);
    for (const std::string& candidate :
         {given, without_wrappers(given), adapted(without_wrappers(name))}) {
      if (wanted_.contains(candidate) || is_for_neuron(candidate)) return candidate;
    }
    return given;
  }

 private:
  std::string adapted(const std::string& name) const {
    const auto& prefixes = options_->strip();
    return renamed(prefixes ? stripped(name, *prefixes) : name, options_->rename());
  }

  /// Whether the module wants any of the keys, once they are stripped and renamed.
  bool fits(const Value::Dict& tensors) const {
    return std::ranges::any_of(
        tensors, [&](const auto& item) { return wanted_.contains(final_name(item.first)); });
  }

  Value::Dict selected(const Value::Dict& all) const {
    if (const auto& key = options_->key()) {
      auto below = subtree(all, *key);
      if (!below.empty()) return below;
      std::set<std::string> roots;
      for (const auto& item : all) roots.insert(item.first.substr(0, item.first.find('.')));
      throw OptionError({"key"}, concat("there are no tensors under '", *key, "'",
                                        suggest(*key, {roots.begin(), roots.end()})));
    }
    if (std::ranges::any_of(all, [&](const auto& item) { return wanted_.contains(item.first); })) {
      return all;
    }
    for (const char* usual : {"state_dict", "model_state_dict", "model", "net"}) {
      const auto below = subtree(all, usual);
      // `rename` may be written for the whole keys, as in "model.fc".
      if (!below.empty()) return fits(unwrapped(below)) || !fits(all) ? below : all;
    }
    return all;
  }

  /// Without the prefix that a wrapper such as DataParallel puts in front of every key.
  Value::Dict unwrapped(const Value::Dict& tensors) const {
    if (options_->strip()) return tensors;
    for (Value::Dict inner = tensors; inner.size() == tensors.size() && !inner.empty();) {
      if (fits(inner)) return inner;
      inner = subtree(inner, inner[0].first.substr(0, inner[0].first.find('.', 1)));
    }
    return tensors;
  }

  const StateDictOptions* options_;
  std::set<std::string> wanted_, neurons_;
};

/// What no option can mend, if the file has such tensors among those that were not used.
std::string obstacle(const Value::Dict& unreadable, const LoadReport& report) {
  if (report.missing.empty()) return "";
  if (!unreadable.empty()) return concat("It has ", named_kinds(unreadable), kMakeReadable, ".");
  const auto part = std::ranges::find_if(report.unexpected, is_weight_part);
  if (part == report.unexpected.end()) return "";
  return concat("'", *part,
                "' is a part of a weight that PyTorch computes, so no rename can help; ",
                "save the model after remove_parametrizations or remove_spectral_norm.");
}

/// Why the file has constants of neurons that were not used, if it does.
std::string unused_constants(const ForeignNeurons& neurons, const KeyAdapter& keys,
                             const LoadReport& report) {
  if (!neurons.obstacles().empty()) return c10::Join("\n  ", neurons.obstacles());
  for (const std::string& key : report.unexpected) {
    if (key.ends_with(".reset_mechanism_val")) {
      return concat("'", key.substr(0, key.rfind('.')), "' is a neuron of snnTorch's; give one of ",
                    "the model's that name, or lead it there with the option rename.");
    }
    if (keys.is_for_neuron(key)) {
      return concat("'", key, "' is for a neuron that has no such tensor; give it options that ",
                    "mean the same, and load with strict = false.");
    }
  }
  return "";
}

LoadReport load_weights(torch::nn::Module& module, const Value::Dict& all,
                        const StateDictOptions& options, const std::string& source,
                        Description& conventions) {
  if (!options.rename().is_object()) throw OptionError({"rename"}, "expected a map of names");
  auto entries = weight_entries(module);
  Value::Dict tensors, unreadable;
  std::set<std::string> given;
  std::vector<std::string> original_keys;
  const KeyAdapter keys(module, entries, options);
  for (auto& item : keys.part_of(all)) {
    if (item.second.is_tensor()) original_keys.push_back(item.first);
    item.first = keys.final_name(item.first);
    given.insert(item.first);
    (item.second.is_tensor() ? tensors : unreadable).push_back(std::move(item));
  }
  const ForeignNeurons neurons(module, tensors, original_keys, options.reset_delay());
  // As in torch, a norm keeps its own count of batches if the file has none.
  std::erase_if(entries, [&](const StateEntry& entry) {
    return ("." + entry.name).ends_with(".num_batches_tracked") && !given.contains(entry.name);
  });
  const Assignment assignment(entries, tensors);
  std::string cause = obstacle(unreadable, assignment.report());
  if (cause.empty()) cause = unused_constants(neurons, keys, assignment.report());
  if (options.strict() || assignment.empty()) {
    assignment.require_complete(
        source, !cause.empty() ? cause
                               : "Adapt its keys with the options key, strip and rename, or load a "
                                 "part with strict = false.");
  }
  if (!cause.empty()) warn_once(concat(source, ": some weights were not loaded. ", cause));
  assignment.apply();
  conventions = neurons.apply(source);
  return assignment.report();
}

}  // namespace

StateDict state_dict(const torch::nn::Module& module) {
  StateDict weights;
  for (const auto& entry : weight_entries(module)) weights.insert(entry.name, entry.get());
  return weights;
}

void save_state_dict(const torch::nn::Module& module, const std::filesystem::path& path) {
  write_value(path, entry_values(weight_entries(module)));
}

LoadReport load_weights_file(torch::nn::Module& module, const std::filesystem::path& path,
                             const StateDictOptions& options, Description& conventions) {
  const Value file = read_merged(path);
  return naming(path, [&] {
    return load_weights(module, all_tensors(file), options, path.string(), conventions);
  });
}

LoadReport load_state_dict(torch::nn::Module& module, const std::filesystem::path& path,
                           const StateDictOptions& options) {
  Description conventions;
  return load_weights_file(module, path, options, conventions);
}

LoadReport load_state_dict(torch::nn::Module& module, const StateDict& weights,
                           const StateDictOptions& options) {
  Value::Dict tensors;
  for (const auto& item : weights) tensors.emplace_back(item.key(), item.value());
  Description conventions;
  return load_weights(module, tensors, options, "the state_dict", conventions);
}

}  // namespace snn
