// What a module offers so that threads can simulate it, each for a range of neurons. `RangeRunner`
// drives these. Steps are counted from the start of the block, and the batch is one sample.
#pragma once

#include "snn/core/module.h"

namespace snn::detail {

/// The fewest steps of a block that are worth dividing into ranges.
constexpr int64_t kFewestRangedSteps = 8;

/// The neurons `[begin, end)` of a population, or of this process's shard of it.
struct NeuronRange {
  int64_t begin, end;

  int64_t size() const { return end - begin; }
  auto operator<=>(const NeuronRange&) const = default;
};

/// A module's work on one range. One thread at a time calls it, for each step in order. Rows are
/// those of the whole population, of which it touches only its range. It shares no cache line.
class alignas(128) RangeWork {
 public:
  virtual ~RangeWork() = default;

  /// A connection gets the spikes that were sent its shortest delay ago, or null if that was before
  /// the block. They stay valid until the step ends.
  virtual void take(int64_t /*t*/, const Events::Row* /*spikes*/) {}
  /// A connection or a drive adds its currents to a row. Returns false if it has none.
  virtual bool add(int64_t /*t*/, float* /*row*/) { return false; }
  /// A population takes a step, with a row or null for each port. It lists who fired, with room
  /// for 16 more than all, and returns how many.
  virtual int32_t fire(int64_t /*t*/, const float* const* /*ports*/, int32_t* /*spikes*/) {
    return 0;
  }
  /// A monitor looks at the population's state after a step.
  virtual void record(int64_t /*t*/) {}

  int64_t operations = 0;
};

class Ranged {
 public:
  enum class Kind : uint8_t { population, connection, drive, monitor };

  explicit Ranged(Kind what) : kind(what) {}
  virtual ~Ranged() = default;

  /// About the cycles that a step of all its neurons takes, if that share of its sources fire.
  virtual double cost(double firing) const = 0;
  /// Called once, before the next.
  virtual void begin(int64_t /*steps*/) {}
  virtual std::unique_ptr<RangeWork> work_on(NeuronRange range) = 0;
  /// Leaves the module as its `process` would have. `spikes` are a population's own in the block,
  /// or those that a connection was sent; otherwise null.
  virtual void finish(Signal* spikes) = 0;

  const Kind kind;
};

/// An observer that reads nothing but the output, and so takes any number of steps at once.
class OutputObserver : public Observer {};

}  // namespace snn::detail
