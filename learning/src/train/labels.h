#pragma once

#include "data_parallel.h"
#include "snn/learning/batches.h"

namespace snn {

/// The labels of a batch, checked: either a class for each sample, or regression targets.
class Labels {
 public:
  /// The batch's input holds the samples of `share`.
  explicit Labels(const Batch& batch, const BatchShare& share = {});

  int64_t size() const { return values_.size(0); }
  /// `[B]` as int64 on the CPU; undefined if they cannot be classes.
  const Tensor& classes() const { return classes_; }
  /// Whether they are classes of these outputs. Floats for a single output never are.
  bool classify(const Tensor& output) const;
  /// A rank's labels as the loss takes them: in their given shape, and as int64 if they classify.
  Tensor for_loss(const Tensor& output, const BatchShard& shard) const;

 private:
  Tensor values_, classes_;
};

/// Throws unless `label` is one of so many classes that a network tells apart.
void expect_class(int64_t label, int64_t classes);

}  // namespace snn
