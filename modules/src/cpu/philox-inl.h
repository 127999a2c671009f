// `Random::bits` for a vector of neurons. Highway reads this file once per target.
#if defined(SNN_CPU_PHILOX_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef SNN_CPU_PHILOX_INL_H
#undef SNN_CPU_PHILOX_INL_H
#else
#define SNN_CPU_PHILOX_INL_H
#endif

#include "snn/core/random.h"
#include "snn/core/vector-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

using Words = hn::RebindToUnsigned<Floats>;
using Word = hn::Vec<Words>;

// The high halves of the products of two vectors.
HWY_INLINE Word multiply_high(Word a, Word b) {
#if HWY_TARGET == HWY_SCALAR
  return hn::Set(Words(), static_cast<uint32_t>(uint64_t{a.raw} * b.raw >> 32));
#else
  const hn::RepartitionToWide<Words> wide;
  const auto odd = hn::BitCast(Words(), hn::ShiftRight<32>(hn::BitCast(wide, a)));
  return hn::OddEven(hn::BitCast(Words(), hn::MulEven(odd, b)),
                     hn::BitCast(Words(), hn::ShiftRight<32>(hn::MulEven(a, b))));
#endif
}

HWY_INLINE void random_words(const Random& random, int64_t sample, Word neurons, int64_t step,
                             Word (&word)[4]) {
  const auto all = [](uint32_t value) HWY_ATTR { return hn::Set(Words(), value); };
  const RandomBits counter = Random::address(sample, 0, step);
  word[0] = neurons;
  for (int k = 1; k < 4; ++k) word[k] = all(counter.word[k]);
  auto low = static_cast<uint32_t>(random.key), high = static_cast<uint32_t>(random.key >> 32);
  const Word first = all(Philox::multiplier_0), second = all(Philox::multiplier_1);
  for (int round = 0; round < Philox::rounds;
       ++round, low += Philox::weyl_0, high += Philox::weyl_1) {
    const Word a = word[0], b = word[2];
    word[0] = hn::Xor(hn::Xor(multiply_high(b, second), word[1]), all(low));
    word[1] = hn::Mul(b, second);
    word[2] = hn::Xor(hn::Xor(multiply_high(a, first), word[3]), all(high));
    word[3] = hn::Mul(a, first);
  }
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
