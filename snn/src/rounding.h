#pragma once

#include <cmath>

namespace snn {

/// The step nearest to a time. Halves round up, also those that a division leaves just below, as
/// 0.15 / 0.1.
inline double nearest_step(double ms, double dt) { return std::floor(ms / dt + 0.5 + 1e-6); }

}  // namespace snn
