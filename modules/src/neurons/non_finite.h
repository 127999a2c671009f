#pragma once

#include "snn/modules/neuron.h"

namespace snn::detail {

/// A state variable of a population that holds infinity or NaN.
struct NonFinite {
  std::string variable;
  /// The first step that left a v so. A GPU does not note it.
  std::optional<int64_t> step;

  static std::optional<NonFinite> in(const NeuronImpl& cells) {
    for (size_t k = 0; cells.dynamics_ && k < cells.dynamics_->states.size(); ++k) {
      const Tensor& state = cells.state_[k];
      if (!state.defined() || state.numel() == 0) continue;
      const auto [lowest, highest] = state.aminmax();
      if (std::isfinite(lowest.item<double>()) && std::isfinite(highest.item<double>())) continue;
      const int64_t step = cells.non_finite_step_;
      return NonFinite{cells.dynamics_->states[k],
                       step == INT64_MAX ? std::nullopt : std::optional(step)};
    }
    return std::nullopt;
  }
};

}  // namespace snn::detail
