#pragma once

#include "neurons/model_bases.h"

// The equations that snn/modules/bidl.h states.
namespace snn::models {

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

}  // namespace snn::models
