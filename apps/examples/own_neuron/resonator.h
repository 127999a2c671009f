#pragma once

#include <snn/modules/model.h>

// Resonate-and-fire (Izhikevich 2001): z = u + i v turns by `angle` and shrinks by `decay` in each
// step, and the input is added to u. This one definition becomes the SIMD, CUDA and tensor
// versions.
struct ResonatorModel : snn::NeuronModel {
  enum Parameter { cosine, sine, theta, count };  // cosine and sine include the decay
  enum State { v, u };
  static constexpr std::array states{"v", "u"};
  static constexpr int parameter_count = count;
  static constexpr bool differentiable = true;  // for BPTT, e-prop and the option `learn`

  template <class V>
  SNN_INLINE void integrate(const V* p, V* x, const V* in) const {
    const V turned = p[cosine] * x[u] - p[sine] * x[v] + in[0];
    x[v] = p[sine] * x[u] + p[cosine] * x[v];
    x[u] = turned;
  }
  template <class V>
  SNN_INLINE V threshold(const V* p, const V* /*x*/, const V* /*in*/) const {
    return p[theta];
  }
  template <class V, class Mask>
  SNN_INLINE void reset(const V* /*p*/, V* x, const Mask& fired) const {
    x[v] = where(fired, V(0.0), x[v]);
    x[u] = where(fired, V(0.0), x[u]);
  }
};
