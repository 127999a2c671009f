#pragma once

#include <string>
#include <string_view>

namespace snn {

/// Whether the dotted name `name` is `path` itself or lies below it.
inline bool is_within(std::string_view name, std::string_view path) {
  return name.starts_with(path) && (name.size() == path.size() || name[path.size()] == '.');
}

/// `parent.child`, or whichever is not empty.
inline std::string join_path(const std::string& parent, const std::string& child) {
  return parent.empty() || child.empty() ? parent + child : parent + "." + child;
}

}  // namespace snn
