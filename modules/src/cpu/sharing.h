#pragma once

#include <algorithm>

#include "snn/core/cpu.h"

namespace snn::cpu {

/// Splits `targets` x `rows` among threads. Rows are split only where the targets give too few or
/// uneven pieces. `work` gets a range of each.
template <class Work>
void share_out(int64_t targets, int64_t rows, int64_t cycles, const Work& work) {
  constexpr int64_t kShare = 64;  // targets that a thread takes at a time
  if (!worth_sharing(cycles)) {
    const FlushDenormals flush;
    return work(0, targets, 0, rows);
  }
  const int64_t shares = (targets + kShare - 1) / kShare, threads = thread_count();
  const bool even = targets % (kShare * threads) == 0 || shares >= 8 * threads;
  const int64_t parts = even ? 1 : std::min(rows, threads);
  parallel_for(shares * parts, cycles / (shares * parts), [&](int64_t begin, int64_t end) {
    while (begin < end) {
      const int64_t part = begin / shares, stop = std::min(end, (part + 1) * shares);
      work(begin % shares * kShare, std::min(targets, (stop - part * shares) * kShare),
           rows * part / parts, rows * (part + 1) / parts);
      begin = stop;
    }
  });
}

}  // namespace snn::cpu
