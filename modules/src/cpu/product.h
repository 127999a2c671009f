// Dense matrix products. Each result adds up its terms in their order, as the gather does, so the
// two give the same bits, on any number of threads.
#pragma once

#include <hwy/aligned_allocator.h>

#include <cstdint>

namespace snn::cpu {

/// One of the strides is 1.
struct Matrix {
  const float* data;
  int64_t row_stride, column_stride = 1;
};

/// The right-hand side of a product, `[depth, width]`, as strips of columns that are each one run
/// of memory. The last is filled up with zeros.
struct Strips {
  static constexpr int64_t kWidth = 16;
  static constexpr int64_t size(int64_t depth, int64_t width) {
    return depth * ((width + kWidth - 1) / kWidth * kWidth);
  }

  float* data;
  int64_t depth, width;

  /// Copies `from` to the rows `[first, first + count)`.
  void fill(Matrix from, int64_t first, int64_t count) const;
};

/// Strips with memory of their own.
class PackedMatrix {
 public:
  PackedMatrix(int64_t depth, int64_t width);
  /// A copy of `from`.
  PackedMatrix(Matrix from, int64_t depth, int64_t width);

  const Strips& strips() const { return strips_; }

 private:
  hwy::AlignedFreeUniquePtr<float[]> memory_;
  Strips strips_;
};

/// Where a product's sums start.
struct Start {
  enum Kind : uint8_t {
    afresh,   ///< from `bias`, or from 0 if that is null
    resumed,  ///< from what the result holds
    added,    ///< from 0, and they are then added to the result, whose rows may overlap
  };
  Kind kind = afresh;
  const float* bias = nullptr;
};

/// C = A B, where A[m, k] is `a[a_rows[m] + a_columns[k]]` and row m of C starts at `c +
/// c_rows[m]`. Such tables also describe the windows of a convolution, without a copy.
struct Product {
  const float* a;
  const int64_t *a_rows, *a_columns;
  int64_t rows;
  Strips b;
  float* c;
  const int64_t* c_rows;
  Start start = {};
};

/// On this thread.
void multiply(const Product& product);

/// `out`, `[rows, width]`, from `[rows, depth]` times `[depth, width]`, on all threads.
void multiply(Matrix a, Matrix b, int64_t rows, int64_t depth, int64_t width, Start start,
              float* out);
void multiply(Matrix a, const Strips& b, int64_t rows, float* out);

}  // namespace snn::cpu
