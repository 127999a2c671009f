#pragma once

#include "neurons/model_bases.h"

// The equations that snn/modules/spaic.h states.
namespace snn::models {

struct DoubleExponential : Readout {
  enum { slow_decay, fast_decay, gain, count };
  enum { m = 1, s };
  static constexpr std::array states{"v", "m", "s"};
  static constexpr int parameter_count = count, saved = 1;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    const V current = p[gain] * in[0];
    x[m] = p[slow_decay] * x[m] + current;
    x[s] = p[fast_decay] * x[s] + current;
    x[v] = x[m] - x[s];
  }
  template <class V>
  SNN_INLINE void integrate_backward(const V* p, const V* /*x*/, V* g, V* g_in) const {
    const V g_m = g[m] + g[v], g_s = g[s] - g[v];
    g_in[0] = p[gain] * (g_m + g_s);
    g[m] = p[slow_decay] * g_m;
    g[s] = p[fast_decay] * g_s;
    g[v] = 0.0;
  }
};

struct CLIF : DoubleExponential {
  enum { theta = DoubleExponential::count, e_decay, a_decay, a_weight, count };
  enum { e = s + 1, a, spike };
  static constexpr std::array states{"v", "m", "s", "e", "a", "spike"};
  static constexpr int parameter_count = count;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    DoubleExponential::integrate(p, x, in);
    x[a] = p[a_decay] * x[a] + x[spike];
    x[v] = x[v] - (p[a_weight] * x[a] + x[e]);
  }
  template <class V>
  SNN_INLINE void integrate_backward(const V* p, const V* x, V* g, V* g_in) const {
    g[e] = g[e] - g[v];
    g[spike] = g[a] - p[a_weight] * g[v];
    g[a] = p[a_decay] * g[spike];
    DoubleExponential::integrate_backward(p, x, g, g_in);
  }

  template <class V>
  SNN_INLINE V threshold(const V* p, const V* /*x*/, const V* /*in*/) const {
    return p[theta];
  }

  template <class V, class Mask>
  SNN_INLINE void reset(const V* p, V* x, const Mask& fired) const {
    x[spike] = where(fired, V(1.0), V(0.0));
    x[e] = p[e_decay] * x[e] + p[theta] * x[spike];
  }
  template <class V, class Mask>
  SNN_INLINE V reset_backward(const V* p, const V*, const Mask&, V* g, bool detach) const {
    const V g_spike = detach ? g[spike] : g[spike] + p[theta] * g[e];
    g[e] = p[e_decay] * g[e];
    return g_spike;
  }
};

struct DiehlCookLIF : Resetting {
  enum { decay = shared_count, v_rest, offset_decay, offset_gain, count };
  enum { offset = 1 };
  static constexpr std::array states{"v", "theta"};
  static constexpr int parameter_count = count, saved = 2;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    x[v] = p[decay] * (x[v] - p[v_rest]) + p[v_rest] + in[0];
    x[offset] = p[offset_decay] * x[offset];
  }
  template <class V>
  SNN_INLINE void integrate_backward(const V* p, const V* /*x*/, V* g, V* g_in) const {
    g_in[0] = g[v];
    g[v] = p[decay] * g[v];
    g[offset] = p[offset_decay] * g[offset];
  }

  template <class V>
  SNN_INLINE V threshold(const V* p, const V* x, const V* /*in*/) const {
    return p[theta] + x[offset];
  }
  template <class V>
  SNN_INLINE void threshold_backward(V* g, const V& g_threshold) const {
    g[offset] = g[offset] + g_threshold;
  }

  template <class V, class Mask>
  SNN_INLINE void reset(const V* p, V* x, const Mask& fired) const {
    Resetting::reset(p, x, fired);
    x[offset] = where(fired, x[offset] + p[offset_gain], x[offset]);
  }
  template <class V, class Mask>
  SNN_INLINE V reset_backward(const V* p, const V* x, const Mask& fired, V* g, bool detach) const {
    return Resetting::reset_backward(p, x, fired, g, detach) + p[offset_gain] * g[offset];
  }
};

// `spike` and `input` are the previous step's.
struct LateLIF : NeuronModel {
  enum { theta, rate, count };
  enum { v, spike, input };
  static constexpr std::array states{"v", "spike", "input"};
  static constexpr int parameter_count = count, saved = 2;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    x[v] = x[v] + p[rate] * (x[input] - x[v]);
    x[input] = in[0];
  }
  template <class V>
  SNN_INLINE void integrate_backward(const V* p, const V* /*x*/, V* g, V* g_in) const {
    g_in[0] = g[input];
    g[input] = p[rate] * g[v];
    g[v] = g[v] - g[input];
  }

  template <class V>
  SNN_INLINE V threshold(const V* p, const V* /*x*/, const V* /*in*/) const {
    return p[theta];
  }

  template <class V, class Mask>
  SNN_INLINE void reset(const V* /*p*/, V* x, const Mask& fired) const {
    x[v] = x[v] - x[v] * x[spike];
    x[spike] = where(fired, V(1.0), V(0.0));
  }
  template <class V, class Mask>
  SNN_INLINE V reset_backward(const V*, const V* x, const Mask&, V* g, bool detach) const {
    const V g_spike = g[spike];
    g[spike] = detach ? V(0.0) : -x[v] * g[v];
    g[v] = g[v] - g[v] * x[spike];
    return g_spike;
  }
};

// Rates arrive multiplied by dt, and `rate` is dt / C.
struct GLIF : NeuronModel {
  // clang-format off
  enum { rate, conductance, v_rest, theta, k1, k2, b_s, a_v, b_v,
         f_v, delta_v, delta_theta, f1, f2, delta_i1, delta_i2, count };
  // clang-format on
  enum { v, i1, i2, theta_s, theta_v };
  static constexpr std::array states{"v", "i1", "i2", "theta_s", "theta_v"};
  static constexpr int parameter_count = count;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    const V depolarisation = x[v] - p[v_rest];
    x[i1] = x[i1] - p[k1] * x[i1];
    x[i2] = x[i2] - p[k2] * x[i2];
    x[v] = x[v] + p[rate] * (x[i1] + x[i2] + in[0] - p[conductance] * depolarisation);
    x[theta_s] = x[theta_s] - p[b_s] * x[theta_s];
    x[theta_v] = x[theta_v] + p[a_v] * depolarisation - p[b_v] * x[theta_v];
  }

  template <class V>
  SNN_INLINE V threshold(const V* p, const V* x, const V* /*in*/) const {
    return x[theta_v] + x[theta_s] + p[theta];
  }

  template <class V, class Mask>
  SNN_INLINE void reset(const V* p, V* x, const Mask& fired) const {
    x[v] = where(fired, p[v_rest] + p[f_v] * (x[v] - p[v_rest]) - p[delta_v], x[v]);
    x[theta_s] = where(fired, x[theta_s] + p[delta_theta], x[theta_s]);
    x[i1] = where(fired, x[i1] + p[f1] * x[i1] + p[delta_i1], x[i1]);
    x[i2] = where(fired, x[i2] + p[f2] * x[i2] + p[delta_i2], x[i2]);
  }
};

struct HodgkinHuxley : Readout {
  enum { theta, dt, g_na, g_k, g_leak, e_na, e_k, e_leak, count };
  enum { m = 1, n, h };
  static constexpr std::array states{"v", "m", "n", "h"};
  static constexpr int parameter_count = count;

  // z / (e^z - 1), by its series near 0.
  template <class V>
  SNN_INLINE static V ramp(const V& z) {
    return where(abs(z) < 0.01, 1.0 - 0.5 * z, z / (exp(z) - 1.0));
  }
  template <class V>
  SNN_INLINE static V gate(const V& open, const V& alpha, const V& beta, const V& step) {
    return open + step * (alpha * (1.0 - open) - beta * open);
  }

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    const V u = x[v];
    x[m] = gate<V>(x[m], ramp<V>((25.0 - u) / 10.0), 4.0 * exp(u / -18.0), p[dt]);
    x[n] = gate<V>(x[n], 0.1 * ramp<V>((10.0 - u) / 10.0), 0.125 * exp(u / -80.0), p[dt]);
    x[h] = gate<V>(x[h], 0.07 * exp(u / -20.0), 1.0 / (exp((30.0 - u) / 10.0) + 1.0), p[dt]);
    const V sodium = p[g_na] * (x[m] * x[m] * x[m] * x[h]) * (u - p[e_na]);
    const V potassium = p[g_k] * (x[n] * x[n] * x[n] * x[n]) * (u - p[e_k]);
    x[v] = u + (in[0] - p[dt] * (sodium + potassium + p[g_leak] * (u - p[e_leak])));
  }

  template <class V>
  SNN_INLINE V threshold(const V* p, const V* /*x*/, const V* /*in*/) const {
    return p[theta];
  }
};

// weight <- decay * weight, and v <- v + weight * s.
struct DiscountedCount : Readout {
  enum { decay };
  enum { weight = 1 };
  static constexpr std::array states{"v", "weight"};
  static constexpr int parameter_count = 1, saved = 2;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    x[weight] = p[decay] * x[weight];
    x[v] = x[v] + x[weight] * in[0];
  }
  template <class V>
  SNN_INLINE void integrate_backward(const V* /*p*/, const V* x, V* g, V* g_in) const {
    g_in[0] = x[weight] * g[v];
  }
};

}  // namespace snn::models
