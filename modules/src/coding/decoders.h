#pragma once

#include "neurons/model_bases.h"

// The equations that snn/modules/decoders.h states.
namespace snn::models {

struct Mean : Readout {
  enum { steps = 1, sum };
  static constexpr std::array states{"v", "steps", "sum"};
  static constexpr int saved = 2;

  template <class V>
  SNN_INLINE void integrate(const V* /*p*/, V* x, const V* in) const {
    x[steps] = x[steps] + 1.0;
    x[sum] = x[sum] + in[0];
    x[v] = x[sum] / x[steps];
  }
  template <class V>
  SNN_INLINE void integrate_backward(const V* /*p*/, const V* x, V* g, V* g_in) const {
    g_in[0] = g[sum] = g[sum] + g[v] / x[steps];
    g[v] = 0.0;
  }
};

// v <- v + weight * s, where the weight is 1 / (1 + t) until the first spike and 0 after it.
struct FirstSpike : Readout {
  enum { weight = 1, steps };
  static constexpr std::array states{"v", "weight", "steps"};
  static constexpr int saved = 2;

  template <class V>
  SNN_INLINE void integrate(const V* /*p*/, V* x, const V* in) const {
    x[steps] = x[steps] + 1.0;
    x[weight] = where(x[v] > 0.0, V(0.0), 1.0 / x[steps]);
    x[v] = x[v] + x[weight] * in[0];
  }
  template <class V>
  SNN_INLINE void integrate_backward(const V* /*p*/, const V* x, V* g, V* g_in) const {
    g_in[0] = x[weight] * g[v];
  }
};

}  // namespace snn::models
