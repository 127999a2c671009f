#include "cpu/poisson.h"

#include <algorithm>

#include "snn/core/simd.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/poisson.cpp"
#include <hwy/foreach_target.h>

#include "cpu/philox-inl.h"

HWY_BEFORE_NAMESPACE();
namespace snn::cpu::HWY_NAMESPACE {

// See `PoissonCounts::word_of`.
constexpr int64_t kGroup = 64, kQuarter = 16;

// The words of the groups from neuron `first`, a multiple of 64, until neuron `end`.
void words_of_groups(const Random& random, int64_t sample, int64_t step, int64_t first, int64_t end,
                     uint32_t* out) {
  const Words d;
  for (int64_t n = first; n < end; n += kGroup, out += kGroup) {
    for (int64_t k = 0; k < kQuarter; k += kLanes) {
      Word word[4];
      const auto draw = static_cast<uint32_t>(n / 4 + k);
      random_words(random, sample, hn::Add(hn::Iota(d, 0), hn::Set(d, draw)), step, word);
      for (int q = 0; q < 4; ++q) hn::StoreU(word[q], d, out + q * kQuarter + k);
    }
  }
}

// The same for neurons with any ids, at four times the cost.
void words_of_ids(const Random& random, int64_t sample, int64_t step, const int64_t* ids,
                  int64_t count, uint32_t* out) {
  const Words d;
  for (int64_t n = 0; n < count; ++n) out[n] = static_cast<uint32_t>(ids[n]);
  for (int64_t n = 0; n < count; n += kLanes) {
    const Word id = hn::LoadU(d, out + n);
    Word word[4];
    random_words(random, sample,
                 hn::Or(hn::ShiftLeft<4>(hn::ShiftRight<6>(id)), hn::And(id, hn::Set(d, 15))), step,
                 word);
    const auto odd = hn::TestBit(id, hn::Set(d, 16)), late = hn::TestBit(id, hn::Set(d, 32));
    hn::StoreU(hn::IfThenElse(late, hn::IfThenElse(odd, word[3], word[2]),
                              hn::IfThenElse(odd, word[1], word[0])),
               d, out + n);
  }
}

// Takes four vectors at a time through the limits, until none is above one. They are compared as
// signed numbers, which every target can do.
void add_counts(const PoissonTable& table, const uint32_t* words, int64_t count, float gain,
                float* row) {
  const Floats d;
  const hn::RebindToSigned<Floats> di;
  constexpr uint32_t kSign = 0x80000000;
  const uint32_t* const limits = table.limits.data();
  const auto size = std::ssize(table.limits);
  for (int64_t n = 0; n < count; n += 4 * kLanes) {
    hn::Vec<decltype(di)> bits[4];
    Vector sums[4];
    for (int k = 0; k < 4; ++k) {
      const Word word = hn::LoadU(Words(), words + n + k * kLanes);
      bits[k] = hn::BitCast(di, hn::Xor(word, hn::Set(Words(), kSign)));
      sums[k] = hn::Set(d, static_cast<float>(table.lowest));
    }
    const auto highest = hn::Max(hn::Max(bits[0], bits[1]), hn::Max(bits[2], bits[3]));
    for (int64_t at = 0; at < size; ++at) {
      const auto limit = hn::Set(di, static_cast<int32_t>(limits[at] ^ kSign));
      for (int k = 0; k < 4; ++k) {
        sums[k] = hn::IfThenElse(hn::RebindMask(d, hn::Gt(bits[k], limit)),
                                 hn::Add(sums[k], hn::Set(d, 1)), sums[k]);
      }
      // Asking seldom keeps the branch predictable.
      if (at % 5 == 4 && hn::AllFalse(di, hn::Gt(highest, limit))) break;
    }
    for (int64_t k = 0, at = n; k < 4 && at < count; ++k, at += kLanes) {
      const Vector sum =
          hn::Add(load_some(row + at, count - at), hn::Mul(hn::Set(d, gain), sums[k]));
      store_some(sum, row + at, count - at);
    }
  }
}

}  // namespace snn::cpu::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace snn::cpu {
namespace {

double poisson_probability(double mean, double count) {
  if (count == 0) return std::exp(-mean);
  return std::exp(count * std::log(mean) - mean - std::lgamma(count + 1));
}

}  // namespace

// What is less likely than one word in 2^32 is left out at both ends.
PoissonTable::PoissonTable(double mean)
    : lowest(static_cast<int64_t>(std::max(mean - 7 * std::sqrt(mean), 0.0))) {
  const auto highest = static_cast<int64_t>(mean + 8 * std::sqrt(mean) + 16);
  std::vector<double> below;
  double total = 0;
  for (int64_t k = lowest; k <= highest; ++k)
    below.push_back(total += poisson_probability(mean, static_cast<double>(k)));
  for (const double sum : below) {
    const double words = std::round(sum / total * 0x1p32);
    if (words >= 0x1p32) break;
    if (words == 0) ++lowest;
    if (words > 0) limits.push_back(static_cast<uint32_t>(words - 1));
  }
}

int64_t PoissonTable::operator()(uint32_t bits) const {
  return lowest + (std::ranges::lower_bound(limits, bits) - limits.begin());
}

PoissonCounts::PoissonCounts(const std::vector<double>& means)
    : shared(means.size() == 1 ? means[0] : 0) {
  for (size_t n = 0; means.size() > 1 && n < means.size(); ++n) {
    const double mode = std::floor(means[n]);
    modes.insert(modes.end(), {means[n], mode, poisson_probability(means[n], mode)});
  }
}

void PoissonCounts::add(const Draws& draws, int64_t r, int64_t begin, int64_t end, float gain,
                        float* row) const {
  constexpr int64_t kChunk = 1024, kGroup = 64;
  const int64_t sample = draws.first_sample + r % draws.batch;
  const int64_t step = draws.first_step + r / draws.batch;
  const auto id = [&](int64_t n) { return draws.ids ? draws.ids[n] : n; };
  alignas(64) thread_local uint32_t buffer[kChunk + 2 * kGroup];
  for (int64_t first = begin; first < end; first += kChunk) {
    const int64_t count = std::min(kChunk, end - first), start = id(first);
    const uint32_t* words = buffer;
    if (id(first + count - 1) - start == count - 1) {
      words += start % kGroup;
      SNN_DISPATCH(words_of_groups)
      (draws.random, sample, step, start - start % kGroup, start + count, buffer);
    } else {
      SNN_DISPATCH(words_of_ids)(draws.random, sample, step, draws.ids + first, count, buffer);
    }
    if (modes.empty()) SNN_DISPATCH(add_counts)(shared, words, count, gain, row + first);
    for (int64_t n = 0; !modes.empty() && n < count; ++n)
      row[first + n] +=
          gain * static_cast<float>(poisson_from_mode(&modes[3 * id(first + n)], words[n]));
  }
}

}  // namespace snn::cpu
#endif
