#pragma once

#include <iterator>
#include <optional>
#include <tuple>

#include "snn/core/communicator.h"
#include "snn/core/state.h"

namespace snn {

struct Batch {
  /// `[T, B, ...]`, of any dtype. A static input is a view that repeats one step.
  Tensor input;
  /// The classes `[B]`, as int64. The `Trainer` also takes floating-point regression targets
  /// `[B, ...]`, which it passes to the loss.
  Tensor labels;
  /// The steps `[B]` that each sample has, as int64; the rest of `input` is padding, which changes
  /// no result. Undefined if all have T.
  Tensor lengths = {};
  /// Whether each step has a label of its own: classes `[B, T]`, or numbers `[B, T, ...]`.
  bool per_step = false;
  /// `[B, T]`: false or 0 for the steps whose label does not count. Undefined if all do.
  Tensor mask = {};

  /// Keeps `auto [input, labels] = batch` valid.
  template <size_t kIndex>
  Tensor& get() {
    return std::get<kIndex>(std::tie(input, labels));
  }
  template <size_t kIndex>
  const Tensor& get() const {
    return std::get<kIndex>(std::tie(input, labels));
  }
};

/// Epochs of batches, with a position that checkpoints keep. A range-based `for` runs to the end of
/// the present epoch.
class BatchSource : public Stateful {
 public:
  /// The next batch. At the end of an epoch there is none, and the next call starts a new epoch.
  virtual std::optional<Batch> next() = 0;
  /// The next batch for data-parallel `ranks`, which all call this: the labels, lengths and mask of
  /// all its samples, but the input of only this rank's. Of n samples, rank r of R has those from n
  /// r / R up to n (r + 1) / R, and at least one; but it has all, if n is below `least`. By default
  /// the whole batch is taken from `next`, and cut.
  virtual std::optional<Batch> next_share(const Communicator& ranks, int64_t least);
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

template <>
struct std::tuple_size<snn::Batch> : std::integral_constant<size_t, 2> {};
template <size_t kIndex>
struct std::tuple_element<kIndex, snn::Batch> : std::type_identity<snn::Tensor> {};
