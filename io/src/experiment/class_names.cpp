#include "experiment/class_names.h"

#include <torch/types.h>

#include <set>
#include <unordered_map>

namespace snn {
namespace {

bool only_numbered(const std::vector<std::string>& classes) {
  for (size_t k = 0; k < classes.size(); ++k) {
    if (classes[k] != std::to_string(k)) return false;
  }
  return true;
}

}  // namespace

ClassMatch::ClassMatch(const Dataset& data, const std::vector<std::string>& model) {
  const auto& given = data.classes();
  if (given == model || given.empty() || model.empty()) return;
  if (only_numbered(given) && only_numbered(model)) return;
  std::unordered_map<std::string_view, int64_t> known;
  for (const std::string& name : model) known.emplace(name, std::ssize(known));
  std::vector<int64_t> translated;
  translated.reserve(given.size());
  for (const std::string& name : given)
    translated.push_back(known.contains(name) ? known[name] : -1);
  for (int64_t i = 0; i < data.size() && !unknown; ++i) {
    if (translated.at(data.label(i)) < 0) unknown = given[data.label(i)];
  }
  // The classes of steps show only when they are read, so any may come.
  const auto missing = std::ranges::find(translated, -1);
  if (data.task().per_step && missing != translated.end())
    unknown = given[missing - translated.begin()];
  if (!unknown) labels = at::tensor(translated);
  unnamed = std::ranges::max(translated) < 0 && (only_numbered(given) || only_numbered(model));
}

std::vector<std::string> class_changes(const std::vector<std::string>& before,
                                       const std::vector<std::string>& now) {
  std::vector<std::string> changes;
  const auto add_missing = [&](const auto& from, const auto& in, const char* verdict) {
    const std::set<std::string> present(in.begin(), in.end());
    for (const std::string& name : from) {
      if (!present.contains(name)) changes.push_back(concat("the class '", name, "' is ", verdict));
    }
  };
  add_missing(before, now, "gone");
  add_missing(now, before, "new");
  if (changes.empty() && before != now) changes.emplace_back("the classes are in another order");
  return changes;
}

}  // namespace snn
