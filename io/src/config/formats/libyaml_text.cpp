#include "config/formats/libyaml_text.h"

#include <algorithm>
#include <cstdint>

namespace snn {

std::string for_libyaml(std::string_view text) {
  std::string result;
  result.reserve(text.size());
  size_t indentation = 0;  // the length of the line so far, as long as it is blank
  for (const char c : text) {
    const auto byte = static_cast<uint8_t>(c);
    if (c == '#' || c == '\n') std::fill_n(result.rbegin(), indentation, ' ');
    const bool starts_line = result.empty() || result.back() == '\n';
    indentation = (c == ' ' || c == '\t') && (starts_line || indentation > 0) ? indentation + 1 : 0;
    if ((byte >= ' ' && byte <= '~') || c == '\n' || c == '\t') {
      result += c;
    } else {
      result += {'\xF4', '\x8F', static_cast<char>(0xBC | byte >> 6),
                 static_cast<char>(0x80 | (byte & 0x3F))};
    }
  }
  result.resize(result.size() - indentation);
  return result;
}

std::string from_libyaml(std::string_view text) {
  std::string result;
  while (!text.empty()) {
    const bool stands_in =
        text.size() >= 4 && text.starts_with("\xF4\x8F") && (text[2] & 0x3C) == 0x3C;
    result += stands_in ? static_cast<char>((text[2] & 3) << 6 | (text[3] & 0x3F)) : text[0];
    text.remove_prefix(stands_in ? 4 : 1);
  }
  return result;
}

bool respell(std::string& input, std::string_view problem, size_t line, size_t column) {
  const auto width_at = [&](size_t at) -> size_t { return input[at] == '\xF4' ? 4 : 1; };
  size_t at = 0;
  while (line > 0 && at < input.size()) line -= input[at++] == '\n';
  for (; column > 0 && at < input.size(); --column) at += width_at(at);
  if (problem == "found unexpected ':'" && input[at] == ':') {
    input.insert(at + 1, " ");
    return true;
  }
  const bool in_anchor = problem == "did not find expected alphabetic or numeric character";
  if (!in_anchor || (input[at] != '.' && input[at] != '/' && width_at(at) == 1)) return false;
  const auto byte = static_cast<uint8_t>(from_libyaml(input.substr(at, width_at(at)))[0]);
  input.replace(at, width_at(at), "_" + std::to_string(byte) + "_");
  return true;
}

}  // namespace snn
