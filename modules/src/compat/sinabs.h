#pragma once

#include "neurons/model_bases.h"

namespace snn::models {

// Sinabs' default neuron, which fires as often in a step as its threshold fits into v. The number
// of spikes is the first state, since that is what a model passes on.
struct MultiSpikeLIF : Readout {
  enum Parameter { decay, drive, gain, theta, v_reset, slope, count };
  enum State { spikes, membrane };
  static constexpr std::array states{"spikes", "v"};
  static constexpr int parameter_count = count, saved = 2, count_bits = 16;
  bool subtract = true;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    const V charged = p[decay] * x[membrane] + (p[drive] + p[gain] * in[0]);
    // The value types have no floor, so the quotient is rounded down a bit at a time.
    const V quotient = charged / p[theta];
    V n = 0.0;
    for (int bit = count_bits - 1; bit >= 0; --bit) {
      const V more = n + V(1.0 * (1 << bit));
      n = where(quotient >= more, more, n);
    }
    x[spikes] = n;
    x[membrane] = subtract ? charged - n * p[theta] : where(n > 0.0, p[v_reset], charged);
  }

  // The number of spikes has the gradient `slope` wherever v exceeded half the threshold. The reset
  // is detached.
  template <class V>
  SNN_INLINE void integrate_backward(const V* p, const V* x, V* g, V* g_in) const {
    const auto fired = x[spikes] > 0.0;
    const V through = p[slope] * g[spikes];
    const V g_charged = where(fired, subtract ? through + g[membrane] : through,
                              where(x[membrane] > 0.5 * p[theta], through, V(0.0)) + g[membrane]);
    g_in[0] = p[gain] * g_charged;
    g[membrane] = p[decay] * g_charged;
    g[spikes] = 0.0;
  }
};

}  // namespace snn::models
