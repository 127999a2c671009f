#pragma once

#include <algorithm>
#include <nlohmann/json.hpp>

#include "snn/core/error.h"

namespace snn {

/// Calls `read` with the JSON that describes a file's tensors. Errors call it the `what`.
template <class Read>
auto with_json_header(std::string_view text, const char* what, const Read& read) {
  constexpr size_t kMaxBytes = 100'000'000;
  constexpr int64_t kMaxValues = 1 << 22;  // each costs tens of bytes once it is parsed
  if (text.size() > kMaxBytes) throw FileError("the ", what, " is past the limit of 100 MB");
  const auto opens_value = [](char c) { return c == '[' || c == '{' || c == ','; };
  if (std::ranges::count_if(text, opens_value) > kMaxValues) {
    throw FileError("the ", what, " is past the limit of ", kMaxValues, " values");
  }
  try {
    return read(nlohmann::json::parse(text));
  } catch (const nlohmann::json::exception& error) {
    throw FileError("damaged ", what, ": ", error.what());
  }
}

inline int64_t header_integer(const nlohmann::json& number) {
  if (!number.is_number_integer()) throw FileError("damaged header: expected an integer");
  return number.get<int64_t>();
}

}  // namespace snn
