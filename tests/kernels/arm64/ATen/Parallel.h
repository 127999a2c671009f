#pragma once

#include <algorithm>
#include <cstdint>

// All that the kernels use of LibTorch, for a target that has none: work is cut up as for three
// threads, and done in turn.
namespace at {

inline int get_num_threads() { return 3; }
inline bool in_parallel_region() { return false; }

template <class Body>
void parallel_for(int64_t begin, int64_t end, int64_t grain, const Body& body) {
  const int64_t share = std::max(grain, (end - begin - 1) / get_num_threads() + 1);
  for (; begin < end; begin += share) body(begin, std::min(begin + share, end));
}

}  // namespace at
