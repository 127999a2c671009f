#pragma once

#include "snn/core/options.h"

namespace snn {

/// Whether the memory of `[..., shape...]` is a signal's rows, one after another.
bool is_rows(const Tensor& values, const Shape& shape);

/// Changes whenever a tensor is replaced or written to through ATen.
inline std::pair<const void*, int64_t> version_of(const Tensor& tensor) {
  if (!tensor.defined()) return {};
  return {tensor.const_data_ptr(), tensor.is_inference() ? 0 : tensor._version()};
}

}  // namespace snn
