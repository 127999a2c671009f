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
  Convolution(Sweep y, Sweep x, int64_t channels, int64_t filters, int64_t groups);

  Sweep y, x;
  int64_t channels, filters, groups;

  /// For the dense kernels, whose images include their padding, so many values to a line. The
  /// window of output p starts at `windows[p]`, and has the term (y tap, x tap, channel) at
  /// `terms`.
  int64_t padded_line, padded_size;
  std::vector<int64_t> windows, terms;
  /// Where output p starts, and where the weights of each term do.
  std::vector<int64_t> output_rows, weight_rows;

  int64_t depth() const { return channels / groups; }
  int64_t places() const { return y.out * x.out; }
  int64_t inputs() const { return y.in * x.in * channels; }
  int64_t outputs() const { return places() * filters; }
  int64_t weights() const { return depth() * y.kernel * x.kernel * filters; }
};

/// `rows` images of `total` events.
struct Images {
  Events events;
  int64_t rows, total;
};

/// The three passes of a convolution: to its output, and to the gradients of its weights and input.
/// Each has a kernel that works from events, and a dense one. In the first two those give equal
/// bits.
enum class Pass : uint8_t { output, weights, input };
/// Which is likely to be faster, if so many of the values that the pass works from are not zero.
bool events_pay(const Convolution& shape, Pass pass, double density);

/// Convolves the images, or one of them on this thread. `bias` may be null. Returns the synaptic
/// operations.
int64_t convolve(const Convolution& shape, const Images& images, const float* weights,
                 const float* bias, float* out);
int64_t convolve_image(const Convolution& shape, Events::Row image, const float* weights,
                       const float* bias, float* out);

/// Maps one image to another, densely. It has its own copy of the weights, but not of `shape`.
using ImageMap = std::function<void(const float* image, float* out)>;
ImageMap dense_convolution(const Convolution& shape, const float* weights, const float* bias);
/// The transpose, from the gradient of an output to that of the input.
ImageMap dense_transposed(const Convolution& shape, const float* weights);
/// The same in fewer operations, only where `winograd_pays` for so many images.
ImageMap winograd_transposed(const Convolution& shape, const float* weights);
bool winograd_pays(const Convolution& shape, int64_t images);

/// Adds to the gradients of the weights and, unless `biases` is null, of the biases.
void convolve_gradient(const Convolution& shape, const Images& images, bool by_events,
                       const RowReader& output_gradient, float* weights, float* biases);

/// For the kernels' own use: about the cycles that the events take, and an image with its padding.
int64_t cycles_of(const Convolution& shape, const Images& images);
void pad_image(const Convolution& shape, const float* image, float* padded);

}  // namespace snn::cpu
