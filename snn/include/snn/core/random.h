#pragma once

#include <cmath>
#include <cstdint>

/// Marks a function that is compiled into the SIMD loops and the CUDA kernels alike.
#ifdef __CUDACC__
#define SNN_INLINE __host__ __device__ __forceinline__
#elif !defined(SNN_INLINE)
#define SNN_INLINE [[gnu::always_inline]] inline
#endif

namespace snn {

/// 128 random bits.
struct RandomBits {
  uint32_t word[4];
};

struct Philox {
  static constexpr uint32_t multiplier_0 = 0xD2511F53, multiplier_1 = 0xCD9E8D57;
  static constexpr uint32_t weyl_0 = 0x9E3779B9, weyl_1 = 0xBB67AE85;
  static constexpr int rounds = 10;
};

/// Philox4x32-10 (Salmon et al. 2011): a bijection of `counter` for each key.
SNN_INLINE RandomBits philox(uint64_t key, RandomBits counter) {
  auto low = static_cast<uint32_t>(key), high = static_cast<uint32_t>(key >> 32);
  for (int round = 0; round < Philox::rounds;
       ++round, low += Philox::weyl_0, high += Philox::weyl_1) {
    const uint64_t a = uint64_t{Philox::multiplier_0} * counter.word[0];
    const uint64_t b = uint64_t{Philox::multiplier_1} * counter.word[2];
    counter = {{static_cast<uint32_t>(b >> 32) ^ counter.word[1] ^ low, static_cast<uint32_t>(b),
                static_cast<uint32_t>(a >> 32) ^ counter.word[3] ^ high, static_cast<uint32_t>(a)}};
  }
  return counter;
}

/// Maps 32 random bits to the open interval (0, 1).
SNN_INLINE float to_uniform(uint32_t bits) {
  return (static_cast<float>(bits >> 9) + 0.5F) * 0x1p-23F;
}

namespace detail {

/// cos and sin of 2 pi `turns`. A GPU's plain ones keep a table for large angles in slow memory.
#ifdef __CUDA_ARCH__
SNN_INLINE float cos_of_turns(float turns) { return cospif(2 * turns); }
SNN_INLINE float sin_of_turns(float turns) { return sinpif(2 * turns); }
#else
SNN_INLINE float cos_of_turns(float turns) { return cosf(6.2831853F * turns); }
SNN_INLINE float sin_of_turns(float turns) { return sinf(6.2831853F * turns); }
#endif

}  // namespace detail

/// Maps 64 random bits to N(0, 1), by Box and Muller's transform.
SNN_INLINE float to_normal(uint32_t radius, uint32_t angle) {
  return sqrtf(-2 * logf(to_uniform(radius))) * detail::cos_of_turns(to_uniform(angle));
}

/// A stream of random numbers that are addressed, not drawn: each is a function of the key, the
/// sample, the neuron and the step, so threads, ranks and restarts cannot change it.
struct Random {
  uint64_t key;

  /// An independent stream for another purpose.
  SNN_INLINE Random fork(uint32_t purpose) const {
    const RandomBits r = philox(~key, {{purpose, 0, 0, 0}});
    return {uint64_t{r.word[1]} << 32 | r.word[0]};
  }

  /// Samples and steps count to 2^48, neurons to 2^32.
  SNN_INLINE static RandomBits address(int64_t sample, int64_t neuron, int64_t step) {
    const auto high = static_cast<uint32_t>((sample >> 32) << 16 | ((step >> 32) & 0xFFFF));
    return {{static_cast<uint32_t>(neuron), static_cast<uint32_t>(step),
             static_cast<uint32_t>(sample), high}};
  }

  SNN_INLINE RandomBits bits(int64_t sample, int64_t neuron, int64_t step) const {
    return philox(key, address(sample, neuron, step));
  }

  SNN_INLINE float uniform(int64_t sample, int64_t neuron, int64_t step) const {
    return to_uniform(bits(sample, neuron, step).word[0]);
  }

  SNN_INLINE float normal(int64_t sample, int64_t neuron, int64_t step) const {
    const RandomBits r = bits(sample, neuron, step);
    return to_normal(r.word[0], r.word[1]);
  }

  /// Bernoulli trials of probability `p` for the 16 steps from `16 * block` on, a bit for each.
  /// One byte decides a step, unless it ties with the first byte of `p`; then 32 more bits do.
  SNN_INLINE uint32_t trials(int64_t sample, int64_t neuron, int64_t block, float p) const {
    if (!(p > 0)) return 0;
    if (p >= 1) return 0xFFFF;
    const auto level = static_cast<uint32_t>(p * 256);
    const RandomBits r = bits(sample, neuron, block);
    uint32_t hits = 0;
    for (int i = 0; i < 16; ++i) {
      const uint32_t byte = (r.word[i / 4] >> (8 * (i % 4))) & 0xFF;
      const bool hit = byte == level ? wins_tie(sample, neuron, 16 * block + i, p) : byte < level;
      hits |= static_cast<uint32_t>(hit) << i;
    }
    return hits;
  }

  SNN_INLINE bool wins_tie(int64_t sample, int64_t neuron, int64_t step, float p) const {
    const float rest = p * 256 - floorf(p * 256);
    return static_cast<float>(Random{key + 1}.bits(sample, neuron, step).word[0]) < rest * 0x1p32F;
  }
};

/// A new stream, keyed from LibTorch's default generator, so that `torch::manual_seed` governs it.
Random new_random_stream();

}  // namespace snn
