#pragma once

#include "neurons/model_bases.h"

// The equations that snn/modules/biophysical.h states.
namespace snn::models {

// `rate` is dt / tau.
struct CobaLIF : Resetting {
  enum { rate = shared_count, drive, e_decay, i_decay, e_reversal, i_reversal, count };
  enum { g_e = 1, g_i };
  static constexpr std::array states{"v", "g_excitatory", "g_inhibitory"};
  static constexpr std::array ports{"excitatory", "inhibitory", "current"};
  static constexpr int parameter_count = count;
  static constexpr bool differentiable = true;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    x[g_e] = p[e_decay] * x[g_e] + in[0];
    x[g_i] = p[i_decay] * x[g_i] + in[1];
    const V synaptic = x[g_e] * (p[e_reversal] - x[v]) + x[g_i] * (p[i_reversal] - x[v]);
    // Under a large conductance, Euler's step would overshoot the equilibrium; it ends there
    // instead.
    const V step = min(p[rate], 1.0 / max(1.0 + x[g_e] + x[g_i], V(1.0)));
    x[v] = x[v] + step * (p[drive] - x[v] + synaptic + in[2]);
  }
};

// The base of models whose second variable jumps by a parameter at each spike.
struct Recovering : Resetting {
  enum { jump = Resetting::shared_count, dt, current, shared_count };
  enum { u = 1 };
  static constexpr bool differentiable = true;

  template <class V, class Mask>
  SNN_INLINE void reset(const V* p, V* x, const Mask& fired) const {
    Resetting::reset(p, x, fired);
    x[u] = where(fired, x[u] + p[jump], x[u]);
  }
};

struct Izhikevich : Recovering {
  enum { a = shared_count, b, count };
  static constexpr std::array states{"v", "u"};
  static constexpr int parameter_count = count;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    const V dv = (0.04 * x[v] + 5.0) * x[v] + 140.0 - x[u] + p[current] + in[0];
    x[u] = x[u] + p[dt] * p[a] * (p[b] * x[v] - x[u]);
    // Far below rest, v relaxes so fast that Euler's step would diverge. Newton's step replaces it.
    const V relaxation = max(-0.08 * x[v] - 5.0, V(1e-6));  // 1/ms
    x[v] = x[v] + where(p[dt] * relaxation > 2.0, 1.0 / relaxation, p[dt]) * dv;
  }
};

struct AdEx : Recovering {
  enum { capacitance = shared_count, g_leak, v_rest, v_t, slope, tau_w, a, count };
  static constexpr std::array states{"v", "w"};
  static constexpr int parameter_count = count;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    // Past e^40 the neuron fires in this step whatever else happens; the cap keeps v finite.
    const V upswing = p[slope] * exp(min((x[v] - p[v_t]) / p[slope], V(40.0)));
    const V total = p[g_leak] * (p[v_rest] - x[v] + upswing) - x[u] + p[current] + in[0];
    x[u] = x[u] + p[dt] / p[tau_w] * (p[a] * (x[v] - p[v_rest]) - x[u]);
    x[v] = x[v] + p[dt] / p[capacitance] * total;
  }
};

}  // namespace snn::models
