#pragma once

#include "neurons/model_bases.h"

namespace snn::models {

// SpikingJelly's synapse: v <- v - (1 - I) * v / tau + I, with tau in steps. A spike adds 1, and
// without one v decays.
struct SynapseFilter : Readout {
  enum { rate, count };  // 1 / tau
  static constexpr std::array states{"v"};
  static constexpr int parameter_count = count;
  static constexpr bool differentiable = true;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    x[v] = x[v] - (1.0 - in[0]) * x[v] * p[rate] + in[0];
  }
};

}  // namespace snn::models
