#include "cpu/gather.h"

#include <hwy/aligned_allocator.h>

#include <numeric>
#include <vector>

#include "snn/core/simd.h"

#ifndef SNN_GATHER_SHARED
#define SNN_GATHER_SHARED
namespace snn::cpu {
namespace {

constexpr int64_t kShare = 64;  // targets that a thread takes at a time

// Some consecutive rows in sample-major order, by source instead of by row.
struct Transposed {
  static constexpr int64_t kRows = 256;
  std::vector<int64_t> rows;
  std::vector<int32_t> offsets, index;
  std::vector<float> value;
};

float* packing_space(size_t floats) {
  thread_local hwy::AlignedFreeUniquePtr<float[]> space;
  thread_local size_t size = 0;
  if (floats > size) space = hwy::AllocateAligned<float>(size = floats);
  return space.get();
}

}  // namespace
}  // namespace snn::cpu
#endif

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/gather.cpp"
#include <hwy/foreach_target.h>

#include "cpu/tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

// Targets `[begin, end)` of samples `[first, last)`. Packing copies a tile's columns together:
// with a stride that is a power of two, rows would otherwise collide in cache.
void gather_block(const SparseRows& input, const float* weights, const float* bias, int64_t targets,
                  float* out, int64_t begin, int64_t end, int64_t first, int64_t last, bool pack) {
  for_each_tile(begin, end, [&]<int kVectors>(int64_t column, int64_t width) HWY_ATTR {
    const float* rows = weights + column;
    const float* limit = weights + input.sources * targets;
    int64_t stride = targets;
    if (pack) {
      stride = kVectors * kLanes;
      float* packed = packing_space(input.sources * stride);
      for (int64_t j = 0; j < input.sources; ++j) {
        Tile<kVectors> row(rows + j * targets, width);
        row.width = stride;
        row.store(packed + j * stride);
      }
      rows = packed;
      limit = packed + input.sources * stride;
    }
    // The steps of one sample use much the same rows.
    for (int64_t b = first; b < last; ++b) {
      for (int64_t r = b; r < input.steps * input.batch; r += input.batch) {
        Tile<kVectors> tile(bias ? bias + column : nullptr, width);
        tile.add(rows, stride, limit, input.events[r]);
        tile.store(out + r * targets + column);
      }
    }
  });
}

// Targets `[begin, end)` of sources `[first, last)`.
void gather_transposed_block(const std::vector<Transposed>& chunks, size_t count,
                             const float* output_gradient, int64_t targets, float* gradient,
                             int64_t begin, int64_t end, int64_t first, int64_t last) {
  for_each_tile(begin, end, [&]<int kVectors>(int64_t column, int64_t width) HWY_ATTR {
    constexpr int64_t kStride = kVectors * kLanes;
    float* packed = packing_space((Transposed::kRows + last - first) * kStride);
    float* sums = packed + Transposed::kRows * kStride;
    const auto copy = [](const float* from, int64_t read, float* to, int64_t written) HWY_ATTR {
      Tile<kVectors> row(from, read);
      row.width = written;
      row.store(to);
    };
    for (int64_t j = first; j < last; ++j) {
      copy(gradient + j * targets + column, width, sums + (j - first) * kStride, kStride);
    }
    for (size_t c = 0; c < count; ++c) {
      auto& chunk = const_cast<Transposed&>(chunks[c]);
      for (size_t i = 0; i < chunk.rows.size(); ++i) {
        copy(output_gradient + chunk.rows[i] * targets + column, width, packed + i * kStride,
             kStride);
      }
      for (int64_t j = first; j < last; ++j) {
        const int32_t at = chunk.offsets[j], events = chunk.offsets[j + 1] - at;
        if (events == 0) continue;
        Tile<kVectors> tile(sums + (j - first) * kStride, kStride);
        tile.add(packed, kStride, sums,
                 {&chunk.index[at], chunk.value.empty() ? nullptr : &chunk.value[at], events});
        tile.store(sums + (j - first) * kStride);
      }
    }
    for (int64_t j = first; j < last; ++j) {
      copy(sums + (j - first) * kStride, kStride, gradient + j * targets + column, width);
    }
  });
}

// For a few rows, touching only the sources that fired.
void scatter_block(const SparseRows& input, const float* output_gradient, int64_t targets,
                   float* gradient, int64_t begin, int64_t end) {
  for_each_tile(begin, end, [&]<int kVectors>(int64_t column, int64_t width) HWY_ATTR {
    for (int64_t r = 0; r < input.steps * input.batch; ++r) {
      const Tile<kVectors> tile(output_gradient + r * targets + column, width);
      tile.scatter(gradient + column, targets, input.events[r]);
    }
  });
}

void sum_rows(const float* data, int64_t rows, int64_t width, float* sums) {
  for (int64_t first = 0; first < rows; first += 8) {
    for_each_tile(0, width, [&]<int kVectors>(int64_t column, int64_t count) HWY_ATTR {
      static constinit int32_t order[] = {0, 1, 2, 3, 4, 5, 6, 7};
      Tile<kVectors> tile(sums + column, count);
      tile.add(data + first * width + column, width, data + rows * width,
               {order, nullptr, static_cast<int32_t>(std::min<int64_t>(8, rows - first))});
      tile.store(sums + column);
    });
  }
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {
namespace {

void transpose(const SparseRows& input, int64_t first, Transposed& chunk) {
  chunk.rows.clear();
  const int64_t last = std::min(first + Transposed::kRows, input.steps * input.batch);
  for (int64_t i = first; i < last; ++i) {
    chunk.rows.push_back(i % input.steps * input.batch + i / input.steps);
  }
  // A counting sort. `offsets` is shifted by one while it fills, and ends up in place.
  chunk.offsets.assign(input.sources + 2, 0);
  for (const int64_t r : chunk.rows) {
    const auto row = input.events[r];
    for (int32_t e = 0; e < row.count; ++e) ++chunk.offsets[row.index[e] + 2];
  }
  std::partial_sum(chunk.offsets.begin(), chunk.offsets.end(), chunk.offsets.begin());
  chunk.index.resize(chunk.offsets.back());
  chunk.value.resize(input.events.value ? chunk.index.size() : 0);
  for (size_t i = 0; i < chunk.rows.size(); ++i) {
    const auto row = input.events[chunk.rows[i]];
    for (int32_t e = 0; e < row.count; ++e) {
      const int32_t at = chunk.offsets[row.index[e] + 1]++;
      chunk.index[at] = static_cast<int32_t>(i);
      if (row.value) chunk.value[at] = row.value[e];
    }
  }
}

// Shares out `targets` by `rows`, cutting the rows only where there are few or uneven shares of
// targets. `work` gets a range of each.
template <class Work>
void share_out(int64_t targets, int64_t rows, int64_t cycles, const Work& work) {
  const int64_t shares = (targets + kShare - 1) / kShare, threads = thread_count();
  const bool even = targets % (kShare * threads) == 0 || shares >= 8 * threads;
  const int64_t parts = even ? 1 : std::min(rows, threads);
  parallel_for(shares * parts, cycles / (shares * parts), [&](int64_t begin, int64_t end) {
    while (begin < end) {
      const int64_t part = begin / shares, stop = std::min(end, (part + 1) * shares);
      work(begin % shares * kShare, std::min(targets, (stop - part * shares) * kShare),
           rows * part / parts, rows * (part + 1) / parts);
      begin = stop;
    }
  });
}

}  // namespace

void gather(const SparseRows& input, const float* weights, const float* bias, int64_t targets,
            float* out) {
  const auto block = SNN_DISPATCH(gather_block);
  const bool pack = input.total > 4 * input.sources;
  const int64_t cycles = (input.total + input.steps * input.batch) * (targets + 8) / 6;
  share_out(targets, input.batch, cycles,
            [&](int64_t begin, int64_t end, int64_t first, int64_t last) {
              block(input, weights, bias, targets, out, begin, end, first, last, pack);
            });
}

void gather_transposed(const SparseRows& input, const float* output_gradient, int64_t targets,
                       float* gradient) {
  const int64_t cycles = input.total * (targets + 8) / 6, rows = input.steps * input.batch;
  if (input.total < 2 * input.sources) {
    const auto block = SNN_DISPATCH(scatter_block);
    return share_out(targets, 1, 3 * cycles, [&](int64_t begin, int64_t end, int64_t, int64_t) {
      block(input, output_gradient, targets, gradient, begin, end);
    });
  }
  thread_local std::vector<Transposed> storage;
  std::vector<Transposed>& chunks = storage;  // the caller's, on every thread
  const int64_t count = (rows + Transposed::kRows - 1) / Transposed::kRows;
  if (std::ssize(chunks) < count) chunks.resize(count);
  parallel_for(count, 6 * input.total / count, [&](int64_t begin, int64_t end) {
    for (int64_t c = begin; c < end; ++c) transpose(input, c * Transposed::kRows, chunks[c]);
  });
  const auto block = SNN_DISPATCH(gather_transposed_block);
  share_out(targets, input.sources, cycles,
            [&](int64_t begin, int64_t end, int64_t first, int64_t last) {
              block(chunks, count, output_gradient, targets, gradient, begin, end, first, last);
            });
}

void add_column_sums(const float* data, int64_t rows, int64_t width, float* sums) {
  const auto add = SNN_DISPATCH(sum_rows);
  const int64_t parts = std::clamp<int64_t>(rows / 64, 1, 16);
  std::vector<float> partial(parts * width);
  parallel_for(parts, rows * width / parts / 2, [&](int64_t begin, int64_t end) {
    for (int64_t part = begin; part < end; ++part) {
      const int64_t first = rows * part / parts, last = rows * (part + 1) / parts;
      add(data + first * width, last - first, width, &partial[part * width]);
    }
  });
  add(partial.data(), parts, width, sums);
}

}  // namespace snn::cpu
#endif
