#pragma once

#include <cstdint>

namespace snn::cpu {

/// The floats in a vector of the SIMD target in use, for the models of the kernels' costs.
int64_t lanes_in_use();

inline int64_t vectors_for(int64_t width) { return (width + lanes_in_use() - 1) / lanes_in_use(); }

}  // namespace snn::cpu
