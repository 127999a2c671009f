#pragma once

#include <iterator>
#include <optional>

#include "snn/core/state.h"

namespace snn {

struct Batch {
  /// `[T, B, ...]`, of any dtype. A static input is a view that repeats one step.
  Tensor input;
  /// The classes `[B]`, as int64. The `Trainer` also takes floating-point regression targets
  /// `[B, ...]`, which it passes to the loss.
  Tensor labels;
};

/// Epochs of batches, with a position that checkpoints keep. A range-based `for` runs to the end of
/// the present epoch.
class BatchSource : public Stateful {
 public:
  /// The next batch. At the end of an epoch there is none, and the next call starts a new epoch.
  virtual std::optional<Batch> next() = 0;
  /// Goes back to the start of the first epoch.
  virtual void rewind() = 0;
  /// The number of samples in an epoch.
  virtual int64_t samples() const = 0;

  class Iterator {
   public:
    explicit Iterator(BatchSource& source) : source_(&source), batch_(source.next()) {}
    Batch& operator*() { return *batch_; }
    void operator++() { batch_ = source_->next(); }
    bool operator==(std::default_sentinel_t) const { return !batch_; }

   private:
    BatchSource* source_;
    std::optional<Batch> batch_;
  };
  Iterator begin() { return Iterator(*this); }
  std::default_sentinel_t end() const { return {}; }
};

}  // namespace snn
