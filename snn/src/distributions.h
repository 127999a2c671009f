#pragma once

#include "snn/core/options.h"

namespace snn {
namespace detail {
class Quantiles;
}

Values::Distribution decode_distribution(const Description& from);
Description encode_distribution(const Values::Distribution& distribution);

/// Turns random bits into draws, through the inverse of the distribution function. So one word
/// gives one draw whatever the bounds, and the lowest and highest draw are known beforehand.
class detail::Quantiles {
 public:
  /// It throws if the bounds leave nothing to draw.
  explicit Quantiles(const Values::Distribution& distribution);

  double operator()(uint32_t bits) const;
  double lowest() const { return std::min((*this)(0), (*this)(UINT32_MAX)); }
  double highest() const { return std::max((*this)(0), (*this)(UINT32_MAX)); }

 private:
  enum class Kind : uint8_t { uniform, normal, lognormal, exponential };

  Kind kind_;
  double mean_, spread_, low_, high_;
  double first_ = 0, mass_ = 1;  // of the probabilities within the bounds
};

/// Gives each option that is a distribution one draw for each neuron, from LibTorch's generator.
/// The options `shape` or `neurons` say how many there are. `v_init` is drawn for each sample, so
/// it stays as it is.
void draw_options(OptionSet& options);

}  // namespace snn
