#include "snn/io/state_dict.h"

#include <set>

#include "checkpoint/checkpoint_file.h"
#include "dotted.h"
#include "files/files.h"
#include "tensors/assignment.h"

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

bool shares_a_key(const Value::Dict& tensors, const std::set<std::string>& wanted) {
  return std::ranges::any_of(tensors,
                             [&](const auto& item) { return wanted.contains(item.first); });
}

Value::Dict select_weights(const Value::Dict& tensors, const std::set<std::string>& wanted,
                           const std::optional<std::string>& key) {
  if (key) {
    auto selected = subtree(tensors, *key);
    if (!selected.empty()) return selected;
    std::set<std::string> roots;
    for (const auto& item : tensors) roots.insert(item.first.substr(0, item.first.find('.')));
    throw OptionError({"key"}, concat("there are no tensors under '", *key, "'",
                                      suggest(*key, {roots.begin(), roots.end()})));
  }
  if (shares_a_key(tensors, wanted)) return tensors;
  for (const char* usual : {"state_dict", "model_state_dict", "model", "net"}) {
    if (auto selected = subtree(tensors, usual); !selected.empty()) return selected;
  }
  return tensors;
}

/// Wrappers such as DataParallel put their own name in front of every key.
Value::Dict unwrap_weights(const Value::Dict& tensors, const std::set<std::string>& wanted) {
  for (Value::Dict inner = tensors; inner.size() == tensors.size() && !inner.empty();) {
    if (shares_a_key(inner, wanted)) return inner;
    inner = subtree(inner, inner[0].first.substr(0, inner[0].first.find('.', 1)));
  }
  return tensors;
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
    return replacement + name.substr(item.key().size());
  }
  return name;
}

LoadReport load_weights(torch::nn::Module& module, const Value::Dict& all,
                        const StateDictOptions& options, const std::string& source) {
  if (!options.rename().is_object()) throw OptionError({"rename"}, "expected a map of names");
  const auto entries = weight_entries(module);
  std::set<std::string> wanted;
  for (const auto& entry : entries) wanted.insert(entry.name);

  Value::Dict tensors = select_weights(all, wanted, options.key());
  if (!options.strip()) tensors = unwrap_weights(tensors, wanted);
  for (auto& [name, value] : tensors) {
    if (const auto& prefixes = options.strip()) name = stripped(name, *prefixes);
    name = renamed(name, options.rename());
  }

  const Assignment assignment(entries, tensors);
  if (options.strict() || assignment.empty()) {
    assignment.require_complete(
        source,
        "Adapt its keys with the options key, strip and rename, or load a part with "
        "strict = false.");
  }
  assignment.apply();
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

LoadReport load_state_dict(torch::nn::Module& module, const std::filesystem::path& path,
                           const StateDictOptions& options) {
  const Value file = read_merged(path);
  return naming(path, [&] { return load_weights(module, file.tensors(), options, path.string()); });
}

LoadReport load_state_dict(torch::nn::Module& module, const StateDict& weights,
                           const StateDictOptions& options) {
  Value::Dict tensors;
  for (const auto& item : weights) tensors.emplace_back(item.key(), item.value());
  return load_weights(module, tensors, options, "the state_dict");
}

}  // namespace snn
