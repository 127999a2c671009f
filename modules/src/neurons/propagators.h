#pragma once

#include "snn/core/options.h"

// What exact solutions of linear equations over one step are made of. x is the step over a time
// constant, or the difference of two such.
namespace snn {

/// The mean of exp(-x s) for s from 0 to 1.
inline Tensor mean_decay(const Tensor& x) { return at::where(x == 0, 1.0, -(-x).expm1() / x); }

/// The mean of s exp(-x s).
inline Tensor mean_rise(const Tensor& x) {
  return at::where(x.abs() < 1e-4, 0.5 - x / 3, (mean_decay(x) - (-x).exp()) / x);
}

/// The mean of exp(-membrane (1 - s)) exp(-synapse s): what is left at the end of the step of a
/// decaying current's charge, as a share of what it would bring without either decay.
inline Tensor mean_response(const Tensor& membrane, const Tensor& synapse) {
  return (-at::minimum(membrane, synapse)).exp() * mean_decay((synapse - membrane).abs());
}

/// A warning if holding a synapse over each step makes it more than 5% too strong, or else "".
inline std::string held_synapse_warning(const Tensor& excess, double dt, const char* better,
                                        const char* old) {
  const double worst = excess.max().item<double>() - 1;
  if (!(worst > 0.05)) return "";
  return concat("at dt = ", dt, " ms its synapses are ", std::round(100 * worst), "% too strong, ",
                "since each step holds their first value; give it method: ", better,
                ", or method: ", old, " to keep this");
}

}  // namespace snn
