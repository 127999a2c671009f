#pragma once

#include <map>
#include <set>
#include <sstream>

#include "snn/core/state.h"

// The spelling of C.

namespace snn::c {

/// A piece of C, from text or a whole number.
struct Text : std::string {
  Text(std::string text = {}) : std::string(std::move(text)) {}
  Text(const char* text) : std::string(text) {}
  template <std::integral Number>
  Text(Number number) : std::string(std::to_string(number)) {}
};
using Words = std::map<std::string, Text>;

/// `pattern` with each `@key@` replaced. A line that this leaves empty is dropped.
std::string fill(std::string_view pattern, const Words& words);

/// A float constant. What float32 cannot hold becomes the largest that it can.
std::string number(double value);
/// The values of a tensor in their logical order, in braces.
std::string initializer(const Tensor& values);

/// Any text as the end of an identifier, with `_` for what none can hold; and as part of a comment
/// on a line of its own, with `\xHH` for what could mean anything to a compiler.
std::string identifier_from(std::string_view text);
std::string comment_from(std::string_view text);

/// The smallest unsigned type that holds `largest`.
const char* unsigned_type(int64_t largest);
/// The bytes of "float" or of an integer type such as "uint16_t".
int64_t size_of(std::string_view type);

std::set<std::string> identifiers_in(std::string_view code);
/// `code` with each line indented by its depth in braces.
std::string indented(std::string_view code);

}  // namespace snn::c
