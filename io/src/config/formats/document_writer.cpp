#include "config/formats/document_writer.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <set>
#include <utility>

#include "files/text.h"
#include "snn/core/error.h"

namespace snn {
namespace {

using Tree = nlohmann::ordered_json;

/// Whether YAML, in any version, reads `text` without quotes as that same text.
bool is_plain(const std::string& text) {
  static const std::set<std::string> keywords = {"null", "true", "false", "yes", "no",  "on",
                                                 "off",  "y",    "n",     "inf", "nan", "infinity"};
  const auto letter = [](char c) { return (c >= 'a' && c <= 'z') || c == '_'; };
  const auto inner = [&](char c) { return letter(c) || (c >= '0' && c <= '9') || c == '.'; };
  const std::string lower = lower_case(text);
  return !lower.empty() && letter(lower[0]) && std::ranges::all_of(lower, inner) &&
         !keywords.contains(lower);
}

/// Escapes what JSON may quote as it is, but YAML forbids or takes for the end of a line.
std::string escaped_for_yaml(std::string_view quoted) {
  std::string text;
  for (size_t size = 1; !quoted.empty(); quoted.remove_prefix(size)) {
    size = std::max(1, std::countl_one(static_cast<uint8_t>(quoted[0])));
    const std::string_view c = quoted.substr(0, size);
    if ((c >= "\x7F" && c < "\u00A0") || c == "\u2028" || c == "\u2029" || c == "\uFFFE" ||
        c == "\uFFFF") {
      text += Tree(c).dump(-1, ' ', /*ensure_ascii=*/true).substr(1, 6);
    } else {
      text += c;
    }
  }
  return text;
}

std::string scalar_text(const Tree& value, bool yaml) {
  if (value.is_string()) {
    const auto& text = value.get_ref<const std::string&>();
    if (!is_utf8(text)) throw FileError("a name is not valid UTF-8");
    if (yaml) return is_plain(text) ? text : escaped_for_yaml(value.dump());
  }
  if (!value.is_number_float()) return value.dump();
  const double number = value;
  if (std::isnan(number)) return yaml ? ".nan" : "NaN";
  if (std::isinf(number)) return concat(number < 0 ? "-" : "", yaml ? ".inf" : "Infinity");
  std::string text = value.dump();
  if (text.find('.') == std::string::npos) text.insert(text.find('e'), ".0");  // for YAML 1.1
  return text;
}

bool fits_a_line(const Tree& value) {
  if (value.is_array()) return std::ranges::none_of(value, &Tree::is_structured);
  return !value.is_object() || value.empty();
}

std::string one_line(const Tree& value, bool yaml) {
  if (!value.is_array()) return scalar_text(value, yaml);
  std::string text;
  for (const Tree& item : value)
    text.append(text.empty() ? "" : ", ").append(scalar_text(item, yaml));
  return "[" + text + "]";
}

void append_json(std::string& out, const Tree& value, const std::string& indent) {
  if (fits_a_line(value)) {
    out += one_line(value, false);
    return;
  }
  out += value.is_object() ? "{" : "[";
  const char* separator = "\n";
  for (const auto& item : value.items()) {
    out.append(std::exchange(separator, ",\n")).append(indent).append("  ");
    if (value.is_object()) out += scalar_text(item.key(), false) + ": ";
    append_json(out, item.value(), indent + "  ");
  }
  out += "\n" + indent + (value.is_object() ? "}" : "]");
}

/// The first line of a block goes on from the present column.
void append_yaml(std::string& out, const Tree& value, const std::string& indent) {
  if (fits_a_line(value)) {
    out += one_line(value, true) + "\n";
    return;
  }
  bool first = true;
  for (const auto& item : value.items()) {
    if (!std::exchange(first, false)) out += indent;
    if (value.is_object()) {
      out += scalar_text(item.key(), true) + (fits_a_line(item.value()) ? ": " : ":\n  " + indent);
    } else {
      out += "- ";
    }
    append_yaml(out, item.value(), indent + "  ");
  }
}

}  // namespace

std::string format_json(const Tree& tree) {
  std::string out;
  append_json(out, tree, "");
  return out + "\n";
}

std::string format_yaml(const Tree& tree) {
  std::string out;
  append_yaml(out, tree, "");
  return out;
}

}  // namespace snn
