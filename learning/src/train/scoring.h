#pragma once

#include "snn/learning/trainer.h"

// From a network's outputs to classes, and from classes to metrics. The tensors are small, so this
// is plain loops on the CPU: at batch 1, tensor operations would cost more than the network.

namespace snn {

/// Turns the evidence `[B, N]` of each output into scores `[B, classes]`. All are dense float32.
class Readout {
 public:
  /// Declares its state in `owner`.
  Readout(const TrainerOptions& options, Stateful& owner);

  Tensor scores(const Tensor& evidence) const;
  /// Takes note of a training batch, from which the `assigned` readout labels its outputs.
  void observe(const Tensor& evidence, const Tensor& labels);

 private:
  /// The class of each output, or -1.
  std::vector<int64_t> classes_of(int64_t outputs) const;

  const TrainerOptions* options_;
  /// `[classes, N + 1]`: fading sums of the evidence for each class and, last, of its samples.
  Tensor responses_;
};

/// Sums what `Metrics` reports.
class Tally {
 public:
  /// Declares its state in `owner`.
  void declare_in(Stateful& owner);

  void add(const Tensor& scores, const Tensor& labels, std::optional<double> loss);
  Metrics metrics() const;

  double seconds = 0;

 private:
  int64_t samples_ = 0, correct_ = 0, top5_ = 0, with_loss_ = 0;
  double loss_ = 0;
  Tensor confusion_;
};

}  // namespace snn
