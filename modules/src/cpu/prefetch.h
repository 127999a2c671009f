#pragma once

#include <algorithm>

#include "snn/core/events.h"
#include "snn/core/random.h"

// These belong to no SIMD target, so code of any target can inline them.

namespace snn::cpu {

/// How many values ahead a loop fetches an array that it reads from main memory.
constexpr int64_t kFetchAhead = 768;

template <class T>
SNN_INLINE void prefetch(const T* first, int64_t count) {
  for (int64_t k = 0; k < count; k += 64 / sizeof(T)) __builtin_prefetch(first + k);
}

/// Prefetches the start of a list; the hardware prefetcher follows a longer one by itself.
SNN_INLINE void prefetch(Events::Row row) {
  prefetch(row.index, std::min(row.count + 15, 128));
  if (row.value) prefetch(row.value, std::min(row.count + 15, 128));
}

}  // namespace snn::cpu
