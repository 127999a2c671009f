// The inner loop of event-driven propagation: summing the weight rows of the sources that fired, a
// tile of targets at a time, in registers. Highway reads this file once per target.
#if defined(SNN_CPU_TILE_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef SNN_CPU_TILE_INL_H
#undef SNN_CPU_TILE_INL_H
#else
#define SNN_CPU_TILE_INL_H
#endif

#include <algorithm>

#include "cpu/prefetch.h"
#include "snn/core/events.h"
#include "snn/core/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

constexpr int64_t kTileVectors = kLanes >= 16 ? 4 : 8;
// For weights that are not packed, whose rows are best read in long runs.
constexpr int64_t kWideTile = kLanes >= 16 ? 16 : 8;

// The sums of `width` targets, which fill `kVectors` vectors, the last perhaps in part.
template <int kVectors>
struct Tile {
  Vector sum[kVectors];
  int64_t width;

  Tile() = default;
  // Starts from `values`, or from zeros if that is null.
  HWY_INLINE Tile(const float* values, int64_t targets) : width(targets) {
    HWY_UNROLL(16)
    for (Vector& vector : sum) vector = hn::Zero(Floats());
    if (values) load(values, targets);
  }

  // The same vectors, as a tile that loads and stores more or fewer of their lanes.
  HWY_INLINE Tile resized(int64_t targets) const {
    Tile tile = *this;
    tile.width = targets;
    return tile;
  }

  HWY_INLINE int64_t part(int k) const { return k + 1 < kVectors ? kLanes : width - k * kLanes; }

  HWY_INLINE void load(const float* values, int64_t targets) {
    width = targets;
    HWY_UNROLL(16)
    for (int k = 0; k < kVectors; ++k) sum[k] = load_some(values + k * kLanes, part(k));
  }

  HWY_INLINE void add(const float* row) {
    HWY_UNROLL(16)
    for (int k = 0; k < kVectors; ++k)
      sum[k] = hn::Add(load_some(row + k * kLanes, part(k)), sum[k]);
  }

  HWY_INLINE void add(const float* row, Vector factor) {
    HWY_UNROLL(16)
    for (int k = 0; k < kVectors; ++k) {
      sum[k] = hn::MulAdd(load_some(row + k * kLanes, part(k)), factor, sum[k]);
    }
  }

  // Adds the rows of a matrix that the events name. Row i starts at `first + i * stride`.
  // The targets see the events in order, and 1 * w + s equals w + s, so all paths give equal bits.
  HWY_INLINE void add(const float* first, int64_t stride, Events::Row events) {
    if (events.value) {
      for (int32_t e = 0; e < events.count; ++e) {
        add(first + events.index[e] * stride, hn::Set(Floats(), events.value[e]));
      }
    } else {
      for (int32_t e = 0; e < events.count; ++e) add(first + events.index[e] * stride);
    }
  }

  // row += factor * sums
  HWY_INLINE void add_to(float* row, Vector factor) const {
    HWY_UNROLL(16)
    for (int k = 0; k < kVectors; ++k) {
      const Vector old = load_some(row + k * kLanes, part(k));
      store_some(hn::MulAdd(sum[k], factor, old), row + k * kLanes, part(k));
    }
  }

  HWY_INLINE void store(float* values) const {
    HWY_UNROLL(16)
    for (int k = 0; k < kVectors; ++k) store_some(sum[k], values + k * kLanes, part(k));
  }
};

// Calls `work.template operator()<vectors>(first, width)` for tiles that cover `[begin, end)`.
// Their vectors are a power of two, and no more than `kMost`.
template <int kMost = kTileVectors, class Work>
HWY_INLINE void for_each_tile(int64_t begin, int64_t end, const Work& work) {
  for (; end - begin > (kMost - 1) * kLanes; begin += kMost * kLanes)
    work.template operator()<kMost>(begin, std::min(kMost * kLanes, end - begin));
  if constexpr (kMost > 1) for_each_tile<kMost / 2>(begin, end, work);
}

// Calls `work.template operator()<count>()`, for a count from 1 to `kMost`.
template <int kMost, class Work>
HWY_INLINE void with_count(int64_t count, const Work& work) {
  if constexpr (kMost > 1) {
    if (count < kMost) return with_count<kMost - 1>(count, work);
  }
  work.template operator()<kMost>();
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
