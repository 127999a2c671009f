#pragma once

#include "neurons/biophysical.h"

// The models that keep to their differential equations at the usual steps, in NEST's order: a step
// integrates from the state at its start, and then takes in the spikes that arrive.
namespace snn::models {

// The equations that snn/modules/psc_lif.h states, with a port for each synapse. v changes by small
// amounts, since a factor near 1 on -65 mV would lose their digits.
struct PscMembrane : Resetting {
  enum { leak = Resetting::shared_count, equilibrium, resistance, shared_count };
  static constexpr std::array ports{"excitatory", "inhibitory", "current"};
  static constexpr bool differentiable = true;

  // `leak` is 1 - exp(-dt / tau).
  template <class V>
  SNN_INLINE V relaxation(const V* p, const V* x, const V* in) const {
    return p[leak] * (p[equilibrium] - x[v] + p[resistance] * in[2]);
  }
};

struct DeltaLIF : PscMembrane {
  static constexpr std::array states{"v"};
  static constexpr int parameter_count = shared_count;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    x[v] = x[v] + (relaxation(p, x, in) + (in[0] + in[1]));
  }
};

// For each synapse: the decay of its current, and what a pA of that adds to v in a step.
struct ExponentialLIF : PscMembrane {
  enum { decay, to_v, per_synapse };
  static constexpr std::array states{"v", "i_excitatory", "i_inhibitory"};
  static constexpr int parameter_count = shared_count + 2 * per_synapse;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    V change = relaxation(p, x, in);
    for (int k = 0; k < 2; ++k) {
      const V* synapse = p + shared_count + k * per_synapse;
      change = change + synapse[to_v] * x[1 + k];
      x[1 + k] = synapse[decay] * x[1 + k] + in[k];
    }
    x[v] = x[v] + change;
  }
};

// Each current is fed by a second variable of the same decay: tau_s di/dt = e rise - i.
struct AlphaLIF : PscMembrane {
  enum { decay, to_v, rise_to_i, rise_to_v, per_synapse };
  static constexpr std::array states{"v", "i_excitatory", "i_inhibitory", "rise_excitatory",
                                     "rise_inhibitory"};
  static constexpr int parameter_count = shared_count + 2 * per_synapse;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    V change = relaxation(p, x, in);
    for (int k = 0; k < 2; ++k) {
      const V* synapse = p + shared_count + k * per_synapse;
      change = change + (synapse[to_v] * x[1 + k] + synapse[rise_to_v] * x[3 + k]);
      x[1 + k] = synapse[decay] * x[1 + k] + synapse[rise_to_i] * x[3 + k];
      x[3 + k] = synapse[decay] * x[3 + k] + in[k];
    }
    x[v] = x[v] + change;
  }
};

// `e_mean` and `i_mean` are a conductance's mean over the step, as a share of its first value.
struct AccurateCobaLIF : CobaLIF {
  enum { e_mean = CobaLIF::count, i_mean, count };
  static constexpr int parameter_count = count;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    const V e = p[e_mean] * x[g_e], i = p[i_mean] * x[g_i];
    const V pull =
        p[drive] - x[v] + e * (p[e_reversal] - x[v]) + i * (p[i_reversal] - x[v]) + in[2];
    // (1 - exp(-k)) / k, by its series where the difference would lose digits.
    const V k = p[rate] * (1.0 + e + i), far = max(k, V(0.1));
    const V mean = where(k < 0.1, 1.0 - k * (0.5 - k * (1.0 / 6 - k * (1.0 / 24))),
                         (1.0 - exp(max(-far, V(-80.0)))) / far);
    x[v] = x[v] + p[rate] * mean * pull;
    x[g_e] = p[e_decay] * x[g_e] + in[0];
    x[g_i] = p[i_decay] * x[g_i] + in[1];
  }
};

// Strang splitting: half a step of the linear terms, a whole one of the exponential, and the other
// half. The exponential alone is solved exactly, since under it z = exp((v0 - v) / slope) falls at
// a constant rate. That also says when in the step v passes the threshold. `v_after_spike` is where
// v would end the step, were it reset then.
struct AccurateAdEx : AdEx {
  enum { after_spike = 2 };
  static constexpr std::array states{"v", "w", "v_after_spike"};
  static constexpr bool differentiable = false;
  bool held = false;  // by a refractory period, from the spike on

  template <class V>
  SNN_INLINE static V bounded_exp(const V& x) {
    return exp(max(min(x, V(40.0)), V(-80.0)));
  }
  template <class V>
  SNN_INLINE static V v_rate(const V* p, const V& at, const V& w, const V& input) {
    return (p[g_leak] * (p[v_rest] - at) - w + input) / p[capacitance];
  }
  template <class V>
  SNN_INLINE static V w_rate(const V* p, const V& at, const V& w) {
    return (p[a] * (at - p[v_rest]) - w) / p[tau_w];
  }
  // The linear terms, by the midpoint rule.
  template <class V>
  SNN_INLINE static void half_step(const V* p, V* x, const V& input) {
    const V middle = x[v] + 0.25 * p[dt] * v_rate(p, x[v], x[u], input);
    const V w = x[u] + 0.25 * p[dt] * w_rate(p, x[v], x[u]);
    x[v] = x[v] + 0.5 * p[dt] * v_rate(p, middle, w, input);
    x[u] = x[u] + 0.5 * p[dt] * w_rate(p, middle, w);
  }
  // -log(1 - q) = 2 atanh(q / (2 - q)), as a Pade approximant, which stays finite at q = 1.
  template <class V>
  SNN_INLINE static V upswing(const V& q) {
    const V y = q / (2.0 - q), s = y * y;
    return 2.0 * y * (945.0 + s * (64.0 * s - 735.0)) / (945.0 + s * (225.0 * s - 1050.0));
  }

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    const V input = p[current] + in[0], v0 = x[v], w0 = x[u], leak = p[g_leak] / p[capacitance];
    half_step(p, x, input);
    const V fall = p[dt] * leak * bounded_exp((x[v] - p[v_t]) / p[slope]);
    x[v] = x[v] + p[slope] * upswing(min(fall, V(1.0)));
    half_step(p, x, input);

    const V z = where(fall < 1.0, bounded_exp((v0 - x[v]) / p[slope]), 1.0 - fall);
    const V z_peak = bounded_exp((v0 - p[theta]) / p[slope]);
    const V share = max(min((1.0 - z_peak) / max(1.0 - z, V(1e-6)), V(1.0)), V(0.0));
    const V left = p[dt] * (1.0 - share);
    // On its way to infinity, v is on average one slope above where it began.
    const V w_at_spike = w0 + share * p[dt] * w_rate(p, v0 + p[slope], w0);
    const V w = w_at_spike + left * w_rate(p, p[v_reset], w_at_spike + p[jump]);
    x[after_spike] = p[v_reset];
    if (!held) {
      const V rate = v_rate(p, p[v_reset], w + p[jump], input) +
                     leak * p[slope] * bounded_exp((p[v_reset] - p[v_t]) / p[slope]);
      x[after_spike] = min(p[v_reset] + left * rate, p[theta]);
    }
    x[u] = where(z < z_peak, w, x[u]);
    x[v] = where(z < z_peak, max(x[v], p[theta] + p[slope]), x[v]);
  }

  template <class V, class Mask>
  SNN_INLINE void reset(const V* p, V* x, const Mask& fired) const {
    x[v] = where(fired, x[after_spike], x[v]);
    x[u] = where(fired, x[u] + p[jump], x[u]);
  }
};

}  // namespace snn::models
