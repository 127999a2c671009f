// A native signal as the kernels take it.
#pragma once

#include "cpu/event_lists.h"
#include "cpu/gather.h"
#include "cpu/scratch.h"
#include "snn/core/signal.h"

namespace snn {

inline cpu::SparseRows sparse_rows(Signal& signal, bool exact) {
  return {signal.events(), signal.steps(),    signal.batch(),
          signal.width(),  signal.activity(), exact};
}

/// `signal.reader()`, but spikes are written out a row at a time, in scratch.
inline cpu::RowReader rows_without_copy(Signal& signal) {
  if (!signal.has_events() || signal.events().value) return signal.reader();
  return [&signal](int64_t row) {
    const cpu::Scratch<float> room(signal.width());
    cpu::fill_row(signal.events()[row], signal.width(), room.data());
    return room.data();
  };
}

}  // namespace snn
