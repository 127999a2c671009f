#pragma once

#include <nlohmann/json.hpp>
#include <string>

namespace snn {

/// A tree as text that `parse_json` or `parse_yaml`, and Python, read back to the same values,
/// infinities included. A list of scalars stays on one line.
std::string format_json(const nlohmann::ordered_json& tree);
std::string format_yaml(const nlohmann::ordered_json& tree);

}  // namespace snn
