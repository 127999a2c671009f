#include "tensors/formats/value_tree.h"

#include <algorithm>
#include <array>
#include <unordered_set>

#include "files/text.h"

namespace snn {
namespace {

constexpr size_t kMaxName = 4096;
constexpr std::string_view kUnreadable = "tensor of ";

const Value::Dict* entries_of(const Value& value) {
  if (value.is<Value::Dict>()) return &value.as<Value::Dict>();
  return value.is<Value::Opaque>() ? &value.as<Value::Opaque>().fields : nullptr;
}

template <class Visit>
void walk_from(const Value& value, std::string& path, const Visit& visit) {
  const auto descend = [&](std::string_view key, const Value& child) {
    const size_t size = path.size();
    path.append(size == 0 ? "" : ".").append(key);
    walk_from(child, path, visit);
    path.resize(size);
  };
  visit(path, value);
  if (const auto* entries = entries_of(value)) {
    for (const auto& [key, child] : *entries) descend(key, child);
  } else if (value.is<Value::List>()) {
    for (size_t i = 0; const Value& child : value.as<Value::List>()) {
      descend(std::to_string(i++), child);
    }
  }
}

Value::Dict collect_tensors(const Value& tree, bool unreadable_too) {
  Value::Dict found;
  std::string root;
  walk_from(tree, root, [&](const std::string& path, const Value& value) {
    if (!value.is_tensor() && !(unreadable_too && is_unreadable_tensor(value))) return;
    if (path.size() > kMaxName) throw FileError("a tensor's name is past the limit of 4096 bytes");
    found.emplace_back(path, value);
  });
  return found;
}

}  // namespace

std::string Value::kind() const {
  if (is<Opaque>()) {
    const std::string& type = std::get<Opaque>(data_).type;
    if (type == "torch._utils._rebuild_qtensor") return "a quantised tensor";
    return (type.starts_with(kUnreadable) ? "a " : "an object of type ") + type;
  }
  constexpr std::array kKinds = {"None",     "a boolean",      "an integer", "a float",
                                 "text",     "bytes",          "a list",     "a dictionary",
                                 "a tensor", "a sparse tensor"};
  return kKinds.at(data_.index());
}

const Value* Value::find(std::string_view key) const {
  const Dict* entries = entries_of(*this);
  if (entries == nullptr) return nullptr;
  const auto found = std::ranges::find(*entries, key, &Dict::value_type::first);
  return found == entries->end() ? nullptr : &found->second;
}

const Value& Value::at(std::string_view key) const {
  if (const Value* found = find(key)) return *found;
  const Dict* entries = entries_of(*this);
  if (entries == nullptr) throw FileError("expected a dictionary with '", key, "', found ", kind());
  std::vector<std::string> keys;
  for (const auto& entry : *entries) {
    if (keys.size() < 50) keys.push_back(entry.first.substr(0, 200));
  }
  throw FileError("no key '", key, "'", suggest(std::string(key), keys));
}

Value::Dict Value::tensors() const { return collect_tensors(*this, false); }
Value::Dict all_tensors(const Value& tree) { return collect_tensors(tree, true); }

void walk(const Value& tree, const std::function<void(const std::string&, const Value&)>& visit) {
  std::string root;
  walk_from(tree, root, visit);
}

Value unreadable_tensor(std::string_view element_type) {
  return Value::Opaque{concat(kUnreadable, element_type), {}};
}

bool is_unreadable_tensor(const Value& value) {
  if (!value.is<Value::Opaque>()) return false;
  const std::string& type = value.as<Value::Opaque>().type;
  return type.starts_with(kUnreadable) || type.starts_with("torch._utils._rebuild");
}

std::string named_kinds(const Value::Dict& values) {
  constexpr size_t kShown = 5;
  std::string text;
  for (size_t i = 0; i < std::min(values.size(), kShown); ++i) {
    text += concat(i == 0 ? "'" : ", '", values[i].first, "' (", values[i].second.kind(), ")");
  }
  return values.size() > kShown ? concat(text, " and ", values.size() - kShown, " more") : text;
}

void check_distinct_names(const Value::Dict& tensors) {
  std::unordered_set<std::string_view> names;
  for (const auto& [name, tensor] : tensors) {
    if (names.insert(name).second) continue;
    throw FileError("two tensors would be named '", name, "'; rename one of their keys");
  }
}

void check_tensor_names(const Value::Dict& tensors, const char* format) {
  check_distinct_names(tensors);
  for (const auto& [name, tensor] : tensors) {
    if (is_utf8(name)) continue;
    throw FileError(format, " cannot hold the name '", name,
                    "', which is not UTF-8; write a .pt file instead");
  }
}

}  // namespace snn
