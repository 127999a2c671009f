#pragma once

#include <nlohmann/json.hpp>
#include <optional>
#include <string>

namespace snn {

/// What an unquoted YAML scalar means.
///
/// `0x10`, `1_000` and `on` stay text, since only the option that gets them knows whether they are
/// a name or a value: see `decode`. `007` becomes 7.0, which no option takes for the text "7".
nlohmann::ordered_json plain_scalar(const std::string& text);

/// The value of a NumPy scalar from the list that PyYAML writes for it: its type and its bytes.
/// Unset if the list is anything else.
std::optional<nlohmann::ordered_json> numpy_scalar(const nlohmann::ordered_json& arguments);

}  // namespace snn
