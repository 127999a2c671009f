#pragma once

#include "snn/core/registry.h"

namespace snn {

/// A loss, averaged over the batch, and its gradient with respect to the outputs `[T, B, C]`.
/// The value is float32 or wider, and the gradient has the outputs' dtype.
struct Loss {
  Tensor value;
  Tensor gradient;
};

struct CrossEntropyOptions : Options<CrossEntropyOptions> {
  Option<std::string> over_time{this, "over_time", "mean",
                                "how the steps become logits; 'each' averages every step's loss",
                                one_of({"mean", "sum", "last", "max", "each"})};
  Option<double> scale{this, "scale", 1, "multiplies the logits", above(0)};
  Option<double> label_smoothing{this, "label_smoothing", 0,
                                 "share of the target that is spread over all classes",
                                 between(0, 1)};
  Optional<std::vector<double>> class_weights{
      this, "class_weights", unset,
      "factor on the loss of each class's samples; in a config also by name, or 'balanced'",
      at_least(0)};
};

/// Softmax cross-entropy of outputs `[T, B, C]` against classes `[B]`.
Loss cross_entropy(const Tensor& outputs, const Tensor& labels,
                   const CrossEntropyOptions& options = {});

struct RateLossOptions : Options<RateLossOptions> {
  Option<double> correct_rate{this, "correct_rate", 1,
                              "target rate of the true class, spikes per step"};
  Option<double> incorrect_rate{this, "incorrect_rate", 0,
                                "target rate of the other classes, spikes per step"};
};

/// The mean squared error of the outputs' mean over time. `targets` are classes `[B]`, or
/// floating-point rates `[B, C]`; for a single output, rates may be `[B]`.
Loss rate_loss(const Tensor& outputs, const Tensor& targets, const RateLossOptions& options = {});

/// The losses that descriptions can name are those two, and "MSE", "MAE" and "BinaryCrossEntropy":
///
///     auto loss = loss_types().create({{"type", "MSE"}, {"over_time", "last"}});
class Criterion {
 public:
  virtual ~Criterion() = default;
  virtual Loss operator()(const Tensor& outputs, const Tensor& labels) const = 0;
  /// The evidence `[B, C]` for each class, of which the largest is the prediction; or the predicted
  /// numbers, if the targets are numbers.
  virtual Tensor scores(const Tensor& outputs) const;
  /// Whether it takes output c to stand for class c. With the readout `groups`, the `Trainer` then
  /// passes it the mean of each group instead of the network's outputs.
  virtual bool takes_one_output_per_class() const { return false; }
  virtual Description describe() const = 0;
};

Registry<Criterion>& loss_types();

}  // namespace snn
