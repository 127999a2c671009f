#pragma once

#include "snn/modules/model.h"

// The behaviours of snnTorch's neurons that no option of ours gives.
namespace snn::models {

// Its Leaky and Synaptic. r is 1 if a step starts with v above theta.
//
//     i <- synapse_decay * i + I;   v <- decay * v + i;   and then, by the reset:
//     subtract        fire if v > (1 + r) * theta, and at a spike v <- v - theta
//     subtract_next   v <- v - r * theta;   fire if v > theta
//     zero_next       v <- (1 - r) * v;     fire if v > theta
//
// Unlike a LIF's, the first differs where a reset leaves v above the threshold, and the second
// holds for a decay of 0 too. The third is a refractory step in which the threshold has a gradient.
struct SnnTorchLIF : NeuronModel {
  enum Parameter { decay, synapse_decay, theta, count };
  enum State { v, r, i };
  static constexpr std::array states{"v", "r", "i"};
  static constexpr int parameter_count = count, saved = 2;
  static constexpr bool differentiable = true;
  enum class Reset : uint8_t { subtract, subtract_next, zero_next };
  Reset how = Reset::subtract_next;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    x[r] = where(x[v] > p[theta], V(1.0), V(0.0));
    x[i] = p[synapse_decay] * x[i] + in[0];
    x[v] = p[decay] * x[v] + x[i];
    if (how == Reset::subtract_next) x[v] = x[v] - x[r] * p[theta];
    if (how == Reset::zero_next) x[v] = (1.0 - x[r]) * x[v];
  }
  template <class V>
  SNN_INLINE void integrate_backward(const V* p, const V* x, V* g, V* g_in) const {
    if (how == Reset::zero_next) g[v] = (1.0 - x[r]) * g[v];
    g_in[0] = g[i] + g[v];
    g[i] = p[synapse_decay] * g_in[0];
    g[v] = p[decay] * g[v];
  }

  template <class V>
  SNN_INLINE V threshold(const V* p, const V* x, const V* /*in*/) const {
    return how == Reset::subtract ? (1.0 + x[r]) * p[theta] : p[theta];
  }

  template <class V, class Mask>
  SNN_INLINE void reset(const V* p, V* x, const Mask& fired) const {
    if (how == Reset::subtract) x[v] = where(fired, x[v] - p[theta], x[v]);
  }
  template <class V, class Mask>
  SNN_INLINE V reset_backward(const V* p, const V*, const Mask&, V* g, bool detach) const {
    return detach || how != Reset::subtract ? V(0.0) : -p[theta] * g[v];
  }
};

// Its Alpha. v is the scaled sum of a current that rises with the input and one that falls:
//
//     e <- alpha * e + I;   h <- beta * h - I;   v <- scale * (e + h)
//
// In the step after a spike (s = 1), h is cleared. Either e and v are too, or with `subtract`, e
// loses the threshold and v gains the h of the step before. No gradient passes through s.
struct SnnTorchAlpha : NeuronModel {
  enum Parameter { alpha, beta, scale, theta, count };
  enum State { v, s, e, h };
  static constexpr std::array states{"v", "spike", "excitatory", "inhibitory"};
  static constexpr int parameter_count = count, saved = 2;
  static constexpr bool differentiable = true;
  bool subtract = true;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    const auto spiked = x[s] > 0.5;
    const V rising = p[alpha] * x[e] + in[0], falling = p[beta] * x[h] - in[0];
    const V sum = p[scale] * (rising + falling);
    x[v] = where(spiked, subtract ? sum + x[h] : V(0.0), sum);
    x[e] = where(spiked, subtract ? rising - p[theta] : V(0.0), rising);
    x[h] = where(spiked, V(0.0), falling);
  }
  template <class V>
  SNN_INLINE void integrate_backward(const V* p, const V* x, V* g, V* g_in) const {
    const V rest = 1.0 - x[s], kept = subtract ? V(1.0) : rest;
    const V g_sum = p[scale] * kept * g[v];
    const V g_rising = kept * g[e] + g_sum, g_falling = rest * g[h] + g_sum;
    g_in[0] = g_rising - g_falling;
    g[e] = p[alpha] * g_rising;
    g[h] = p[beta] * g_falling + (kept - rest) * g[v];
    g[v] = 0.0;
  }

  template <class V>
  SNN_INLINE V threshold(const V* p, const V* /*x*/, const V* /*in*/) const {
    return p[theta];
  }

  template <class V, class Mask>
  SNN_INLINE void reset(const V* /*p*/, V* x, const Mask& fired) const {
    x[s] = where(fired, V(1.0), V(0.0));
  }
  template <class V, class Mask>
  SNN_INLINE V reset_backward(const V*, const V*, const Mask&, V*, bool) const {
    return 0.0;
  }
};

}  // namespace snn::models
