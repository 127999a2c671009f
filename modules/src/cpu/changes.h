#pragma once

#include "cpu/gather.h"

namespace snn::cpu {

/// Rows of spikes, some given as their change from the sample's step before: +1 for each source
/// that starts to fire, and -1 for each that stops. Under a rate code that is a third of the
/// events.
struct Changes : SparseRows {
  /// Counting a sample's steps before the next sample's, every so many rows is given in full. That
  /// bounds the rounding, and lets work be cut there.
  static constexpr int64_t kChain = 64;
  /// For each row, whether it is a change; null if none is.
  const uint8_t* continues = nullptr;
  /// With those, where each row starts in `events`. A sample's rows follow each other without gaps.
  const int64_t* starts = nullptr;

  Events::Row operator[](int64_t row) const {
    if (!starts) return events[row];
    return {events.index + starts[row], events.value + starts[row], events.count[row]};
  }
  bool is_change(int64_t row) const { return continues && continues[row]; }
};

/// Whether finding the changes is allowed, and could pay.
inline bool may_use_changes(const SparseRows& input, int64_t targets) {
  return !input.exact && !input.events.value && input.steps >= 4 && input.sources < (1 << 28) &&
         targets >= 96 && input.total * targets > 16 * input.steps * input.batch * input.sources;
}

/// `input` in the form that is less work for so many targets. It is valid until the next call.
Changes as_changes(const SparseRows& input, int64_t targets);

}  // namespace snn::cpu
