#pragma once

#include <vector>

#include "snn/core/cpu.h"
#include "snn/core/events.h"

namespace snn::cpu {

/// One spatial axis of a convolution.
struct Sweep {
  /// With a `spacing`, for a transposed convolution, the input counts as having that many - 1 zeros
  /// between its values.
  Sweep(int64_t in, int64_t out, int64_t kernel, int64_t stride, int64_t padding, int64_t dilation,
        int64_t spacing = 1);

  /// The input position under tap `k` of output `at`, or -1.
  int64_t source(int64_t at, int64_t k) const {
    const int64_t spaced = at * stride - padding + k * dilation;
    if (spacing == 1) return spaced >= 0 && spaced < in ? spaced : -1;
    return spaced >= 0 && spaced % spacing == 0 && spaced / spacing < in ? spaced / spacing : -1;
  }

  /// The taps that see an input position: `count` of them, `tap_step` apart, whose outputs are
  /// `out_step` apart.
  struct Taps {
    int32_t first, out, count;
  };

  /// Those of position `at` whose outputs are in `[begin, end)`.
  Taps taps_within(int64_t at, int64_t begin, int64_t end) const {
    Taps t = taps[at];
    for (; t.count > 0 && t.out >= end; --t.count) {
      t.first += static_cast<int32_t>(tap_step);
      t.out += static_cast<int32_t>(out_step);
    }
    while (t.count > 0 && t.out + (t.count - 1) * out_step < begin) --t.count;
    return t;
  }

  int64_t in, out, kernel, stride, padding, dilation, spacing, tap_step, out_step;
  std::vector<Taps> taps;
};

/// Images have their channels last, and weights are `[channels / groups, y tap, x tap, filters]`.
struct Convolution {
  Sweep y, x;
  int64_t channels, filters, groups;

  int64_t depth() const { return channels / groups; }
  int64_t inputs() const { return y.in * x.in * channels; }
  int64_t outputs() const { return y.out * x.out * filters; }
  int64_t weights() const { return depth() * y.kernel * x.kernel * filters; }
};

/// `rows` images of `total` events. If `dense` is set, they are read from there; the bits are
/// equal.
struct Images {
  Events events;
  int64_t rows, total;
  const float* dense = nullptr;
};

/// Convolves the images, or one of them on this thread. `bias` may be null. Returns the synaptic
/// operations.
int64_t convolve(const Convolution& shape, const Images& images, const float* weights,
                 const float* bias, float* out);
int64_t convolve_row(const Convolution& shape, const Images& images, int64_t row,
                     const float* weights, const float* bias, float* out);

/// Adds to the gradients of the weights and, unless `biases` is null, of the biases.
void convolve_gradient(const Convolution& shape, const Images& images,
                       const RowReader& output_gradient, float* weights, float* biases);

}  // namespace snn::cpu
