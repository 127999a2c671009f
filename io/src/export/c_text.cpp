#include "export/c_text.h"

#include <torch/types.h>

#include <charconv>

#include "files/text.h"

namespace snn::c {
namespace {

bool in_identifier(char letter) {
  return (letter >= 'a' && letter <= 'z') || (letter >= 'A' && letter <= 'Z') ||
         (letter >= '0' && letter <= '9') || letter == '_';
}

template <class Visit>
void for_each_line(std::string_view text, const Visit& visit) {
  while (!text.empty()) {
    const size_t end = std::min(text.find('\n'), text.size());
    visit(text.substr(0, end));
    text.remove_prefix(std::min(end + 1, text.size()));
  }
}

}  // namespace

std::string fill(std::string_view pattern, const Words& words) {
  std::string result;
  if (pattern.starts_with('\n')) pattern.remove_prefix(1);
  for_each_line(pattern, [&](std::string_view line) {
    std::string filled;
    const bool has_words = line.find('@') != std::string_view::npos;
    for (size_t open = 0; (open = line.find('@')) != std::string_view::npos;) {
      const size_t close = line.find('@', open + 1);
      filled += line.substr(0, open);
      filled += words.at(std::string(line.substr(open + 1, close - open - 1)));
      line.remove_prefix(close + 1);
    }
    filled += line;
    if (has_words && trim(filled).empty()) return;
    result += filled.ends_with('\n') ? filled : filled + '\n';
  });
  return result;
}

std::string number(double value) {
  constexpr double kLargest = std::numeric_limits<float>::max();
  if (std::isnan(value)) throw Error("a constant of the network is NaN; check its options");
  std::array<char, 32> digits{};
  const auto rounded = static_cast<float>(std::clamp(value, -kLargest, kLargest));
  std::string text(digits.data(), std::to_chars(digits.data(), digits.data() + 32, rounded).ptr);
  return text + (text.find_first_of(".e") == std::string::npos ? ".0f" : "f");
}

std::string initializer(const Tensor& values) {
  constexpr size_t kLineWidth = 84;
  const Tensor all = values.to(at::kDouble).contiguous();
  const bool whole = !values.is_floating_point();
  std::string text = "{\n";
  size_t line = text.size();
  for (const double value : c10::ArrayRef(all.const_data_ptr<double>(), all.numel())) {
    if (text.size() - line > kLineWidth) {
      text.back() = '\n';
      line = text.size();
    }
    text += whole ? std::to_string(static_cast<int64_t>(value)) : number(value);
    text += ", ";
  }
  if (all.numel() == 0) text += "0 ";
  text.back() = '\n';
  return text + "}";
}

std::string identifier_from(std::string_view text) {
  constexpr size_t kLongest = 32;
  std::string name(text.substr(0, kLongest));
  std::ranges::replace_if(name, std::not_fn(in_identifier), '_');
  return name;
}

// Without * and ?, no comment can end and no trigraph begin; and a \ could join two lines.
std::string comment_from(std::string_view text) {
  const std::string spelled = spell_out(text, Spelling::for_people);
  std::string comment;
  for (size_t k = 0; k < spelled.size(); ++k) {
    const char letter = spelled[k];
    const bool unsafe = letter == '*' || letter == '?' || (letter == '\\' && spelled[k + 1] != 'x');
    comment += unsafe ? concat("\\x", std::hex, int{letter}) : std::string(1, letter);
  }
  return comment;
}

const char* unsigned_type(int64_t largest) {
  return largest < 1 << 8 ? "uint8_t" : largest < 1 << 16 ? "uint16_t" : "uint32_t";
}

int64_t size_of(std::string_view type) {
  return type.ends_with("8_t") ? 1 : type.ends_with("16_t") ? 2 : type.ends_with("64_t") ? 8 : 4;
}

std::set<std::string> identifiers_in(std::string_view code) {
  std::set<std::string> names;
  for (const char* at = code.begin(); at != code.end();) {
    const char* begin = std::find_if(at, code.end(), in_identifier);
    at = std::find_if_not(begin, code.end(), in_identifier);
    names.emplace(begin, at);
  }
  return names;
}

std::string indented(std::string_view code) {
  std::string result;
  int64_t depth = 0;
  for_each_line(code, [&](std::string_view line) {
    line = trim(line);
    const int64_t own = line.starts_with('}') ? depth - 1 : depth;
    if (!line.empty() && !line.starts_with('#')) result.append(2 * own, ' ');
    const bool in_comment = line.starts_with("* ") || line == "*" || line == "*/";
    if (in_comment) result += ' ';
    (result += line) += '\n';
    if (!in_comment && !line.starts_with("/*"))
      depth += std::ranges::count(line, '{') - std::ranges::count(line, '}');
  });
  return result;
}

}  // namespace snn::c
