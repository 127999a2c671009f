#include "cpu/sampling.h"

#include <algorithm>

#include "snn/core/simd.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/sampling.cpp"
#include <hwy/foreach_target.h>
#include <hwy/highway.h>
// After highway.h:
#include <hwy/contrib/math/math-inl.h>

#include "cpu/philox-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

// `Random::trials` for the sources in `rates`, a vector of them at a time. Appends the spikes of
// steps `[first, first + count)`, which lie in one block of 16, to the lists at `next`.
void run_trials(const Draws& draws, int64_t sample, Events::Row rates, float gain, int64_t first,
                int64_t count, int32_t** next) {
  const hn::RebindToSigned<Floats> d;
  for (int32_t e = 0; e < rates.count; e += kLanes) {
    const int64_t lanes = std::min<int64_t>(kLanes, rates.count - e);
    const Vector rate = rates.value ? load_some(rates.value + e, lanes) : hn::Set(Floats(), 1);
    const Vector p = hn::Mul(hn::Set(Floats(), gain), rate);
    const Mask active = hn::And(hn::FirstN(Floats(), lanes), hn::Gt(p, hn::Zero(Floats())));
    const auto level = hn::IfThenElse(
        hn::RebindMask(d, active),
        hn::ConvertTo(d, hn::Mul(hn::Min(p, hn::Set(Floats(), 1)), hn::Set(Floats(), 256))),
        hn::Set(d, -1));
    const auto sources = hn::LoadU(d, rates.index + e);
    HWY_ALIGN int32_t ids[kLanes];
    hn::Store(sources, d, ids);
    for (int64_t k = 0; draws.ids && k < lanes; ++k)
      ids[k] = static_cast<int32_t>(draws.ids[ids[k]]);
    Word word[4];
    random_words(draws.random, sample, hn::BitCast(Words(), hn::Load(d, ids)), first / 16, word);

    for (int64_t i = 0; i < count; ++i) {
      const auto at = static_cast<int>((first + i) & 15);
      const auto byte =
          hn::And(hn::BitCast(d, hn::ShiftRightSame(word[at / 4], at % 4 * 8)), hn::Set(d, 0xFF));
      auto hits = hn::Lt(byte, level);
      if (uint64_t ties = bits_of(hn::RebindMask(Floats(), hn::Eq(byte, level)));
          HWY_UNLIKELY(ties)) {
        for (; ties; ties &= ties - 1) {
          const int k = std::countr_zero(ties);
          if (draws.random.wins_tie(sample, ids[k], first + i, gain * rates.at(e + k))) {
            hits = hn::Or(hits, hn::Eq(hn::Iota(d, 0), hn::Set(d, k)));
          }
        }
      }
      hn::StoreU(compress(sources, hits), d, next[i]);
      next[i] += hn::CountTrue(d, hits);
    }
  }
}

// `Random::normal` for a row of neurons.
void normal_row(const Random& random, int64_t sample, int64_t step, int64_t width, float* out) {
  const Floats d;
  const auto uniform = [&](Word bits) HWY_ATTR {
    const auto high = hn::BitCast(hn::RebindToSigned<Floats>(), hn::ShiftRight<9>(bits));
    return hn::Mul(hn::Add(hn::ConvertTo(d, high), hn::Set(d, 0.5F)), hn::Set(d, 0x1p-23F));
  };
  for (int64_t n = 0; n < width; n += kLanes) {
    Word word[4];
    random_words(random, sample,
                 hn::Add(hn::Iota(Words(), 0), hn::Set(Words(), static_cast<uint32_t>(n))), step,
                 word);
    const Vector radius = hn::Sqrt(hn::Mul(hn::Set(d, -2), hn::Log(d, uniform(word[0]))));
    const Vector angle = hn::Mul(hn::Set(d, 6.2831853F), uniform(word[1]));
    store_some(hn::Mul(radius, hn::Cos(d, angle)), out + n, width - n);
  }
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {

void bernoulli(const Draws& draws, const Events& rates, bool held, float gain, int64_t width,
               Events& spikes) {
  const auto kernel = SNN_DISPATCH(run_trials);
  parallel_for(draws.batch, draws.steps * width * (held ? 1 : 4), [&](int64_t begin, int64_t end) {
    for (int64_t b = begin; b < end; ++b) {
      for (int64_t t = 0; t < draws.steps;) {
        // One draw serves the steps of a block of 16 for which the rates are the same.
        const int64_t step = draws.first_step + t;
        const int64_t count = held ? std::min(16 - step % 16, draws.steps - t) : 1;
        int32_t* next[16];
        for (int64_t i = 0; i < count; ++i) next[i] = spikes[(t + i) * draws.batch + b].index;
        kernel(draws, draws.first_sample + b, rates[held ? b : t * draws.batch + b], gain, step,
               count, next);
        for (int64_t i = 0; i < count; ++i, ++t) {
          const int64_t r = t * draws.batch + b;
          spikes.count[r] = static_cast<int32_t>(next[i] - spikes[r].index);
        }
      }
    }
  });
}

void draw(const Draws& draws, Distribution distribution, int64_t width, float* out) {
  parallel_for(draws.steps * draws.batch, 100 * width, [&](int64_t begin, int64_t end) {
    for (int64_t r = begin; r < end; ++r) {
      for (int64_t n = 0; n < width; ++n) out[r * width + n] = draws.number(distribution, r, n);
    }
  });
}

void draw_normal_quickly(const Draws& draws, int64_t width, float* out) {
  const auto kernel = SNN_DISPATCH(normal_row);
  parallel_for(draws.steps * draws.batch, 8 * width, [&](int64_t begin, int64_t end) {
    for (int64_t r = begin; r < end; ++r) {
      kernel(draws.random, draws.first_sample + r % draws.batch, draws.first_step + r / draws.batch,
             width, out + r * width);
    }
  });
}

}  // namespace snn::cpu
#endif
