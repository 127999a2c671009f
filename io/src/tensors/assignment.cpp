#include "tensors/assignment.h"

#include <torch/utils.h>

#include <unordered_map>

#include "files/mapping.h"
#include "tensors/tensor_value.h"

namespace snn {
namespace {

std::string listed(const char* heading, const std::vector<std::string>& keys) {
  constexpr size_t kShown = 20;
  if (keys.empty()) return "";
  std::string text = concat("\n  ", heading, " (", keys.size(), "):");
  for (size_t i = 0; i < std::min(keys.size(), kShown); ++i) text += "\n    " + keys[i];
  return keys.size() > kShown ? text + "\n    ..." : text;
}

}  // namespace

bool is_weight(const StateEntry& entry) {
  return entry.lifetime == Lifetime::parameter || entry.lifetime == Lifetime::persistent;
}

std::vector<StateEntry> weight_entries(const torch::nn::Module& module) {
  auto entries = state_entries(module);
  std::erase_if(entries, std::not_fn(is_weight));
  return entries;
}

Value::Dict entry_values(const std::vector<StateEntry>& entries) {
  Value::Dict values;
  values.reserve(entries.size());
  for (const auto& entry : entries) {
    const Tensor value = entry.get();
    if (!entry.optional || value.numel() > 0) values.emplace_back(entry.name, value);
  }
  return values;
}

Assignment::Assignment(const std::vector<StateEntry>& entries, const Value::Dict& tensors) {
  std::unordered_map<std::string_view, const Value*> unused;
  for (const auto& [name, value] : tensors) {
    if (!unused.emplace(name, &value).second) throw Error("two tensors are named '", name, "'");
  }
  for (const auto& entry : entries) {
    const auto found = unused.extract(entry.name);
    if (found.empty() && entry.optional) {
      pairs_.emplace_back(entry.set, at::empty({0}));
      continue;
    }
    if (found.empty()) {
      report_.missing.push_back(entry.name);
      continue;
    }
    const Tensor value = borrow_tensor(*found.mapped()).to_dense();
    const bool lossy = value.is_complex() && !entry.get().is_complex();
    const std::string problem = lossy ? "expected real numbers, got complex" : entry.check(value);
    if (problem.empty()) {
      pairs_.emplace_back(entry.set, value);
    } else {
      report_.mismatched.push_back(entry.name + ": " + problem);
    }
  }
  for (const auto& tensor : tensors) {
    if (unused.contains(tensor.first)) report_.unexpected.push_back(tensor.first);
  }
}

void Assignment::require_complete(const std::string& source, const std::string& cure) const {
  const std::string problems = listed("missing", report_.missing) +
                               listed("unexpected", report_.unexpected) +
                               listed("mis-shaped", report_.mismatched);
  if (problems.empty()) return;
  throw ShapeError(source, " does not fit the model, which is unchanged:", problems, "\n  ", cure);
}

void Assignment::apply() const {
  const torch::NoGradGuard no_grad;
  for (const auto& [set, value] : pairs_) {
    set(value);
    // So that a large model and its file are not both resident.
    if (value.is_non_overlapping_and_dense())
      release_mapped(value.const_data_ptr(), value.nbytes());
  }
}

}  // namespace snn
