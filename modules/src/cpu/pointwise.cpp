#include "cpu/pointwise.h"

#include <bit>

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
  for (; i + kLanes <= count; i += kLanes) {
    hn::StoreU(hn::Mul(hn::LoadU(Floats(), x + i), by), Floats(), x + i);
  }
  for (; i < count; ++i) x[i] *= factor;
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

void normalize_span(float* w, int64_t rows, int64_t stride, int64_t begin, int64_t end,
                    float total) {
  for_each_tile(begin, end, [&]<int kVectors>(int64_t column, int64_t width) HWY_ATTR {
    Tile<kVectors> factor(nullptr, width);
    for (int64_t r = 0; r < rows; ++r) {
      const Tile<kVectors> row(w + r * stride + column, width);
      for (int k = 0; k < kVectors; ++k)
        factor.sum[k] = hn::Add(factor.sum[k], hn::Abs(row.sum[k]));
    }
    for (Vector& sum : factor.sum) {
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
    const Vector scaled = hn::Mul(load_some(x + n, width - n), hn::LoadU(Floats(), scale + at));
    store_some(hn::Add(scaled, hn::LoadU(Floats(), shift + at)), y + n, width - n);
    at += stride;
    if (at >= period) at -= period;
  }
}

// `Random::trials`, with the 16 bytes compared at once.
HWY_INLINE uint32_t trials(const Random& random, int64_t sample, int64_t id, int64_t block,
                           float p) {
#if HWY_TARGET == HWY_SCALAR
  return random.trials(sample, id, block, p);
#else
  if (!(p > 0) || p >= 1) return p >= 1 ? 0xFFFF : 0;
  const hn::Full128<uint8_t> d;
  const RandomBits bits = random.bits(sample, id, block);
  const auto bytes = hn::LoadU(d, reinterpret_cast<const uint8_t*>(bits.word));
  const auto level = hn::Set(d, static_cast<uint8_t>(p * 256));
  uint64_t hits = 0, ties = 0;
  hn::StoreMaskBits(d, hn::Lt(bytes, level), reinterpret_cast<uint8_t*>(&hits));
  hn::StoreMaskBits(d, hn::Eq(bytes, level), reinterpret_cast<uint8_t*>(&ties));
  for (; ties; ties &= ties - 1) {
    const int i = std::countr_zero(ties);
    hits |= uint64_t{random.wins_tie(sample, id, 16 * block + i, p)} << i;
  }
  return static_cast<uint32_t>(hits);
#endif
}

void bernoulli_sample(const Draws& draws, const Events& rates, bool held, float gain,
                      Events& spikes, int64_t b) {
  for (int64_t t = 0; t < draws.steps;) {
    // One draw serves the steps of a block of 16 for which the rates are the same.
    const int64_t step = draws.first_step + t, skipped = step % 16;
    const int64_t count = held ? std::min(16 - skipped, draws.steps - t) : 1;
    int32_t* next[16];
    for (int64_t i = 0; i < count; ++i) next[i] = spikes[(t + i) * draws.batch + b].index;
    const auto row = rates[held ? b : t * draws.batch + b];
    for (int32_t e = 0; e < row.count; ++e) {
      const int32_t n = row.index[e];
      uint32_t hits = trials(draws.random, draws.first_sample + b, draws.ids ? draws.ids[n] : n,
                             step / 16, gain * row.at(e));
      for (hits = (hits >> skipped) & ((1U << count) - 1); hits; hits &= hits - 1) {
        *next[std::countr_zero(hits)]++ = n;
      }
    }
    for (int64_t i = 0; i < count; ++i, ++t) {
      const int64_t r = t * draws.batch + b;
      spikes.count[r] = static_cast<int32_t>(next[i] - spikes[r].index);
    }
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

void add_clipped(float* w, const float* x, int64_t count, float rate, float low, float high) {
  SNN_DISPATCH(add_clipped_span)(w, x, count, rate, low, high);
}

void normalize_columns(float* w, int64_t rows, int64_t columns, float total) {
  const auto kernel = SNN_DISPATCH(normalize_span);
  constexpr int64_t kPart = 64;
  parallel_for((columns + kPart - 1) / kPart, rows * kPart, [&](int64_t begin, int64_t end) {
    kernel(w, rows, columns, begin * kPart, std::min(columns, end * kPart), total);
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

void bernoulli(const Draws& draws, const Events& rates, bool held, float gain, int64_t width,
               Events& spikes) {
  const auto kernel = SNN_DISPATCH(bernoulli_sample);
  parallel_for(draws.batch, draws.steps * width * (held ? 2 : 20), [&](int64_t begin, int64_t end) {
    for (int64_t b = begin; b < end; ++b) kernel(draws, rates, held, gain, spikes, b);
  });
}

void draw(const Draws& draws, Distribution distribution, int64_t width, float* out) {
  parallel_for(draws.steps * draws.batch, 100 * width, [&](int64_t begin, int64_t end) {
    for (int64_t r = begin; r < end; ++r) {
      for (int64_t n = 0; n < width; ++n) out[r * width + n] = draws.number(distribution, r, n);
    }
  });
}

}  // namespace snn::cpu
#endif
