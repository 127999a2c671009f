#pragma once

#include "snn/modules/neuron.h"

namespace snn::detail {

/// Whether any value is infinite or NaN. Unlike `isfinite`, it takes no memory.
inline bool holds_non_finite(const Tensor& values) {
  if (!values.defined() || !values.is_floating_point() || values.numel() == 0) return false;
  const bool shared = values.dim() == 1 && values.stride(0) == 0;
  const auto [lowest, highest] = (shared ? values[0] : values).aminmax();
  return !std::isfinite(lowest.item<double>()) || !std::isfinite(highest.item<double>());
}

/// A state variable of a population that holds infinity or NaN.
struct NonFinite {
  std::string variable;
  /// The first step that left a v so. A GPU does not note it.
  std::optional<int64_t> step;

  static std::optional<NonFinite> in(const NeuronImpl& cells) {
    for (size_t k = 0; cells.dynamics_ && k < cells.dynamics_->states.size(); ++k) {
      if (!holds_non_finite(cells.state_[k])) continue;
      const int64_t step = cells.non_finite_step_;
      return NonFinite{cells.dynamics_->states[k],
                       step == INT64_MAX ? std::nullopt : std::optional(step)};
    }
    return std::nullopt;
  }
};

}  // namespace snn::detail
