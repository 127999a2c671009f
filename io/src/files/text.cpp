#include "files/text.h"

#include <algorithm>
#include <charconv>
#include <iomanip>

#include "files/byte_reader.h"

namespace snn {
namespace {

constexpr std::string_view kHexDigits = "0123456789abcdef";

// The bytes of the first character, or 0 if there is no valid one.
size_t character_size(std::string_view text) {
  if (text.empty()) return 0;
  const auto lead = static_cast<uint8_t>(text[0]);
  if (lead < 0x80) return 1;
  const auto size = static_cast<size_t>(std::countl_one(lead));
  if (size < 2 || size > 4 || size > text.size()) return 0;
  uint32_t code = lead & (0x7FU >> size);
  for (size_t k = 1; k < size; ++k) code = code << 6 | (text[k] & 0x3F);
  std::string shortest;
  append_utf8(shortest, code);
  return shortest == text.substr(0, size) && code <= 0x10FFFF && code >> 11 != 0x1B ? size : 0;
}

// UTF-8 sorts as its code points do.
bool is_control(std::string_view character) {
  const auto within = [&](uint32_t first, uint32_t last) {
    std::string low, high;
    append_utf8(low, first);
    append_utf8(high, last);
    return character >= low && character <= high;
  };
  if (character.size() == 1) return character[0] < ' ' || character[0] == '\x7F';
  return within(0x80, 0x9F) || within(0x2028, 0x202E) || within(0x2066, 0x2069);
}

bool starts_with_escape(std::string_view text) {
  return text.size() >= 4 && text.starts_with("\\x") &&
         text.substr(2, 2).find_first_not_of(kHexDigits) == std::string_view::npos;
}

Bytes from_utf16(const Bytes& file, bool big_endian) {
  if (file.size() % 2 != 0) throw FileError("UTF-16 text that is cut off in mid-character");
  ByteReader in(file);
  const auto unit = [&]() -> uint32_t {
    return big_endian ? in.be<uint16_t>() : in.le<uint16_t>();
  };
  std::string text;
  while (!in.done()) {
    uint32_t code = unit();
    if ((code & 0xFC00) == 0xD800) code = 0x10000 + ((code & 0x3FF) << 10 | (unit() & 0x3FF));
    append_utf8(text, code);
  }
  return Bytes(std::move(text));
}

Bytes with_newlines(std::string_view text) {
  std::string result;
  result.reserve(text.size());
  for (size_t i = 0; i < text.size(); ++i) {
    if (text[i] != '\r') {
      result += text[i];
    } else if (i + 1 == text.size() || text[i + 1] != '\n') {
      result += '\n';
    }
  }
  return Bytes(std::move(result));
}

}  // namespace

Bytes decode_text(const Bytes& file) {
  Bytes text = file;
  // Without a mark, UTF-16 shows in the zero byte of its first character.
  if (const auto start = file.view().substr(0, 2); start.size() == 2) {
    if (start == "\xFE\xFF" || start[0] == 0) text = from_utf16(file, true);
    if (start == "\xFF\xFE" || (start[0] != 0 && start[1] == 0)) text = from_utf16(file, false);
  }
  while (text.view().starts_with("\xEF\xBB\xBF")) text = text.slice(3, text.size() - 3);
  if (text.view().ends_with('\x1A')) text = text.slice(0, text.size() - 1);  // DOS's end of file
  if (text.view().find('\0') != std::string_view::npos) {
    throw FileError("expected text in UTF-8 or UTF-16, but found zero bytes");
  }
  return text.view().find('\r') == std::string_view::npos ? text : with_newlines(text.view());
}

void append_utf8(std::string& text, uint32_t code) {
  const int extra = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);
  constexpr std::array<uint32_t, 4> kLead = {0, 0xC0, 0xE0, 0xF0};
  text += static_cast<char>(kLead[extra] | code >> (6 * extra));
  for (int i = extra - 1; i >= 0; --i) text += static_cast<char>(0x80 | (code >> (6 * i) & 0x3F));
}

bool is_utf8(std::string_view text) {
  while (const size_t size = character_size(text)) text.remove_prefix(size);
  return text.empty();
}

std::string escape_stray_bytes(std::string_view text) {
  std::string result;
  result.reserve(text.size());
  while (!text.empty()) {
    const size_t size = character_size(text);
    if (size == 0) append_utf8(result, 0xDC00 + static_cast<uint8_t>(text[0]));
    result += text.substr(0, size);
    text.remove_prefix(std::max<size_t>(size, 1));
  }
  return result;
}

std::string restore_stray_bytes(std::string_view text) {
  std::string result;
  result.reserve(text.size());
  while (!text.empty()) {
    const bool escaped =
        text.size() >= 3 && (text.starts_with("\xED\xB2") || text.starts_with("\xED\xB3"));
    result += escaped ? static_cast<char>((text[1] & 3) << 6 | (text[2] & 0x3F)) : text[0];
    text.remove_prefix(escaped ? 3 : 1);
  }
  return result;
}

std::string spell_out(std::string_view text, Spelling spelling) {
  std::string result;
  result.reserve(text.size());
  while (!text.empty()) {
    const size_t size = character_size(text);
    const std::string_view character = text.substr(0, std::max<size_t>(size, 1));
    if (size == 0 || starts_with_escape(text) ||
        (spelling == Spelling::for_people && is_control(character))) {
      for (const uint8_t byte : character) {
        result += {'\\', 'x', kHexDigits[byte >> 4], kHexDigits[byte & 15]};
      }
    } else {
      result += character;
    }
    text.remove_prefix(character.size());
  }
  return result;
}

std::string_view trim(std::string_view text) {
  constexpr std::string_view kBlanks = " \t\r\n", kNoBreakSpace = "\xC2\xA0";
  for (size_t size = 0; size != text.size();) {
    size = text.size();
    text.remove_prefix(std::min(text.find_first_not_of(kBlanks), size));
    text = text.substr(0, text.find_last_not_of(kBlanks) + 1);
    if (text.starts_with(kNoBreakSpace)) text.remove_prefix(2);
    if (text.ends_with(kNoBreakSpace)) text.remove_suffix(2);
  }
  return text;
}

std::string lower_case(std::string_view text) {
  std::string result(text);
  for (char& c : result) c = c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c;
  return result;
}

std::optional<double> parse_number(std::string_view text) {
  if (text.starts_with('+')) text.remove_prefix(1);
  // from_chars would also take "nan" and "infinity".
  if (text.find_first_not_of("0123456789+-.eE") != std::string_view::npos) return std::nullopt;
  double value = 0;
  const char* end = text.data() + text.size();
  const auto parsed = std::from_chars(text.data(), end, value);
  if (parsed.ec != std::errc() || parsed.ptr != end) return std::nullopt;
  return value;
}

std::optional<double> parse_grouped(std::string_view text, char decimal) {
  using namespace std::string_view_literals;
  if (text.size() > 400) return std::nullopt;
  std::string plain(text);
  for (const auto gap :
       {decimal == '.' ? ","sv : "."sv, " "sv, "'"sv, "\u2019"sv, "\u00A0"sv, "\u202F"sv}) {
    if (plain.find(gap) == std::string::npos) continue;
    const size_t first = plain.find(gap), digit = plain.find_first_of("0123456789");
    if (digit >= first || plain[digit] == '0' || first - digit > 3) return std::nullopt;
    for (size_t at = first; at != std::string::npos; at = plain.find(gap)) {
      plain.erase(at, gap.size());
      const size_t end = std::min(plain.find_first_not_of("0123456789", at), plain.size());
      const bool three = end - at == 3;
      if (!three || plain.find(decimal) < at) return std::nullopt;
    }
  }
  std::ranges::replace(plain, ',', '.');
  return parse_number(plain);
}

std::string to_utf8(std::string_view text) {
  if (is_utf8(text)) return std::string(text);
  constexpr std::u16string_view kFrom0x80 =
      u"\u20AC\u0081\u201A\u0192\u201E\u2026\u2020\u2021\u02C6\u2030\u0160\u2039\u0152\u008D\u017D"
      u"\u008F"
      u"\u0090\u2018\u2019\u201C\u201D\u2022\u2013\u2014\u02DC\u2122\u0161\u203A\u0153\u009D\u017E"
      u"\u0178";
  std::string result;
  for (const uint8_t byte : text) append_utf8(result, byte >> 5 == 4 ? kFrom0x80[byte & 31] : byte);
  return result;
}

std::string some_of(const std::vector<std::string>& names, size_t shown) {
  std::string text;
  for (size_t k = 0; k < std::min(shown, names.size()); ++k) text += (k ? ", " : "") + names[k];
  return names.size() > shown ? concat(text, " and ", names.size() - shown, " more") : text;
}

std::string fixed_point(double value, int decimals) {
  return concat(std::fixed, std::setprecision(decimals), value);
}

}  // namespace snn
