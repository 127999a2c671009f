#pragma once

#include "snn/core/events.h"

namespace snn::cpu {

/// One spatial axis of a convolution.
struct Sweep {
  int64_t in, out, kernel, stride, padding, dilation;
  /// For a transposed convolution: the input counts as having this many - 1 zeros between values.
  int64_t spacing = 1;

  /// The input position under tap `k` of output `at`, or -1.
  int64_t source(int64_t at, int64_t k) const {
    const int64_t spaced = at * stride - padding + k * dilation;
    if (spacing == 1) return spaced >= 0 && spaced < in ? spaced : -1;
    return spaced >= 0 && spaced % spacing == 0 && spaced / spacing < in ? spaced / spacing : -1;
  }
};

/// Images have their channels last, and weights are `[y tap, x tap, channels / groups, filters]`.
struct Convolution {
  Sweep y, x;
  int64_t channels, filters, groups;
};

/// Convolves `rows` images of `total` events. `bias` may be null. Returns the synaptic operations.
int64_t convolve(const Convolution& shape, const Events& images, int64_t rows, int64_t total,
                 const float* weights, const float* bias, float* out);

/// Adds the gradient by the weights to `gradient`.
void convolve_gradient(const Convolution& shape, const Events& images, int64_t rows, int64_t total,
                       const float* output_gradient, float* gradient);

}  // namespace snn::cpu
