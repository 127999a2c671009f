#pragma once

#include "snn/modules/model.h"

// The equations that snn/modules/neurons.h states. Time constants arrive as factors per step.
namespace snn::models {

// What the integrate-and-fire family shares. Their parameters start with these.
struct Integrator : NeuronModel {
  enum Parameter { decay, drive, gain, theta, v_reset, shared_count };
  enum State { v };
  static constexpr bool differentiable = true;
  bool subtract = false;

  // v <- decay * v + (1 - decay) * v_rest + gain * (current + I); `drive` is the constant part.
  template <class V>
  SNN_INLINE void charge(const V* p, V* x, const V& input) const {
    x[v] = p[decay] * x[v] + (p[drive] + p[gain] * input);
  }
  template <class V>
  SNN_INLINE V charge_backward(const V* p, V* g) const {
    const V g_input = p[gain] * g[v];
    g[v] = p[decay] * g[v];
    return g_input;
  }

  template <class V>
  SNN_INLINE V threshold(const V* p, const V* /*x*/, const V* /*in*/) const {
    return p[theta];
  }

  // v <- v + (v_reset - v) * s; with `subtract`, that parameter is the amount: v <- v - v_reset * s
  template <class V, class Mask>
  SNN_INLINE void reset(const V* p, V* x, const Mask& fired) const {
    x[v] = where(fired, subtract ? x[v] - p[v_reset] : p[v_reset], x[v]);
  }
  template <class V, class Mask>
  SNN_INLINE V reset_backward(const V* p, const V* x, const Mask& fired, V* g, bool detach) const {
    const V g_spike = detach ? V(0.0) : g[v] * (subtract ? -p[v_reset] : p[v_reset] - x[v]);
    if (!subtract) g[v] = where(fired, V(0.0), g[v]);
    return g_spike;
  }
};

struct LIF : Integrator {
  static constexpr std::array states{"v"};
  static constexpr int parameter_count = shared_count, saved = 1;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    charge(p, x, in[0]);
  }
  template <class V>
  SNN_INLINE void integrate_backward(const V* p, const V* /*x*/, V* g, V* g_in) const {
    g_in[0] = charge_backward(p, g);
  }
};

// The second port carries e ~ Exp(1), so that P(fire) = 1 - exp(-(v - v_rest) / (theta - v_rest)).
struct StochasticLIF : LIF {
  enum { v_rest = shared_count };
  static constexpr std::array ports{"input", "draw"};
  static constexpr int parameter_count = shared_count + 1, saved = -1;
  static constexpr bool differentiable = false;

  template <class V>
  SNN_INLINE V threshold(const V* p, const V* /*x*/, const V* in) const {
    return p[v_rest] + (p[theta] - p[v_rest]) * in[1];
  }
};

// i_k <- decay_k * i_k + gain_k * I_k for each current, and their sum charges the membrane.
template <int kCurrents>
struct Currents : Integrator {
  static constexpr int parameter_count = shared_count + 2 * kCurrents, saved = 1;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    for (int k = 0; k < kCurrents; ++k) {
      x[1 + k] = p[shared_count + 2 * k] * x[1 + k] + p[shared_count + 2 * k + 1] * in[k];
    }
    charge(p, x, kCurrents == 1 ? x[1] : x[1] + x[kCurrents]);
  }
  template <class V>
  SNN_INLINE void integrate_backward(const V* p, const V* /*x*/, V* g, V* g_in) const {
    const V g_sum = charge_backward(p, g);
    for (int k = 0; k < kCurrents; ++k) {
      const V g_current = g[1 + k] + g_sum;
      g_in[k] = p[shared_count + 2 * k + 1] * g_current;
      g[1 + k] = p[shared_count + 2 * k] * g_current;
    }
  }
};
struct CubaLIF : Currents<1> {
  static constexpr std::array states{"v", "i"};
};
struct DualCubaLIF : Currents<2> {
  static constexpr std::array states{"v", "i", "i_inhibitory"};
  static constexpr std::array ports{"excitatory", "inhibitory"};
};

// After the comparison, threshold <- theta_decay * threshold + theta_drive + theta_gain * s.
struct AdaptiveLIF : LIF {
  enum { theta_decay = shared_count, theta_drive, theta_gain, count };
  enum { level = 1 };
  static constexpr std::array states{"v", "threshold"};
  static constexpr int parameter_count = count, saved = 2;

  template <class V>
  SNN_INLINE V threshold(const V* /*p*/, const V* x, const V* /*in*/) const {
    return x[level];
  }
  template <class V>
  SNN_INLINE void threshold_backward(V* g, const V& g_threshold) const {
    g[level] = g[level] + g_threshold;
  }

  template <class V, class Mask>
  SNN_INLINE void reset(const V* p, V* x, const Mask& fired) const {
    LIF::reset(p, x, fired);
    x[level] = p[theta_decay] * x[level] + p[theta_drive] + where(fired, p[theta_gain], V(0.0));
  }
  template <class V, class Mask>
  SNN_INLINE V reset_backward(const V* p, const V* x, const Mask& fired, V* g, bool detach) const {
    const V g_spike = LIF::reset_backward(p, x, fired, g, detach) + p[theta_gain] * g[level];
    g[level] = p[theta_decay] * g[level];
    return g_spike;
  }
};

// v <- decay * v + gain * I - coupling * w, and after the reset, w <- w_decay * w + a * v + b * s.
struct AdLIF : NeuronModel {
  enum Parameter { decay, gain, coupling, theta, w_decay, a, b, count };
  enum State { v, w };
  static constexpr std::array states{"v", "w"};
  static constexpr int parameter_count = count;
  static constexpr bool differentiable = true;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    x[v] = p[decay] * x[v] + p[gain] * in[0] - p[coupling] * x[w];
  }
  template <class V>
  SNN_INLINE V threshold(const V* p, const V* /*x*/, const V* /*in*/) const {
    return p[theta];
  }
  template <class V, class Mask>
  SNN_INLINE void reset(const V* p, V* x, const Mask& fired) const {
    x[v] = where(fired, V(0.0), x[v]);
    x[w] = p[w_decay] * x[w] + where(fired, p[b], V(0.0));
  }
  template <class V>
  SNN_INLINE void finish(const V* p, V* x) const {
    x[w] = x[w] + p[a] * x[v];
  }
};

}  // namespace snn::models
