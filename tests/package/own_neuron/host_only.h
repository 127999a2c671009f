#pragma once

#include <snn/modules/model.h>

// Without SNN_INLINE, a GPU cannot call these.
struct HostOnlyModel : snn::NeuronModel {
  static constexpr std::array states{"v"};
  static constexpr int parameter_count = 1;

  template <class V>
  void integrate(const V* /*p*/, V* x, const V* in) const {
    x[0] = x[0] + in[0];
  }
  template <class V>
  V threshold(const V* p, const V* /*x*/, const V* /*in*/) const {
    return p[0];
  }
  template <class V, class Mask>
  void reset(const V* /*p*/, V* x, const Mask& fired) const {
    x[0] = where(fired, V(0.0), x[0]);
  }
};
