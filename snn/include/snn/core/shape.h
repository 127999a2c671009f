#pragma once

#include <c10/util/ArrayRef.h>
#include <c10/util/SmallVector.h>

#include <cstdint>

namespace snn {

/// The sizes of one sample at one step: `512`, or `{channels, height, width}`.
struct Shape : c10::SmallVector<int64_t, 4> {
  Shape() = default;
  Shape(int64_t size) : SmallVector({size}) {}
  Shape(std::initializer_list<int64_t> sizes) : SmallVector(sizes) {}
  Shape(c10::IntArrayRef sizes) : SmallVector(sizes.begin(), sizes.end()) {}

  int64_t numel() const {
    int64_t product = 1;
    for (const int64_t size : *this) product *= size;
    return product;
  }

  /// Three axes are an image. Kernels keep its channels last; tensors show them first.
  bool is_image() const { return size() == 3; }

  /// This shape behind other axes, such as time and batch.
  Shape after(Shape leading) const {
    leading.append(begin(), end());
    return leading;
  }
};

}  // namespace snn
