#pragma once

#include "snn/core/events.h"

namespace snn::cpu {

/// Event lists for `steps * batch` rows of `sources` columns, holding `total` events.
struct SparseRows {
  Events events;
  int64_t steps, batch, sources, total;
  /// Whether each row must be summed on its own. Else a row that is much like that of the step
  /// before may start from that one's sums, which changes the rounding.
  bool exact;
};

/// Whether `gather`, or `gather_transposed`, is likely to be faster than a dense product.
bool gather_pays(const SparseRows& input, int64_t targets, bool transposed = false);

/// out[r] = bias + sum over the events (j, x) of row r of x * weights[j], for weights
/// `[sources, targets]`. `bias` may be null.
void gather(const SparseRows& input, const float* weights, const float* bias, int64_t targets,
            float* out);

/// gradient[j] += sum over the rows r with an event (j, x) of x * output_gradient[r].
void gather_transposed(const SparseRows& input, const float* output_gradient, int64_t targets,
                       float* gradient);

/// sums += the sum of `rows` rows of `width`, in an order that no thread count changes.
void add_column_sums(const float* data, int64_t rows, int64_t width, float* sums);

}  // namespace snn::cpu
