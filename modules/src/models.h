#pragma once

#include "snn/modules/model.h"

// The equations of the built-in neurons. Time constants arrive as factors per step.
namespace snn::models {

// What the integrate-and-fire family shares. Their parameters start with these.
struct Integrator : NeuronModel {
  enum Parameter { decay, drive, gain, theta, v_reset, shared_count };
  enum State { v };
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

// The base of models that set v to their second parameter when it passes their first.
struct Resetting : NeuronModel {
  enum { theta, v_reset, shared_count };
  enum { v };

  template <class V>
  SNN_INLINE V threshold(const V* p, const V* /*x*/, const V* /*in*/) const {
    return p[theta];
  }
  template <class V, class Mask>
  SNN_INLINE void reset(const V* p, V* x, const Mask& fired) const {
    x[v] = where(fired, p[v_reset], x[v]);
  }
  template <class V, class Mask>
  SNN_INLINE V reset_backward(const V* p, const V* x, const Mask& fired, V* g, bool detach) const {
    const V g_spike = detach ? V(0.0) : g[v] * (p[v_reset] - x[v]);
    g[v] = where(fired, V(0.0), g[v]);
    return g_spike;
  }
};

// BIDL's neuron leaks after the reset: v <- alpha * reset(v + I) + beta.
struct BidlLif : Resetting {
  enum { alpha = shared_count, beta, count };
  static constexpr std::array states{"v"};
  static constexpr int parameter_count = count, saved = 1;

  template <class V>
  SNN_INLINE void integrate(const V* /*p*/, V* x, const V* in) const {
    x[v] = x[v] + in[0];
  }
  template <class V>
  SNN_INLINE void integrate_backward(const V* /*p*/, const V* /*x*/, V* g, V* g_in) const {
    g_in[0] = g[v];
  }
  template <class V>
  SNN_INLINE void finish(const V* p, V* x) const {
    x[v] = p[alpha] * x[v] + p[beta];
  }
  template <class V>
  SNN_INLINE void finish_backward(const V* p, V* g) const {
    g[v] = p[alpha] * g[v];
  }
};

// `rate` is dt / tau.
struct CobaLIF : Resetting {
  enum { rate = shared_count, drive, e_decay, i_decay, e_reversal, i_reversal, count };
  enum { g_e = 1, g_i };
  static constexpr std::array states{"v", "g_excitatory", "g_inhibitory"};
  static constexpr std::array ports{"excitatory", "inhibitory", "current"};
  static constexpr int parameter_count = count;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    x[g_e] = p[e_decay] * x[g_e] + in[0];
    x[g_i] = p[i_decay] * x[g_i] + in[1];
    const V synaptic = x[g_e] * (p[e_reversal] - x[v]) + x[g_i] * (p[i_reversal] - x[v]);
    x[v] = x[v] + p[rate] * (p[drive] - x[v] + synaptic + in[2]);
  }
};

// The base of models whose second variable jumps by a parameter at each spike.
struct Recovering : Resetting {
  enum { jump = Resetting::shared_count, dt, current, shared_count };
  enum { u = 1 };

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
    x[v] = x[v] + p[dt] * dv;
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

// The base of decoders, which never fire.
struct Readout : NeuronModel {
  enum { v };
  static constexpr int parameter_count = 0;

  template <class V>
  SNN_INLINE V threshold(const V* /*p*/, const V* x, const V* /*in*/) const {
    return x[v];
  }
  template <class V, class Mask>
  SNN_INLINE void reset(const V* /*p*/, V* /*x*/, const Mask& /*fired*/) const {}
  template <class V, class Mask>
  SNN_INLINE V reset_backward(const V*, const V*, const Mask&, V*, bool) const {
    return 0.0;
  }
};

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
