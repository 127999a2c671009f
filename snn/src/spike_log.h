#pragma once

#include <c10/util/SmallVector.h>

#include <vector>

#include "pool.h"
#include "snn/core/events.h"

namespace snn {

/// The spikes of a range of neurons, step after step: a count, and then that many neurons. Other
/// threads read earlier steps while it grows, so it has room for all from the start.
class SpikeLog {
 public:
  SpikeLog(int64_t steps, int64_t neurons)
      : memory_(list_pool().allocate(sizeof(int32_t) * (steps * (neurons + 1) + 16))),
        end_(static_cast<int32_t*>(memory_.get())) {}

  int32_t* start() const { return static_cast<int32_t*>(memory_.get()); }
  /// Where the next step's spikes go, until `close_step`.
  int32_t* room() const { return end_ + 1; }
  void close_step(int32_t count) {
    *end_ = count;
    end_ += count + 1;
  }

 private:
  c10::DataPtr memory_;
  int32_t* end_;
};

/// Gives the steps of a spike train in order: from event lists, or from the logs of all the ranges
/// of a population.
class SpikeReader {
 public:
  SpikeReader() = default;
  explicit SpikeReader(const Events& lists) : lists_(lists) {}
  void add(const SpikeLog& log) { places_.push_back(log.start()); }

  /// Valid until the next call.
  Events::Row next() {
    if (places_.empty()) return lists_[step_++];
    if (places_.size() == 1) return next_of(places_[0]);
    joined_.clear();
    for (int32_t*& place : places_) {
      const Events::Row row = next_of(place);
      joined_.insert(joined_.end(), row.index, row.index + row.count);
    }
    return {joined_.data(), nullptr, static_cast<int32_t>(joined_.size())};
  }

 private:
  static Events::Row next_of(int32_t*& place) {
    const Events::Row row{place + 1, nullptr, *place};
    place += row.count + 1;
    return row;
  }

  Events lists_;
  int64_t step_ = 0;
  c10::SmallVector<int32_t*, 8> places_;  // not on the heap, beside another thread's
  std::vector<int32_t> joined_;
};

}  // namespace snn
