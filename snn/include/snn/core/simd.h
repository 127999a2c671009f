#pragma once

// Opt-in: for files that are compiled once per SIMD target. It needs Highway.

// Vectors of a size that only the running CPU knows cannot be members or array elements.
#ifndef HWY_DISABLED_TARGETS
#define HWY_DISABLED_TARGETS \
  (HWY_SSSE3 | HWY_AVX3_DL | HWY_SVE | HWY_SVE2 | HWY_SVE_256 | HWY_SVE2_128 | HWY_RVV)
#endif

#include <initializer_list>

#include "snn/core/cpu.h"

namespace snn::cpu {

/// The version of a function for the target in use, or the next best that was compiled.
template <class Function>
Function* choose(Function* baseline,
                 std::initializer_list<std::type_identity_t<Function*>> others) {
  for (const auto* at = others.begin() + simd_level(); at < others.end(); ++at) {
    if (*at) return *at;
  }
  return baseline;
}

}  // namespace snn::cpu

/// Like Highway's own dispatch, but for templates too, and governed by `set_simd_target`.
#define SNN_DISPATCH(function)        \
  ::snn::cpu::choose(                 \
      &HWY_STATIC_DISPATCH(function), \
      {HWY_CHOOSE_AVX3(function), HWY_CHOOSE_AVX2(function), HWY_CHOOSE_SSE4(function)})
