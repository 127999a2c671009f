#pragma once

#include "snn/core/registry.h"

namespace snn {

/// A loss, averaged over the batch, and its gradient by the outputs `[T, B, C]`.
struct Loss {
  Tensor value;
  Tensor gradient;
};

struct CrossEntropyOptions : Options<CrossEntropyOptions> {
  Option<std::string> over_time{this, "over_time", "mean",
                                "how the steps become logits; 'each' averages every step's loss",
                                one_of({"mean", "sum", "last", "max", "each"})};
  Option<double> scale{this, "scale", 1, "factor on the logits", above(0)};
  Option<double> label_smoothing{this, "label_smoothing", 0,
                                 "share of the target that is spread over all classes",
                                 between(0, 1)};
};

/// Softmax cross-entropy of outputs `[T, B, C]` against classes `[B]`.
Loss cross_entropy(const Tensor& outputs, const Tensor& labels,
                   const CrossEntropyOptions& options = {});

struct RateLossOptions : Options<RateLossOptions> {
  Option<double> correct_rate{this, "correct_rate", 1, "target of the true class, spikes per step"};
  Option<double> incorrect_rate{this, "incorrect_rate", 0, "target of the others, spikes per step"};
};

/// The mean squared error of the outputs' mean over time. `targets` are classes `[B]`, or
/// floating-point rates `[B, C]`.
Loss rate_loss(const Tensor& outputs, const Tensor& targets, const RateLossOptions& options = {});

/// A loss that a description can name.
class Criterion {
 public:
  virtual ~Criterion() = default;
  virtual Loss operator()(const Tensor& outputs, const Tensor& labels) const = 0;
  /// The evidence `[B, C]` for each class, of which the largest is the prediction.
  virtual Tensor scores(const Tensor& outputs) const { return outputs.mean(0); }
  virtual Description describe() const = 0;
};

Registry<Criterion>& loss_types();

}  // namespace snn
