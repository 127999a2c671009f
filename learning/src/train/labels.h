#pragma once

#include "data_parallel.h"
#include "snn/learning/batches.h"

namespace snn {

/// The labels of a batch, checked: classes or regression targets. They are rows: one for each
/// sample or, in a batch that is `per_step`, one for each step that counts, sample after sample.
class Labels {
 public:
  /// The batch's input holds the samples of `share`.
  explicit Labels(const Batch& batch, const BatchShare& share = {});

  /// The number of samples.
  int64_t size() const { return samples_; }
  int64_t rows() const { return values_.size(0); }
  bool per_step() const { return places_.defined(); }
  /// The steps `[B]` of a rank's samples, on the CPU; undefined if no rank has any padding.
  Tensor lengths(const BatchShard& shard) const;

  /// `[rows]` as int64 on the CPU; undefined if they cannot be classes.
  const Tensor& classes() const { return classes_; }
  /// `[rows, ...]` in their given shape: as int64 if they classify these outputs.
  Tensor values(const Tensor& output) const;
  /// Whether they are classes of these outputs. Floats for a single output never are.
  bool classify(const Tensor& output) const;

  /// Some rows of a batch that is `per_step`, and where they are among outputs `[T * B, ...]`.
  struct Steps {
    Tensor rows, places;
  };
  /// Those of a rank's samples, within `steps` steps from `first` on.
  Steps steps_of(const BatchShard& shard, int64_t first, int64_t steps) const;

 private:
  void select_steps(const Batch& batch);
  void find_classes();

  int64_t samples_ = 0;
  Tensor values_, classes_, lengths_;
  Tensor places_;  // `[rows, 2]`: the sample and the step
};

/// The lengths of a batch of so many samples, checked, as int64 on the CPU. They are undefined if
/// it has no padding.
Tensor checked_lengths(const Batch& batch, int64_t samples);

/// Throws unless `label` is one of so many classes that a network tells apart.
void expect_class(int64_t label, int64_t classes);

}  // namespace snn
