// The inner loop of event-driven propagation: summing the weight rows of the sources that fired, a
// tile of targets at a time, in registers. Highway reads this file once per target.
#if defined(SNN_CPU_TILE_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef SNN_CPU_TILE_INL_H
#undef SNN_CPU_TILE_INL_H
#else
#define SNN_CPU_TILE_INL_H
#endif

#include <hwy/highway.h>

#include <algorithm>
#include <cstring>

#include "snn/core/events.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {
namespace hn = hwy::HWY_NAMESPACE;

using Floats = hn::ScalableTag<float>;
using Vector = hn::Vec<Floats>;
constexpr auto kLanes = static_cast<int64_t>(hn::MaxLanes(Floats()));
constexpr int64_t kTileVectors = kLanes >= 16 ? 4 : 8;
constexpr int64_t kTileWidth = kTileVectors * kLanes;

HWY_INLINE Vector load_some(const float* from, int64_t count) {
  if (count >= kLanes) return hn::LoadU(Floats(), from);
  HWY_ALIGN float part[kLanes] = {};
  std::memcpy(part, from, count * sizeof(float));
  return hn::Load(Floats(), part);
}

HWY_INLINE void store_some(Vector value, float* to, int64_t count) {
  if (count >= kLanes) return hn::StoreU(value, Floats(), to);
  HWY_ALIGN float part[kLanes];
  hn::Store(value, Floats(), part);
  std::memcpy(to, part, count * sizeof(float));
}

// The sums of `width` targets, which fill `kVectors` vectors, the last perhaps in part.
template <int kVectors>
struct Tile {
  Vector sum[kVectors];
  int64_t width;

  // Starts from `values`, or from zeros if that is null.
  HWY_INLINE Tile(const float* values, int64_t targets) : width(targets) {
    HWY_UNROLL(8)
    for (int k = 0; k < kVectors; ++k) {
      sum[k] = values ? load_some(values + k * kLanes, part(k)) : hn::Zero(Floats());
    }
  }

  HWY_INLINE int64_t part(int k) const { return k + 1 < kVectors ? kLanes : width - k * kLanes; }

  // Adds rows of a matrix. Row i starts at `first + i * stride`, and nothing is read from `end` on.
  // The targets see the events in order, and 1 * w + s equals w + s, so all paths give equal bits.
  HWY_INLINE void add(const float* first, int64_t stride, const float* end, Events::Row events) {
    if (events.count == 0) return;
    // The last vector may reach into the next row, whose values end up in unused lanes.
    const bool safe = first + events.index[events.count - 1] * stride + kVectors * kLanes <= end;
    if (HWY_UNLIKELY(!safe)) return add_carefully(first, stride, events);
    if (events.value) {
      for (int32_t e = 0; e < events.count; ++e) {
        const float* row = first + events.index[e] * stride;
        const Vector value = hn::Set(Floats(), events.value[e]);
        HWY_UNROLL(8)
        for (int k = 0; k < kVectors; ++k) {
          sum[k] = hn::MulAdd(hn::LoadU(Floats(), row + k * kLanes), value, sum[k]);
        }
      }
    } else {
      for (int32_t e = 0; e < events.count; ++e) {
        const float* row = first + events.index[e] * stride;
        HWY_UNROLL(8)
        for (int k = 0; k < kVectors; ++k) {
          sum[k] = hn::Add(hn::LoadU(Floats(), row + k * kLanes), sum[k]);
        }
      }
    }
  }

  HWY_INLINE void add_carefully(const float* first, int64_t stride, Events::Row events) {
    for (int32_t e = 0; e < events.count; ++e) {
      const float* row = first + events.index[e] * stride;
      const Vector value = hn::Set(Floats(), events.at(e));
      HWY_UNROLL(8)
      for (int k = 0; k < kVectors; ++k) {
        sum[k] = hn::MulAdd(load_some(row + k * kLanes, part(k)), value, sum[k]);
      }
    }
  }

  // The transpose: adds the sums, times each event's value, to the rows that the events name.
  HWY_INLINE void scatter(float* first, int64_t stride, Events::Row events) const {
    for (int32_t e = 0; e < events.count; ++e) {
      float* row = first + events.index[e] * stride;
      const Vector value = hn::Set(Floats(), events.at(e));
      HWY_UNROLL(8)
      for (int k = 0; k < kVectors; ++k) {
        const Vector old = load_some(row + k * kLanes, part(k));
        store_some(hn::MulAdd(sum[k], value, old), row + k * kLanes, part(k));
      }
    }
  }

  HWY_INLINE void store(float* values) const {
    HWY_UNROLL(8)
    for (int k = 0; k < kVectors; ++k) store_some(sum[k], values + k * kLanes, part(k));
  }
};

// Calls `work.template operator()<vectors>(first, width)` for tiles that cover `[begin, end)`.
template <class Work>
HWY_INLINE void for_each_tile(int64_t begin, int64_t end, const Work& work) {
  while (begin < end) {
    const int64_t vectors = std::min(kTileVectors, (end - begin + kLanes - 1) / kLanes);
    const int64_t taken = vectors >= 8 ? 8 : vectors >= 4 ? 4 : vectors >= 2 ? 2 : 1;
    const int64_t width = std::min(taken * kLanes, end - begin);
    if (taken == 8) work.template operator()<kTileVectors>(begin, width);
    if (taken == 4) work.template operator()<4>(begin, width);
    if (taken == 2) work.template operator()<2>(begin, width);
    if (taken == 1) work.template operator()<1>(begin, width);
    begin += width;
  }
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
