#include "cpu/pointwise.h"

#include <atomic>

#include "cpu/event_lists.h"
#include "snn/core/simd.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/pointwise.cpp"
#include <hwy/foreach_target.h>

#include "cpu/tile-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

void scale_span(float* x, int64_t count, float factor) {
  const Vector by = hn::Set(Floats(), factor);
  int64_t i = 0;
  for (; i + kLanes <= count; i += kLanes)
    store_some(hn::Mul(load_some(x + i, kLanes), by), x + i, kLanes);
  if (i < count) store_some(hn::Mul(load_some(x + i, count - i), by), x + i, count - i);
}

// x - x is 0, or else NaN.
bool finite_span(const float* x, int64_t count) {
  Vector any = hn::Zero(Floats());
  for (int64_t i = 0; i < count; i += kLanes) {
    const Vector values = load_some(x + i, count - i);
    any = hn::Or(any, hn::Sub(values, values));
  }
  return hn::AllTrue(Floats(), hn::Eq(any, hn::Zero(Floats())));
}

void add_clipped_span(float* w, const float* x, int64_t count, float rate, float low, float high) {
  const Floats d;
  const auto update = [&](int64_t at, int64_t lanes) HWY_ATTR {
    const Vector old = load_some(w + at, lanes),
                 change = hn::Mul(hn::Set(d, rate), load_some(x + at, lanes));
    const Vector clipped =
        hn::Min(hn::Max(hn::Add(old, change), hn::Set(d, low)), hn::Set(d, high));
    store_some(hn::IfThenElse(hn::Eq(change, hn::Zero(d)), old, clipped), w + at, lanes);
  };
  int64_t i = 0;
  for (; i + kLanes <= count; i += kLanes) update(i, kLanes);
  if (i < count) update(i, count - i);
}

void normalize_span(float* w, int64_t rows, int64_t stride, int64_t begin, int64_t end, float total,
                    bool euclidean) {
  for_each_tile(begin, end, [&]<int kVectors>(int64_t column, int64_t width) HWY_ATTR {
    Tile<kVectors> factor(nullptr, width);
    for (int64_t r = 0; r < rows; ++r) {
      const Tile<kVectors> row(w + r * stride + column, width);
      for (int k = 0; k < kVectors; ++k) {
        const Vector weight = row.sum[k];
        factor.sum[k] =
            hn::Add(factor.sum[k], euclidean ? hn::Mul(weight, weight) : hn::Abs(weight));
      }
    }
    for (Vector& sum : factor.sum) {
      if (euclidean) sum = hn::Sqrt(sum);
      sum = hn::IfThenElseZero(hn::Gt(sum, hn::Zero(Floats())),
                               hn::Div(hn::Set(Floats(), total), sum));
    }
    for (int64_t r = 0; r < rows; ++r) {
      for (int k = 0; k < kVectors; ++k) {
        float* at = w + r * stride + column + k * kLanes;
        store_some(hn::Mul(load_some(at, factor.part(k)), factor.sum[k]), at, factor.part(k));
      }
    }
  });
}

void affine_row(const float* x, int64_t width, const float* scale, const float* shift,
                int64_t period, float* y) {
  const int64_t stride = kLanes % period;
  for (int64_t n = 0, at = 0; n < width; n += kLanes) {
    prefetch(x + n + kFetchAhead, 1);
    const Vector scaled = hn::Mul(load_some(x + n, width - n), hn::LoadU(Floats(), scale + at));
    store_some(hn::Add(scaled, hn::LoadU(Floats(), shift + at)), y + n, width - n);
    at += stride;
    if (at >= period) at -= period;
  }
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {

void scale(float* x, int64_t count, float factor) {
  const auto kernel = SNN_DISPATCH(scale_span);
  constexpr int64_t kPart = 1024;
  parallel_for((count + kPart - 1) / kPart, kPart / 3, [&](int64_t begin, int64_t end) {
    kernel(x + begin * kPart, std::min(count, end * kPart) - begin * kPart, factor);
  });
}

bool all_finite(const float* x, int64_t count) {
  const auto kernel = SNN_DISPATCH(finite_span);
  std::atomic<bool> finite = true;
  for_spans(count, [&](int64_t at, int64_t size) {
    if (!kernel(x + at, size)) finite = false;
  });
  return finite;
}

void add_clipped(float* w, const float* x, int64_t count, float rate, float low, float high) {
  SNN_DISPATCH(add_clipped_span)(w, x, count, rate, low, high);
}

void add_clipped(std::span<float* const> w, int64_t stride, Events::Row x, float rate, float low,
                 float high) {
  for (int32_t e = 0; e < x.count; ++e) {
    const float change = rate * x.at(e);
    if (change == 0) continue;
    const int64_t at = x.index[e] * stride;
    for (float* const own : w) own[at] = std::min(std::max(own[at] + change, low), high);
  }
}

void normalize_columns(float* w, int64_t rows, int64_t columns, float total, bool euclidean) {
  const auto kernel = SNN_DISPATCH(normalize_span);
  constexpr int64_t kPart = 64;
  parallel_for((columns + kPart - 1) / kPart, rows * kPart, [&](int64_t begin, int64_t end) {
    kernel(w, rows, columns, begin * kPart, std::min(columns, end * kPart), total, euclidean);
  });
}

void affine(const float* x, int64_t rows, int64_t width, const float* scale, const float* shift,
            int64_t period, float* y) {
  const auto kernel = SNN_DISPATCH(affine_row);
  parallel_for(rows, width, [&](int64_t begin, int64_t end) {
    for (int64_t r = begin; r < end; ++r) {
      kernel(x + r * width, width, scale, shift, period, y + r * width);
    }
  });
}

}  // namespace snn::cpu
#endif
