#pragma once

#include "snn/core/events.h"
#include "snn/core/random.h"

namespace snn::cpu {

enum class Distribution : uint8_t { uniform, normal, exponential };

/// Which random numbers a block of spikes uses.
struct Draws {
  Random random;
  int64_t first_sample, first_step, steps, batch;
  const int64_t* ids = nullptr;  ///< each column's global neuron id, where that is not the column

  /// A number from the standard form of a distribution.
  SNN_INLINE float number(Distribution distribution, int64_t row, int64_t column) const {
    const RandomBits bits = random.bits(first_sample + row % batch, ids ? ids[column] : column,
                                        first_step + row / batch);
    if (distribution == Distribution::normal) return to_normal(bits.word[0], bits.word[1]);
    const float uniform = to_uniform(bits.word[0]);
    return distribution == Distribution::uniform ? uniform : -logf(uniform);
  }
};

/// Spikes with the probabilities gain * `rates`, which has a row for each step and sample or, if it
/// is `held` (broadcast over time), for each sample.
void bernoulli(const Draws& draws, const Events& rates, bool held, float gain, int64_t width,
               Events& spikes);

/// Fills a row for each step and sample.
void draw(const Draws& draws, Distribution distribution, int64_t width, float* out);
/// The same normal numbers but for their last digits, a vector at a time. `ids` must be null.
void draw_normal_quickly(const Draws& draws, int64_t width, float* out);

}  // namespace snn::cpu
