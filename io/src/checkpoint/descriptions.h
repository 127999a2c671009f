#pragma once

#include <optional>
#include <string>

#include "snn/core/options.h"
#include "snn/io/value.h"

namespace snn {

/// A description as a tree that files can hold, and back. Long arrays of numbers become tensors.
Value to_value(const Description& description);
Description to_description(const Value& value);

/// Adds a key that `object` is known not to have. `object[key]` would search it in linear time.
inline void append_entry(Description& object, std::string key, Description value) {
  object.get_ref<Description::object_t&>().emplace_back(std::move(key), std::move(value));
}

/// A stored description with each infinity, which options no longer take, replaced by the largest
/// float32 of that sign. As a threshold, bound or time constant, that acts alike.
Description with_finite_numbers(Description stored);

/// A rectangular nest of lists of numbers as a tensor: int64 if all are integers, else float64.
std::optional<Tensor> numeric_array(const Description& description);
Description nested_lists(const Tensor& tensor);

/// "layers.0.size: was 512, now 256" for the first place where they differ; "" if they are equal.
std::string first_difference(const Description& before, const Description& now);
/// The same for every such place.
std::vector<std::string> differences(const Description& before, const Description& now);

/// Throws the exception that is being handled, as `at_place` does.
[[noreturn]] void rethrow_at(const std::string& place);

/// Calls `work`, and turns its errors into `FileError`s that start with `place`. Unlike `naming`,
/// it also takes those of options, LibTorch and the JSON library.
template <class Work>
decltype(auto) at_place(const std::string& place, Work&& work) {
  try {
    return std::forward<Work>(work)();
  } catch (const std::exception&) {
    rethrow_at(place);
  }
}

}  // namespace snn
