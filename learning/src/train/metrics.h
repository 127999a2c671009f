#pragma once

#include "confusion.h"
#include "snn/learning/trainer.h"

namespace snn {

/// Sums what `Metrics` reports.
class MetricsAccumulator {
 public:
  /// Declares its state in `owner`.
  void declare_in(Stateful& owner);

  /// A batch of contiguous float32 scores `[B, classes]`, with int64 labels.
  void add(const Tensor& scores, const Tensor& labels, std::optional<double> loss);
  /// A batch with regression targets. A pass that has one has no accuracy.
  void add_regression(int64_t batch, double loss);
  Metrics metrics() const;

  double seconds = 0;

 private:
  void count(int64_t batch, std::optional<double> loss);
  bool has_accuracy() const { return samples_ == 0 || confusion_.classes() > 0; }

  int64_t samples_ = 0, correct_ = 0, top5_ = 0, with_loss_ = 0;
  double loss_ = 0;
  Confusion confusion_;
};

}  // namespace snn
