#pragma once

#include <snn/modules/model.h>

// A leaky neuron whose threshold jumps with each spike and then fades, with a backward pass.
struct AdaptingModel : snn::NeuronModel {
  enum Parameter { decay, fade, theta, jump, count };
  enum State { v, a };
  static constexpr std::array states{"v", "a"};
  static constexpr int parameter_count = count, saved = 2;

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    x[v] = p[decay] * x[v] + in[0];
    x[a] = p[fade] * x[a];
  }
  template <class V>
  SNN_INLINE V threshold(const V* p, const V* x, const V* /*in*/) const {
    return p[theta] + x[a];
  }
  template <class V, class Mask>
  SNN_INLINE void reset(const V* p, V* x, const Mask& fired) const {
    x[v] = where(fired, V(0.0), x[v]);
    x[a] = where(fired, x[a] + p[jump], x[a]);
  }

  template <class V>
  SNN_INLINE void integrate_backward(const V* p, const V* /*x*/, V* g, V* g_in) const {
    g_in[0] = g[v];
    g[v] = p[decay] * g[v];
    g[a] = p[fade] * g[a];
  }
  template <class V>
  SNN_INLINE void threshold_backward(V* g, const V& g_threshold) const {
    g[a] = g[a] + g_threshold;
  }
  template <class V, class Mask>
  SNN_INLINE V reset_backward(const V* p, const V* x, const Mask& fired, V* g, bool detach) const {
    const V g_spike = detach ? V(0.0) : p[jump] * g[a] - x[v] * g[v];
    g[v] = where(fired, V(0.0), g[v]);
    return g_spike;
  }
};
