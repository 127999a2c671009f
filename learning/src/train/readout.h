#pragma once

#include "labels.h"
#include "snn/learning/trainer.h"

namespace snn {

/// For each output, the class that it has responded to most, or -1; from a readout's `responses`.
std::vector<int64_t> assigned_classes(const Tensor& responses);

/// Turns a network's outputs `[T, B, ...]` into a loss and class scores. Scoring uses plain loops
/// on the CPU: at batch 1, tensor operations would cost more than the network.
class Readout {
 public:
  /// Declares its state in `owner`. `criterion` may be null.
  Readout(Module& network, const TrainerOptions& options, const Criterion* criterion,
          Stateful& owner);

  /// The same readout under another loss.
  Readout with(const Criterion& criterion) const {
    Readout other = *this;
    other.criterion_ = &criterion;
    return other;
  }

  /// Throws or warns if these outputs do not stand for the classes in the way that it assumes.
  void check(const Tensor& output) const;
  /// Warns if the `assigned` readout has seen no training batch.
  void expect_assigned() const;
  /// The loss of one rank's outputs, which begin at step `first`. With a label for each step, it is
  /// scaled so that the mean over ranks, summed over the segments, is the mean over the batch's
  /// rows.
  Loss loss(const Tensor& output, const Labels& labels, const BatchShard& shard,
            int64_t first = 0) const;
  /// The loss of each sample in `output`, which are those at the positions `samples` of a batch
  /// that has one label for each and no padding.
  Tensor sample_losses(const Tensor& output, const Labels& labels, const Tensor& samples) const;
  /// The outputs reduced over time, `[B, N]`, as contiguous float32 on the CPU. `lengths` may be
  /// undefined.
  Tensor evidence(const Tensor& output, const Tensor& lengths) const;
  /// The same for each row of the labels, from all ranks.
  Tensor evidence(const Tensor& output, const Labels& labels, const BatchShard& shard) const;
  /// Whether the evidence is the probability of answers that do not exclude each other.
  bool binary() const;
  /// `[B, classes]`
  Tensor scores(const Tensor& evidence) const;
  /// Records a training batch, from which the `assigned` readout labels its outputs.
  void observe(const Tensor& evidence, const Tensor& labels);

 private:
  Loss loss_of_steps(const Tensor& output, const Labels& labels, const BatchShard& shard,
                     int64_t first) const;
  int64_t group_size(int64_t outputs) const;
  /// The number of classes that the loss can tell apart in these outputs.
  int64_t class_count(const Tensor& output) const;
  /// Whether the criterion gets the mean of each group instead of the outputs.
  bool pools() const;
  /// The module that gives the output, if that is a decoder: its last step sums up all the others.
  const Module* decoder() const;
  Tensor pooled(const Tensor& output) const;
  /// The class of each output, or -1.
  std::vector<int64_t> classes_of(int64_t outputs) const;

  Module* network_;
  const TrainerOptions* options_;
  const Criterion* criterion_;
  /// `[classes, N + 1]`: decaying sums of the evidence for each class and, last, of its samples.
  Tensor responses_;
};

}  // namespace snn
