#include "config/formats/yaml_scalars.h"

#include <charconv>
#include <cmath>

#include "files/array.h"
#include "files/text.h"

namespace snn {
namespace {

using Tree = nlohmann::ordered_json;

std::optional<Tree> decimal_integer(const std::string& text) {
  int64_t integer = 0;
  const char* end = text.data() + text.size();
  const auto parsed = std::from_chars(text.data() + (text.starts_with('+') ? 1 : 0), end, integer);
  if (parsed.ec != std::errc() || parsed.ptr != end) return std::nullopt;
  if (std::to_string(integer) == text) return integer;
  const auto real = static_cast<double>(integer);
  return std::abs(real) < 0x1p53 ? Tree(real) : Tree(text);
}

Bytes from_base64(std::string_view text) {
  constexpr std::string_view kDigits =
      "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
  std::string bytes;
  uint32_t bits = 0, count = 0;
  for (const char c : text) {
    const size_t digit = kDigits.find(c);
    if (digit == std::string_view::npos) continue;
    bits = bits << 6 | static_cast<uint32_t>(digit);
    count += 6;
    if (count < 8) continue;
    count -= 8;
    bytes += static_cast<char>(bits >> count);
  }
  return Bytes(std::move(bytes));
}

/// The text at a JSON pointer, or "".
std::string text_at(const Tree& tree, const char* path) {
  const Tree::json_pointer place(path);
  return tree.contains(place) && tree[place].is_string() ? tree[place].get<std::string>() : "";
}

}  // namespace

Tree plain_scalar(const std::string& text) {
  if (text.empty() || text == "~" || text == "null" || text == "Null" || text == "NULL") return {};
  if (auto integer = decimal_integer(text)) return *std::move(integer);
  if (const auto number = parse_number(text)) return *number;
  const std::string word = lower_case(text);
  if (word == ".inf" || word == "+.inf") return HUGE_VAL;
  if (word == "-.inf") return -HUGE_VAL;
  if (word == ".nan") return std::nan("");
  if (word == "true" || word == "yes") return true;
  if (word == "false" || word == "no") return false;
  return text;
}

std::optional<Tree> numpy_scalar(const Tree& arguments) {
  const auto* type = find_type(&ElementType::numpy, text_at(arguments, "/0/value/args/0"));
  const Bytes bytes = from_base64(text_at(arguments, "/1/value"));
  if (type == nullptr || bytes.size() != type->size) return std::nullopt;
  const Value number = python_number(dense_array(*type, {}, bytes));
  if (number.is<bool>()) return number.as<bool>();
  if (number.is<int64_t>()) return number.as<int64_t>();
  if (number.is<double>()) return number.as<double>();
  return std::nullopt;
}

}  // namespace snn
