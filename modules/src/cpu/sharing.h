#pragma once

#include <algorithm>

#include "snn/core/cpu.h"

namespace snn::cpu {

/// Like `parallel_for`, but in one part for each thread, for work that is dear to begin.
template <class Body>
void share_evenly(int64_t count, int64_t cost, const Body& body) {
  const int64_t parts = worth_sharing(count * cost) ? std::min(count, thread_count()) : 1;
  parallel_for(parts, count * cost / parts, [&](int64_t begin, int64_t end) {
    body(count * begin / parts, count * end / parts);
  });
}

/// Splits `targets` x `rows` among threads. Rows are split if that is asked for, or where the
/// targets give too few or uneven pieces. `work` gets a range of each.
template <class Work>
void share_out(int64_t targets, int64_t rows, int64_t cycles, const Work& work,
               bool by_rows = false) {
  constexpr int64_t kShare = 64;  // targets that a thread takes at a time
  if (!worth_sharing(cycles)) {
    const FlushDenormals flush;
    return work(0, targets, 0, rows);
  }
  const int64_t shares = (targets + kShare - 1) / kShare, threads = thread_count();
  const bool even = targets % (kShare * threads) == 0 || shares >= 8 * threads;
  const int64_t parts = even && !by_rows ? 1 : std::min(rows, threads);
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
