#pragma once

#include <optional>
#include <string_view>
#include <vector>

#include "snn/io/store.h"

namespace snn {

/// UTF-8 with '\n' line ends, from UTF-8 or UTF-16, with or without a byte-order mark, and with
/// any system's line ends. Text that is already so is not copied.
Bytes decode_text(const Bytes& file);

void append_utf8(std::string& text, uint32_t code);
bool is_utf8(std::string_view text);

/// Spells each byte that is not UTF-8 as a lone surrogate, as Python does in file names; and back.
std::string escape_stray_bytes(std::string_view text);
std::string restore_stray_bytes(std::string_view text);

/// What `spell_out` escapes: bytes that are not UTF-8, and for people also the characters that
/// command a terminal, break a line or turn the direction of text.
enum class Spelling : uint8_t { utf8, for_people };

/// Writes those bytes as `\xHH`, and likewise a backslash that could be taken for such an escape.
std::string spell_out(std::string_view text, Spelling spelling);

/// `text` without blanks at either end.
std::string_view trim(std::string_view text);

/// `text` with its ASCII letters in lower case.
std::string lower_case(std::string_view text);

/// The decimal number that all of `text` spells, in any locale.
std::optional<double> parse_number(std::string_view text);

/// The same for a number whose `decimal` mark is '.' or ',', and whose thousands may be set apart
/// by the other of the two, by spaces or by apostrophes.
std::optional<double> parse_grouped(std::string_view text, char decimal);

/// `text` if it is UTF-8, and otherwise its reading as Windows-1252, which old spreadsheets write.
std::string to_utf8(std::string_view text);

/// The first few names, as in "a, b, c and 7 more".
std::string some_of(const std::vector<std::string>& names, size_t shown = 5);

/// `value` with a fixed number of decimals.
std::string fixed_point(double value, int decimals);
/// A fraction as "87.25%".
inline std::string percentage(double fraction) { return fixed_point(100 * fraction, 2) + "%"; }

}  // namespace snn
