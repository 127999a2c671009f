#include "cpu/product.h"

#include <new>

#include "cpu/event_lists.h"
#include "cpu/scratch.h"
#include "cpu/sharing.h"
#include "snn/core/simd.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/product.cpp"
#include <hwy/foreach_target.h>

#include "cpu/tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

// The sums of so many rows and vectors leave registers for one row of B and a value of A.
constexpr int kMostRows = 6, kMostVectors = kLanes >= 16 || HWY_ARCH_ARM_A64 ? 4 : 2;

// The terms `[first, last)` of some rows and columns of the result.
template <int kRows, int kVectors>
[[gnu::noinline]] void multiply_tile(const Product& p, int64_t row, int64_t column, int64_t first,
                                     int64_t last) {
  const int64_t width = std::min(kVectors * kLanes, p.b.width - column);
  const bool added = p.start.kind == Start::added,
             resumed = !added && (first > 0 || p.start.kind == Start::resumed);
  const float *a[kRows], *b[kVectors];
  Tile<kVectors> sums[kRows];
  HWY_UNROLL(6)
  for (int m = 0; m < kRows; ++m) {
    a[m] = p.a + p.a_rows[row + m];
    const float* from = resumed ? p.c + p.c_rows[row + m] : p.start.bias;
    sums[m] = Tile<kVectors>(from ? from + column : nullptr, width);
  }
  HWY_UNROLL(4)
  for (int v = 0; v < kVectors; ++v) {
    const int64_t n = column + v * kLanes;
    b[v] = p.b.data + n / Strips::kWidth * Strips::kWidth * p.b.depth + n % Strips::kWidth;
  }
  const int64_t* const columns = p.a_columns;
  for (int64_t k = first; k < last; ++k) {
    Vector right[kVectors];
    HWY_UNROLL(4)
    for (int v = 0; v < kVectors; ++v) right[v] = hn::Load(Floats(), b[v] + k * Strips::kWidth);
    const int64_t at = columns[k];
    HWY_UNROLL(6)
    for (int m = 0; m < kRows; ++m) {
      const Vector left = hn::Set(Floats(), a[m][at]);
      HWY_UNROLL(4)
      for (int v = 0; v < kVectors; ++v)
        sums[m].sum[v] = hn::MulAdd(right[v], left, sums[m].sum[v]);
    }
  }
  float* const c = p.c + column;
  const int64_t* const c_rows = p.c_rows + row;
  HWY_UNROLL(6)
  for (int m = 0; m < kRows; ++m) {
    added ? sums[m].add_to(c + c_rows[m], hn::Set(Floats(), 1)) : sums[m].store(c + c_rows[m]);
  }
}

// A block of B stays in L2 while all rows of A pass it, and a few of those stay in L1.
void multiply_blocks(const Product& p) {
  constexpr int64_t kDeepest = 640, kBlock = 80 * 1024, kStep = kMostVectors * kLanes;
  const int64_t blocks = (p.b.depth + kDeepest - 1) / kDeepest;
  for (int64_t block = 0; block < blocks; ++block) {
    const int64_t first = p.b.depth * block / blocks, last = p.b.depth * (block + 1) / blocks;
    const int64_t widest = kBlock / (last - first) / kStep * kStep;
    for (int64_t begin = 0; begin < p.b.width; begin += widest) {
      const int64_t end = std::min(begin + widest, p.b.width);
      for (int64_t row = 0, rows = 0; row < p.rows; row += rows) {
        const int64_t left = p.rows - row;  // the last few are halved, since one alone is slow
        rows = left <= kMostRows ? left : left < 9 ? 4 : kMostRows;
        with_count<kMostRows>(rows, [&]<int kRows>() HWY_ATTR {
          for (int64_t column = begin; column < end; column += kStep) {
            with_count<kMostVectors>((end - column + kLanes - 1) / kLanes,
                                     [&]<int kVectors>() HWY_ATTR {
                                       multiply_tile<kRows, kVectors>(p, row, column, first, last);
                                     });
          }
        });
      }
    }
  }
}

void fill_strips(const Strips& to, Matrix from, int64_t first, int64_t count) {
  constexpr int64_t kWidth = Strips::kWidth, kFew = 8;
  const int64_t depth = to.depth, width = to.width;
  for (int64_t top = 0, bottom = 0; top < count; top = bottom) {
    bottom = std::min(count, top + (from.column_stride == 1 ? kFew : 32 * kFew));
    for (int64_t n = 0; n < width; n += kWidth) {
      float* const strip = to.data + n * depth + first * kWidth;
      const float* const source = from.data + n * from.column_stride;
      if (from.column_stride == 1 && n + kWidth <= width) {
        for (int64_t k = top; k < bottom; ++k)
          std::memcpy(strip + k * kWidth, source + k * from.row_stride, kWidth * sizeof(float));
        continue;
      }
      if (n + kWidth > width) std::fill(strip + top * kWidth, strip + bottom * kWidth, 0.0F);
      const int64_t columns = std::min(kWidth, width - n);
      if (from.column_stride != 1) {
        transpose(source + top, from.column_stride, columns, bottom - top, strip + top * kWidth,
                  kWidth);
        continue;
      }
      for (int64_t k = top; k < bottom; ++k)
        std::copy_n(source + k * from.row_stride, columns, strip + k * kWidth);
    }
  }
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {
namespace {

// Rows `[first, last)` of the result, whose stride is `pitch`. A transposed A is copied a few rows
// at a time, since its values would each fall into the same sets of the cache.
void multiply_rows(Matrix a, const Strips& b, int64_t first, int64_t last, Start start, float* out,
                   int64_t pitch) {
  const bool copied = a.column_stride != 1;
  const int64_t most = copied ? 48 : 192;
  const Scratch<int64_t> tables(2 * most + b.depth);
  const Scratch<float> copy(copied ? most * b.depth : 0);
  int64_t *const a_rows = tables.data(), *const c_rows = a_rows + most,
                 *const columns = c_rows + most;
  for (int64_t m = 0; m < std::min(most, last - first); ++m) {
    a_rows[m] = m * a.row_stride;
    c_rows[m] = m * pitch;
  }
  for (int64_t k = 0; k < b.depth; ++k) columns[k] = copied ? k * most : k;
  for (int64_t row = first; row < last; row += most) {
    const int64_t rows = std::min(most, last - row);
    const float* const values = a.data + row * a.row_stride;
    for (int64_t k = 0; copied && k < b.depth; ++k)
      std::copy_n(values + k * a.column_stride, rows, &copy[k * most]);
    multiply({copied ? copy.data() : values, a_rows, columns, rows, b, out + row * pitch, c_rows,
              start});
  }
}

}  // namespace

void Strips::fill(Matrix from, int64_t first, int64_t count) const {
  SNN_DISPATCH(fill_strips)(*this, from, first, count);
}

PackedMatrix::PackedMatrix(int64_t depth, int64_t width)
    : memory_(hwy::AllocateAligned<float>(Strips::size(depth, width) + 1)),
      strips_{memory_.get(), depth, width} {
  if (!memory_) throw std::bad_alloc();
}

PackedMatrix::PackedMatrix(Matrix from, int64_t depth, int64_t width) : PackedMatrix(depth, width) {
  constexpr int64_t kWidth = Strips::kWidth;
  parallel_for((width + kWidth - 1) / kWidth, depth * kWidth, [&](int64_t begin, int64_t end) {
    const int64_t first = begin * kWidth;
    Strips{strips_.data + first * depth, depth, std::min(width, end * kWidth) - first}.fill(
        {from.data + first * from.column_stride, from.row_stride, from.column_stride}, 0, depth);
  });
}

void multiply(const Product& product) { SNN_DISPATCH(multiply_blocks)(product); }

void multiply(Matrix a, Matrix b, int64_t rows, int64_t depth, int64_t width, Start start,
              float* out) {
  // With few rows, reading B is most of the work, and that is fastest along its own rows.
  const int64_t deepest = std::min<int64_t>(depth, rows <= 48 && b.column_stride == 1 ? 32 : 256);
  const int64_t widest = (1 << 16) / deepest / 64 * 64;
  share_out(width, rows, (rows + 8) * depth * (width + 8) / 24,
            [&](int64_t begin, int64_t end, int64_t first, int64_t last) {
              const Scratch<float> packed(Strips::size(deepest, std::min(widest, end - begin)));
              for (int64_t column = begin; column < end; column += widest) {
                for (int64_t k = 0; k < depth; k += deepest) {
                  const Strips block{packed.data(), std::min(deepest, depth - k),
                                     std::min(widest, end - column)};
                  block.fill({b.data + k * b.row_stride + column * b.column_stride, b.row_stride,
                              b.column_stride},
                             0, block.depth);
                  const Start from =
                      k > 0 ? Start{Start::resumed}
                            : Start{start.kind, start.bias ? start.bias + column : nullptr};
                  multiply_rows({a.data + k * a.column_stride, a.row_stride, a.column_stride},
                                block, first, last, from, out + column, width);
                }
              }
            });
}

// Threads take rows, as they do of the neurons on either side.
void multiply(Matrix a, const Strips& b, int64_t rows, float* out) {
  const int64_t cycles = b.depth * (b.width + 8) / 24 + 1;
  if (rows >= 12 * thread_count()) {
    return parallel_for(rows, cycles, [&](int64_t first, int64_t last) {
      multiply_rows(a, b, first, last, {}, out, b.width);
    });
  }
  share_out(b.width, rows, (rows + 3) * cycles,
            [&](int64_t begin, int64_t end, int64_t first, int64_t last) {
              multiply_rows(a, {b.data + begin * b.depth, b.depth, end - begin}, first, last, {},
                            out + begin, b.width);
            });
}

}  // namespace snn::cpu
#endif
