#pragma once

#include <string>
#include <string_view>

// libyaml is stricter than YAML 1.2, and than people's files. These functions make up for that.

namespace snn {

/// libyaml refuses a file for one byte of Latin-1 or one control character, even in a comment or
/// in quotes. So each byte that is not printable ASCII passes through it as a private-use
/// character, U+10FF00 plus the byte. Tabs before a comment and on an empty line become spaces.
std::string for_libyaml(std::string_view text);
/// The bytes that one of its scalars stands for.
std::string from_libyaml(std::string_view text);

/// Respells `{key:}` or an anchor such as `&a.b`, if that is the `problem` that libyaml reported at
/// this line and column of `input`. Both count from 0.
bool respell(std::string& input, std::string_view problem, size_t line, size_t column);

}  // namespace snn
