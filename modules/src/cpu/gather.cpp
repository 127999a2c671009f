#include "cpu/gather.h"

#include <bit>
#include <numeric>
#include <span>
#include <vector>

#include "cpu/changes.h"
#include "cpu/event_lists.h"
#include "cpu/lanes.h"
#include "cpu/scratch.h"
#include "cpu/sharing.h"
#include "snn/core/simd.h"

#ifndef SNN_GATHER_SHARED
#define SNN_GATHER_SHARED
namespace snn::cpu {
namespace {

constexpr int64_t kAhead = 16;  // rows that are fetched before they are copied

constexpr int64_t kNarrow = 16;  // targets

// Some consecutive rows in sample-major order, by source instead of by row.
struct Transposed {
  std::vector<int64_t> rows;
  std::vector<int32_t>
      backwards;  // their positions, in the order in which memory has them, last first
  std::vector<int32_t> offsets, index;
  std::vector<float> value;
  bool valued = false;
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
    const Scratch<float> room(input.sources * kStride);
    float* const packed = room.data();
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
          prefetch(input[next]);
        }
        if (!input.is_change(r)) tile = start;
        tile.add(packed, kStride, input[r]);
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
      const Events::Row all = input[r];
      const float* start = input.is_change(r) ? out + (r - input.batch) * targets : bias;
      const int32_t few =
          end - begin <= kWideTile * kLanes || all.count < 2 * kFew ? all.count : kFew;
      for (int32_t e = 0; e == 0 || e < all.count;
           e += std::max(few, 1), start = out + r * targets) {
        const int32_t count = std::min(few, all.count - e);
        for_each_tile<kWideTile>(
            begin, end, [&]<int kVectors>(int64_t column, int64_t width) HWY_ATTR {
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
      const Scratch<float> room(count * kStride);
      float* const packed = room.data();
      // A change lasts through the rows that continue from it, and so gets their gradients too.
      for (int64_t k = 0; k < count; ++k) {
        const int64_t i = chunk.backwards[k];
        if (k + kAhead < count)
          prefetch(output_gradient + chunk.rows[chunk.backwards[k + kAhead]] * targets + column,
                   width);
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
                 {&chunk.index[at], chunk.valued ? &chunk.value[at] : nullptr, events});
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

// For up to kNarrow targets, sorting by source would cost more than the sums. It adds the samples
// `[first, last)` to `sums`, `[sources, kNarrow]`, in the same order as that would.
void scatter_narrow(const SparseRows& input, const float* output_gradient, int64_t targets,
                    float* sums, int64_t first, int64_t last) {
  for_each_tile<2>(0, targets, [&]<int kVectors>(int64_t column, int64_t width) HWY_ATTR {
    const int64_t rows = input.steps * input.batch;
    for (int64_t b = first; b < last; ++b) {
      for (int64_t r = b; r < rows; r += input.batch) {
        if (r + 4 * input.batch < rows) prefetch(input.events[r + 4 * input.batch]);
        const auto tile = Tile<kVectors>(output_gradient + r * targets + column, width)
                              .resized(kVectors * kLanes);
        const Events::Row row = input.events[r];
        for (int32_t e = 0; e < row.count; ++e)
          tile.add_to(sums + row.index[e] * kNarrow + column, hn::Set(Floats(), row.at(e)));
      }
    }
  });
}

int64_t lane_count() { return kLanes; }

void sum_rows(const float* data, int64_t rows, int64_t width, float* sums) {
  for (int64_t first = 0; first < rows; first += 8) {
    for_each_tile(0, width, [&]<int kVectors>(int64_t column, int64_t count) HWY_ATTR {
      Tile<kVectors> tile(sums + column, count);
      for (int64_t r = first; r < std::min(rows, first + 8); ++r) {
        prefetch(data + (r + 8) * width + column, kVectors * kLanes);
        tile.add(data + r * width + column);
      }
      tile.store(sums + column);
    });
  }
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {
namespace {

void sort_by_source(const Changes& input, int64_t first, int64_t size, Transposed& chunk) {
  chunk.rows.clear();
  const int64_t last = std::min(first + size, input.steps * input.batch);
  for (int64_t i = first, b = first / input.steps, t = first % input.steps; i < last; ++i) {
    chunk.rows.push_back(t * input.batch + b);
    if (++t == input.steps) t = 0, ++b;
  }
  chunk.backwards.clear();
  for (int64_t t = input.steps - 1; t >= 0; --t) {
    for (int64_t i = (last - 1) / input.steps * input.steps + t; i >= first; i -= input.steps) {
      if (i < last) chunk.backwards.push_back(static_cast<int32_t>(i - first));
    }
  }
  // A counting sort. `offsets` is shifted by one while it fills, and ends up in place.
  chunk.offsets.assign(input.sources + 2, 0);
  int32_t* const offsets = chunk.offsets.data();
  const int64_t count = std::ssize(chunk.rows);
  for (int64_t i = 0; i < count; ++i) {
    if (i + 4 < count) prefetch(input[chunk.rows[i + 4]]);
    const auto row = input[chunk.rows[i]];
#pragma GCC unroll 4
    for (int32_t e = 0; e < row.count; ++e) ++offsets[row.index[e] + 2];
  }
  std::partial_sum(chunk.offsets.begin(), chunk.offsets.end(), chunk.offsets.begin());
  chunk.valued = input.events.value;
  const size_t entries = chunk.offsets.back();
  if (chunk.index.size() < entries) chunk.index.resize(entries);
  if (chunk.valued && chunk.value.size() < entries) chunk.value.resize(entries);
  int32_t* const index = chunk.index.data();
  float* const value = chunk.value.data();
  // The scattered writes would each wait for their line.
  prefetch(index, entries);
  if (chunk.valued) prefetch(value, entries);
  for (int64_t i = 0; i < count; ++i) {
    const auto row = input[chunk.rows[i]];
    for (int32_t e = 0; e < row.count; ++e) {
      const int32_t at = offsets[row.index[e] + 1]++;
      index[at] = static_cast<int32_t>(i);
      if (row.value) value[at] = row.value[e];
    }
  }
}

// The samples fall into a fixed number of parts, so that no thread count changes the order of sums.
void gather_narrow(const SparseRows& input, const float* output_gradient, int64_t targets,
                   float* gradient) {
  const auto scatter = SNN_DISPATCH(scatter_narrow);
  const int64_t most = input.exact ? 1 : std::min<int64_t>(input.batch, 8),
                size = input.sources * kNarrow;
  const auto parts = static_cast<int64_t>(
      std::bit_floor<uint64_t>(std::clamp<int64_t>(input.total / input.sources / 32, 1, most)));
  const Scratch<float> partial(parts * size);
  parallel_for(parts, 4 * input.total / parts, [&](int64_t begin, int64_t end) {
    for (int64_t part = begin; part < end; ++part) {
      float* const sums = &partial[part * size];
      std::fill_n(sums, size, 0.0F);
      for (int64_t j = 0; part == 0 && j < input.sources; ++j)
        std::copy_n(gradient + j * targets, targets, sums + j * kNarrow);
      scatter(input, output_gradient, targets, sums, input.batch * part / parts,
              input.batch * (part + 1) / parts);
    }
  });
  for (int64_t part = 1; part < parts; ++part)
    add_rows(partial.data(), &partial[part * size], size, partial.data());
  for (int64_t j = 0; j < input.sources; ++j)
    std::copy_n(&partial[j * kNarrow], targets, gradient + j * targets);
}

constexpr int64_t kEventsOfPart = 96;

// One row with many events and few targets: threads could not divide those finely enough.
bool is_long_row(const SparseRows& input, int64_t targets) {
  return input.steps * input.batch == 1 && !input.exact && targets <= 512 &&
         input.total >= 4 * kEventsOfPart && worth_sharing(input.total * targets / 6);
}

// Its events fall into parts that no thread count changes, each with sums of its own.
void gather_long_row(const SparseRows& input, const float* weights, const float* bias,
                     int64_t targets, float* out) {
  const auto block = SNN_DISPATCH(gather_direct);
  const Events::Row all = input.events[0];
  const int64_t parts = std::min<int64_t>(all.count / kEventsOfPart, 16),
                pitch = (targets + 15) / 16 * 16;
  const Scratch<float> partial(parts * pitch);
  share_work(parts, 1, [&](int64_t begin, int64_t end) {
    for (int64_t part = begin; part < end; ++part) {
      const int64_t first = all.count * part / parts;
      auto count = static_cast<int32_t>(all.count * (part + 1) / parts - first);
      Changes some{input};
      some.events = {&count, all.index + first, all.value ? all.value + first : nullptr};
      block(some, weights, part == 0 ? bias : nullptr, targets, &partial[part * pitch], 0, targets,
            0, 1);
    }
  });
  add_rows(partial.data(), &partial[pitch], targets, out);
  for (int64_t part = 2; part < parts; ++part) add_rows(out, &partial[part * pitch], targets, out);
}

// Weights are packed once each row of them is used so often.
constexpr int64_t kUsesToPack = 3;

}  // namespace

int64_t lanes_in_use() { return SNN_DISPATCH(lane_count)(); }

// In cycles for each vector of targets. A product reuses each weight that it loads across many
// rows, which the gather cannot.
bool gather_pays(const SparseRows& input, int64_t targets, bool transposed) {
  const auto rows = static_cast<double>(input.steps * input.batch),
             sources = static_cast<double>(input.sources);
  double events = static_cast<double>(input.total);
  // Nearly constant spikes have few changes: all in the first step, and then two for each gap.
  if (may_use_changes(input, targets))
    events = std::min(events,
                      sources * static_cast<double>(input.batch) + 2 * (rows * sources - events));
  const int64_t lanes = lanes_in_use(), vectors = vectors_for(targets);
  const int64_t bytes = 4 * input.sources * targets;
  const double fetch = bytes < (1 << 20)    ? 1.4
                       : bytes < (16 << 20) ? 2.5
                                            : 5;  // from L2, L3 or memory
  const double sum = lanes >= 16 && (transposed ? rows : sources) > 128 ? 1.5 : 1.1;
  const double listing = (transposed && vectors > 1 ? 8 : 1.5) / static_cast<double>(vectors);
  const double gather = events > kUsesToPack * sources
                            ? sources * (1.5 * fetch + 1) + events * (sum + listing)
                            : events * (fetch + listing);
  // The product may have to write the rows out first, and to copy them if they are transposed.
  const double writing =
      (1.5 * static_cast<double>(input.total) + (transposed ? 0.4 : 0.1) * rows * sources) /
      static_cast<double>(vectors);
  return gather < sources * (fetch + 1.5 + 0.6 * rows) + (input.events.value ? 0 : writing);
}

void gather(const SparseRows& given, const float* weights, const float* bias, int64_t targets,
            float* out) {
  if (is_long_row(given, targets)) return gather_long_row(given, weights, bias, targets, out);
  const Changes input = as_changes(given, targets);
  const auto block = input.total > kUsesToPack * input.sources ? SNN_DISPATCH(gather_packed)
                                                               : SNN_DISPATCH(gather_direct);
  const int64_t cycles = (input.total + input.steps * input.batch) * (targets + 8) / 6;
  // Where each thread can afford to pack all the weights, it keeps to the samples whose neurons it
  // has, so that no currents pass from core to core.
  const bool by_samples = input.batch > 1 && input.total > 16 * thread_count() * input.sources &&
                          (input.batch % thread_count() == 0 || input.batch >= 8 * thread_count());
  share_out(
      targets, input.batch, cycles,
      [&](int64_t begin, int64_t end, int64_t first, int64_t last) {
        block(input, weights, bias, targets, out, begin, end, first, last);
      },
      by_samples);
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
  if (targets <= kNarrow) return gather_narrow(given, output_gradient, targets, gradient);
  const Changes input = as_changes(given, targets);
  // An even number of chunks, each of whole chains, whose packed tile fits into L2.
  const int64_t rows = input.steps * input.batch, pairs = (rows + 2047) / 2048;
  const int64_t size = ((rows - 1) / (2 * pairs * Changes::kChain) + 1) * Changes::kChain;
  const int64_t count = (rows + size - 1) / size;
  thread_local std::vector<Transposed> storage;
  if (std::ssize(storage) < count) storage.resize(count);
  const std::span chunks(storage.data(), count);
  parallel_for(count, 6 * input.total / count, [&](int64_t begin, int64_t end) {
    for (int64_t c = begin; c < end; ++c) sort_by_source(input, c * size, size, chunks[c]);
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
