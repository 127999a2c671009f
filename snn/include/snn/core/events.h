#pragma once

#include <cstdint>

namespace snn {

/// The non-zero entries of a matrix, a row for each step and sample, in ascending order.
struct Events {
  int32_t* count = nullptr;  ///< entries in each row
  int32_t* index = nullptr;  ///< their columns
  float* value = nullptr;    ///< their values, or null if all are 1
  int64_t stride = 0;        ///< distance between rows of `index` and `value`

  struct Row {
    int32_t* index;
    float* value;
    int32_t count;

    float at(int32_t event) const { return value ? value[event] : 1; }
  };

  Row operator[](int64_t row) const {
    return {index + row * stride, value ? value + row * stride : nullptr, count[row]};
  }
};

}  // namespace snn
