#include "distributions.h"

#include <ATen/native/Math.h>

#include <numbers>

#include "internals.h"

namespace snn {
namespace {

constexpr std::array kDistributionNames = {"uniform", "normal", "lognormal", "exponential"};

struct DistributionOptions : Options<DistributionOptions> {
  Option<std::string> type{this, "type", required, "kind of distribution",
                           one_of({kDistributionNames.begin(), kDistributionNames.end()})};
  Optional<double> mean{this, "mean", unset, "its mean, or that of the logarithm"};
  Optional<double> std{this, "std", unset, "standard deviation, likewise", at_least(0)};
  Optional<double> low{this, "low", unset, "lower bound"};
  Optional<double> high{this, "high", unset, "upper bound"};
};

bool has_mean(const std::string& type) { return type != "uniform"; }
bool has_spread(const std::string& type) { return type.ends_with("normal"); }

// The probability that N(0, 1) is below z.
double normal_below(double z) { return std::erfc(-z / std::numbers::sqrt2) / 2; }

}  // namespace

Values::Distribution decode_distribution(const Description& from) {
  const auto given = DistributionOptions::from(from);
  const std::string& type = given.type();
  for (const auto& [option, needed] :
       {std::pair(&given.mean, has_mean(type)), {&given.std, has_spread(type)}}) {
    if ((*option)().has_value() == needed) continue;
    throw OptionError({option->name()}, needed ? concat("is required for ", type)
                                               : concat("has no meaning for ", type, "; drop it"));
  }
  return {type, given.mean().value_or(0), given.std().value_or(1),
          given.low().value_or(-Values::kUnbounded), given.high().value_or(Values::kUnbounded)};
}

Description encode_distribution(const Values::Distribution& distribution) {
  Description tree = {{"type", distribution.type}};
  if (has_mean(distribution.type)) tree["mean"] = distribution.mean;
  if (has_spread(distribution.type)) tree["std"] = distribution.std;
  if (distribution.low != -Values::kUnbounded) tree["low"] = distribution.low;
  if (distribution.high != Values::kUnbounded) tree["high"] = distribution.high;
  return tree;
}

Values Values::drawn(const Distribution& distribution) {
  Values values;
  values.distribution_ =
      std::make_shared<Distribution>(decode_distribution(encode_distribution(distribution)));
  [[maybe_unused]] const detail::Quantiles checked(*values.distribution_);
  return values;
}

const Tensor& Values::refuse_distribution() const {
  throw OptionError({}, concat("cannot draw from ", encode_distribution(*distribution_).dump(),
                               " here; give numbers. Distributions are for weight, delay_ms, and ",
                               "the options that a population or stimulus is built with"));
}

detail::Quantiles::Quantiles(const Values::Distribution& given)
    : kind_(static_cast<Kind>(std::ranges::find(kDistributionNames, given.type) -
                              kDistributionNames.begin())),
      mean_(given.mean),
      spread_(given.std),
      low_(given.low),
      high_(given.high) {
  if (low_ > high_) throw OptionError({"high"}, concat("must be at least low, ", low_));
  if (kind_ == Kind::uniform) {
    if (!std::isfinite(high_ - low_)) throw OptionError({}, "uniform needs both low and high");
  } else if (kind_ == Kind::exponential) {
    if (mean_ <= 0) throw OptionError({"mean"}, concat("must be above 0, got ", mean_));
    low_ = std::max(low_, 0.0);
    mass_ = -std::expm1((low_ - high_) / mean_);
  } else {
    const auto centred = [&](double bound) {
      return (kind_ == Kind::normal ? bound : std::log(std::max(bound, 0.0))) - mean_;
    };
    if (spread_ == 0) {
      mass_ = centred(low_) <= 0 && centred(high_) >= 0 ? 1 : 0;
    } else {
      if (centred(low_) > 0) spread_ = -spread_;  // mirrored, since small probabilities are precise
      const double a = normal_below(centred(low_) / spread_);
      const double b = normal_below(centred(high_) / spread_);
      first_ = std::min(a, b);
      mass_ = std::abs(a - b);
    }
  }
  if (!(mass_ > 1e-6)) {
    throw OptionError({}, "low and high leave next to nothing of the distribution; widen them");
  }
}

double detail::Quantiles::operator()(uint32_t bits) const {
  const double p = first_ + mass_ * (bits + 0.5) * 0x1p-32;
  if (kind_ == Kind::uniform) return low_ + p * (high_ - low_);
  if (kind_ == Kind::exponential) return std::min(low_ - mean_ * std::log1p(-p), high_);
  const double normal = mean_ + spread_ * calc_ndtri(std::min(p, 1 - 0x1p-53));
  return std::clamp(kind_ == Kind::normal ? normal : std::exp(normal), low_, high_);
}

void draw_options(OptionSet& options) {
  for (const AnyOption* option : options.list()) {
    const Values* values = option->values();
    if (!values || !values->distribution() || option->name() == std::string_view("v_init"))
      continue;
    options.validate();
    const AnyOption* size = find_option(options, "shape");
    if (!size) size = find_option(options, "neurons");
    if (!size || size->describe().is_null())
      throw OptionError({option->name()}, "is drawn for each neuron, so give their shape");
    Shape shape;
    decode(size->describe(), shape);
    const detail::Quantiles quantile(*values->distribution());
    const Random random = new_random_stream();
    std::vector<double> drawn(shape.numel());
    for (int64_t n = 0; n < std::ssize(drawn); ++n)
      drawn[n] = quantile(random.bits(0, n, 0).word[0]);
    const_cast<AnyOption*>(option)->assign(drawn);
    try {
      option->validate();
    } catch (const OptionError& error) {
      throw OptionError({option->name()}, error.problem + "; bound its draws with low and high");
    }
  }
}

}  // namespace snn
