#pragma once

#include <vector>

#include "snn/core/cpu.h"
#include "snn/core/events.h"

namespace snn::cpu {

/// Pooling of images whose channels are last.
struct Pooling {
  /// The input positions `[begin, end)` that one output covers along an axis, and how many count
  /// towards its average.
  struct Window {
    int64_t begin, end, divisor;
  };

  bool maximum;
  int64_t channels, height, width;
  std::vector<Window> rows, columns;

  /// Whether the windows are 2 by 2, and lie side by side over all but an odd last line or column.
  bool halves() const;
  int64_t inputs() const { return height * width * channels; }
  int64_t outputs() const { return std::ssize(rows) * std::ssize(columns) * channels; }
};

/// One image. `winners`, if given, gets the index of each maximum: the first, as in torch.
void pool(const Pooling& shape, const float* image, float* out, float* winners);

/// The same from events, which for a maximum must all be 1. `out` must be zeros.
void pool_events(const Pooling& shape, const Events& images, int64_t count, float* out);

/// The gradient with respect to one input image, given that of its output. `winners` is null unless
/// it is a maximum.
void pool_backward(const Pooling& shape, const float* output_gradient, const float* winners,
                   float* gradient);

}  // namespace snn::cpu
