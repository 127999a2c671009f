#pragma once

#include <vector>

#include "cpu/sampling.h"

namespace snn::cpu {

/// Poisson numbers of one mean, by inverting their distribution function: a word of random bits
/// gives `lowest`, plus one for each of the limits that it is above.
struct PoissonTable {
  explicit PoissonTable(double mean);
  int64_t operator()(uint32_t bits) const;

  int64_t lowest = 0;
  std::vector<uint32_t> limits;
};

/// A Poisson number from random bits. `mode` is the mean, the likeliest number and its probability.
/// It takes probabilities off a uniform number, from the likeliest outwards.
SNN_INLINE double poisson_from_mode(const double* mode, uint32_t bits) {
  const double mean = mode[0], count = mode[1];
  double up = mode[2], down = up, rest = (bits + 0.5) * 0x1p-32 - up;
  for (double k = 1; rest > 0 && up > 0; ++k) {
    up *= mean / (count + k);
    rest -= up;
    if (rest <= 0) return count + k;
    down *= fmax(count - k + 1, 0.0) / mean;
    rest -= down;
    if (rest <= 0) return count - k;
  }
  return count;
}

/// Poisson numbers for the neurons of a population, with one mean for all or one for each.
class PoissonCounts {
 public:
  explicit PoissonCounts(const std::vector<double>& means);

  /// row[n] += gain * count, for the neurons `[begin, end)` of one row of `draws`.
  void add(const Draws& draws, int64_t r, int64_t begin, int64_t end, float gain, float* row) const;
  /// About the cycles that takes for a neuron.
  double cost() const { return modes.empty() ? 2 : 40; }

  /// One draw has four words, and so serves four neurons: of each 64, those that are 16 apart.
  SNN_INLINE static uint32_t word_of(const Draws& draws, int64_t r, int64_t id) {
    const RandomBits bits =
        draws.random.bits(draws.first_sample + r % draws.batch, id / 64 * 16 + id % 16,
                          draws.first_step + r / draws.batch);
    return id & 32 ? (id & 16 ? bits.word[3] : bits.word[2])
                   : (id & 16 ? bits.word[1] : bits.word[0]);
  }

  PoissonTable shared;
  std::vector<double> modes;  ///< three numbers for each neuron; empty if all share their mean
};

}  // namespace snn::cpu
