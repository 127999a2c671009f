#pragma once

#include "snn/modules/model.h"

// What models of several families share.
namespace snn::models {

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

}  // namespace snn::models
