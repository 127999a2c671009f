#pragma once

#include "confusion.h"
#include "labels.h"
#include "snn/learning/trainer.h"

namespace snn {

/// Sums what `Metrics` reports.
class MetricsAccumulator {
 public:
  /// Declares its state in `owner`.
  void declare_in(Stateful& owner);

  /// A batch of classes, with contiguous float32 scores `[rows, classes]`.
  void add(const Tensor& scores, const Labels& labels, std::optional<double> loss);
  /// A batch of regression targets. A pass that has one has no accuracy.
  void add_regression(const Labels& labels, double loss);
  /// The predictions `[rows, outputs]` for such targets. `binary` ones are probabilities.
  void add_errors(const Tensor& predictions, const Tensor& targets, bool binary);
  Metrics metrics() const;

  double seconds = 0;

 private:
  enum Sum : uint8_t { kCount, kMean, kSpread, kSquaredError, kAgreements, kSums };

  void count(const Labels& labels, std::optional<double> loss);
  bool has_accuracy() const { return samples_ == 0 || confusion_.classes() > 0; }

  int64_t samples_ = 0, steps_ = 0, correct_ = 0, top5_ = 0, with_loss_ = 0;
  double loss_ = 0;
  Confusion confusion_;
  /// `[kSums, outputs]` in float64, or undefined. The spread is the sum of squares about the mean.
  Tensor sums_;
};

}  // namespace snn
