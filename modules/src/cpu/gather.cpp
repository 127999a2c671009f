#include "cpu/gather.h"

#include <numeric>
#include <span>
#include <vector>

#include "cpu/changes.h"
#include "cpu/event_lists.h"
#include "snn/core/simd.h"

#ifndef SNN_GATHER_SHARED
#define SNN_GATHER_SHARED
namespace snn::cpu {
namespace {

constexpr int64_t kShare = 64;  // targets that a thread takes at a time
constexpr int64_t kAhead = 8;   // rows that are fetched before they are copied

// Some consecutive rows in sample-major order, by source instead of by row.
struct Transposed {
  std::vector<int64_t> rows;
  std::vector<int32_t> offsets, index;
  std::vector<float> value;
};

}  // namespace
}  // namespace snn::cpu
#endif

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/gather.cpp"
#include <hwy/foreach_target.h>

#include "cpu/tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

// Targets `[begin, end)` of samples `[first, last)`, where each row of weights is used often. A
// tile's columns are copied together: at a stride that is a power of two, rows collide in cache.
void gather_packed(const Changes& input, const float* weights, const float* bias, int64_t targets,
                   float* out, int64_t begin, int64_t end, int64_t first, int64_t last) {
  for_each_tile(begin, end, [&]<int kVectors>(int64_t column, int64_t width) HWY_ATTR {
    constexpr int64_t kStride = kVectors * kLanes;
    float* const packed = row_scratch(input.sources * kStride);
    for (int64_t j = 0; j < input.sources; ++j) {
      prefetch(weights + (j + kAhead) * targets + column, width);
      Tile<kVectors>(weights + j * targets + column, width)
          .resized(kStride)
          .store(packed + j * kStride);
    }
    // The steps of one sample use much the same rows.
    const auto start = Tile<kVectors>(bias ? bias + column : nullptr, width).resized(kStride);
    for (int64_t b = first; b < last; ++b) {
      Tile<kVectors> tile = start;
      for (int64_t r = b; r < input.steps * input.batch; r += input.batch) {
        const int64_t next = r + input.batch;
        if (next < input.steps * input.batch) {
          prefetch(out + next * targets + column, width);
          prefetch(input.events[next]);
        }
        if (!input.is_change(r)) tile = start;
        tile.add(packed, kStride, input.events[r]);
        tile.resized(width).store(out + r * targets + column);
      }
    }
  });
}

// The same from weights that are used about once. They come from main memory, so a few rows at a
// time go through all tiles while the next few are fetched.
void gather_direct(const Changes& input, const float* weights, const float* bias, int64_t targets,
                   float* out, int64_t begin, int64_t end, int64_t first, int64_t last) {
  constexpr int32_t kFew = 16;
  for (int64_t b = first; b < last; ++b) {
    for (int64_t r = b; r < input.steps * input.batch; r += input.batch) {
      const Events::Row all = input.events[r];
      const float* start = input.is_change(r) ? out + (r - input.batch) * targets : bias;
      const int32_t few = end - begin <= kTileWidth || all.count < 2 * kFew ? all.count : kFew;
      for (int32_t e = 0; e == 0 || e < all.count;
           e += std::max(few, 1), start = out + r * targets) {
        const int32_t count = std::min(few, all.count - e);
        for_each_tile(begin, end, [&]<int kVectors>(int64_t column, int64_t width) HWY_ATTR {
          const float* const rows = weights + column;
          Tile<kVectors> tile(start ? start + column : nullptr, width);
          int32_t k = e;
          for (const int32_t stop = std::min(e + count, all.count - kFew); k < stop; ++k) {
            prefetch(rows + all.index[k + kFew] * targets, kVectors * kLanes);
            tile.add(rows + all.index[k] * targets, hn::Set(Floats(), all.at(k)));
          }
          tile.add(rows, targets,
                   {all.index + k, all.value ? all.value + k : nullptr, e + count - k});
          tile.store(out + r * targets + column);
        });
      }
    }
  }
}

// Targets `[begin, end)` of sources `[first, last)`.
void gather_transposed_block(const Changes& input, std::span<Transposed> chunks,
                             const float* output_gradient, int64_t targets, float* gradient,
                             int64_t begin, int64_t end, int64_t first, int64_t last) {
  for_each_tile(begin, end, [&]<int kVectors>(int64_t column, int64_t width) HWY_ATTR {
    constexpr int64_t kStride = kVectors * kLanes;
    for (Transposed& chunk : chunks) {
      const int64_t count = std::ssize(chunk.rows);
      float* const packed = row_scratch(count * kStride);
      // A change lasts through the rows that continue from it, and so gets their gradients too.
      for (int64_t i = count - 1; i >= 0; --i) {
        if (i >= kAhead)
          prefetch(output_gradient + chunk.rows[i - kAhead] * targets + column, width);
        auto row = Tile<kVectors>(output_gradient + chunk.rows[i] * targets + column, width)
                       .resized(kStride);
        if (i + 1 < count && input.is_change(chunk.rows[i + 1]))
          row.add(packed + (i + 1) * kStride);
        row.store(packed + i * kStride);
      }
      for (int64_t j = first; j < last; ++j) {
        float* const sums = gradient + j * targets + column;
        prefetch(sums + 4 * targets, width);
        const int32_t at = chunk.offsets[j], events = chunk.offsets[j + 1] - at;
        if (events == 0) continue;
        auto tile = Tile<kVectors>(sums, width).resized(kStride);
        tile.add(packed, kStride,
                 {&chunk.index[at], chunk.value.empty() ? nullptr : &chunk.value[at], events});
        tile.resized(width).store(sums);
      }
    }
  });
}

// For a few rows, touching only the sources that fired.
void scatter_block(const SparseRows& input, const float* output_gradient, int64_t targets,
                   float* gradient, int64_t begin, int64_t end) {
  for_each_tile(begin, end, [&]<int kVectors>(int64_t column, int64_t width) HWY_ATTR {
    for (int64_t r = 0; r < input.steps * input.batch; ++r) {
      const Tile<kVectors> tile(output_gradient + r * targets + column, width);
      const auto row = input.events[r];
      for (int32_t e = 0; e < row.count; ++e) {
        tile.add_to(gradient + row.index[e] * targets + column, hn::Set(Floats(), row.at(e)));
      }
    }
  });
}

void sum_rows(const float* data, int64_t rows, int64_t width, float* sums) {
  for (int64_t first = 0; first < rows; first += 8) {
    for_each_tile(0, width, [&]<int kVectors>(int64_t column, int64_t count) HWY_ATTR {
      Tile<kVectors> tile(sums + column, count);
      for (int64_t r = first; r < std::min(rows, first + 8); ++r)
        tile.add(data + r * width + column);
      tile.store(sums + column);
    });
  }
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {
namespace {

void transpose(const SparseRows& input, int64_t first, int64_t size, Transposed& chunk) {
  chunk.rows.clear();
  const int64_t last = std::min(first + size, input.steps * input.batch);
  for (int64_t i = first, b = first / input.steps, t = first % input.steps; i < last; ++i) {
    chunk.rows.push_back(t * input.batch + b);
    if (++t == input.steps) t = 0, ++b;
  }
  // A counting sort. `offsets` is shifted by one while it fills, and ends up in place.
  chunk.offsets.assign(input.sources + 2, 0);
  for (size_t i = 0; i < chunk.rows.size(); ++i) {
    if (i + 2 < chunk.rows.size()) prefetch(input.events[chunk.rows[i + 2]]);
    const auto row = input.events[chunk.rows[i]];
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

// Splits `targets` x `rows` among threads. Rows are split only where the targets give too few or
// uneven pieces. `work` gets a range of each.
template <class Work>
void share_out(int64_t targets, int64_t rows, int64_t cycles, const Work& work) {
  if (!worth_sharing(cycles)) {
    const FlushDenormals flush;
    return work(0, targets, 0, rows);
  }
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

void gather(const SparseRows& given, const float* weights, const float* bias, int64_t targets,
            float* out) {
  const Changes input = as_changes(given, targets);
  const auto block =
      input.total > 4 * input.sources ? SNN_DISPATCH(gather_packed) : SNN_DISPATCH(gather_direct);
  const int64_t cycles = (input.total + input.steps * input.batch) * (targets + 8) / 6;
  share_out(targets, input.batch, cycles,
            [&](int64_t begin, int64_t end, int64_t first, int64_t last) {
              block(input, weights, bias, targets, out, begin, end, first, last);
            });
}

void gather_transposed(const SparseRows& given, const float* output_gradient, int64_t targets,
                       float* gradient) {
  if (given.total < 2 * given.sources) {
    const auto block = SNN_DISPATCH(scatter_block);
    return share_out(targets, 1, given.total * (targets + 8) / 2,
                     [&](int64_t begin, int64_t end, int64_t, int64_t) {
                       block(given, output_gradient, targets, gradient, begin, end);
                     });
  }
  const Changes input = as_changes(given, targets);
  // An even number of chunks, each of whole chains, whose packed tile fits into L2.
  const int64_t rows = input.steps * input.batch, pairs = (rows + 2047) / 2048;
  const int64_t size = ((rows - 1) / (2 * pairs * Changes::kChain) + 1) * Changes::kChain;
  const int64_t count = (rows + size - 1) / size;
  thread_local std::vector<Transposed> storage;
  if (std::ssize(storage) < count) storage.resize(count);
  const std::span chunks(storage.data(), count);
  parallel_for(count, 6 * input.total / count, [&](int64_t begin, int64_t end) {
    for (int64_t c = begin; c < end; ++c) transpose(input, c * size, size, chunks[c]);
  });
  const auto block = SNN_DISPATCH(gather_transposed_block);
  share_out(targets, input.sources, input.total * (targets + 8) / 6,
            [&](int64_t begin, int64_t end, int64_t first, int64_t last) {
              block(input, chunks, output_gradient, targets, gradient, begin, end, first, last);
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
