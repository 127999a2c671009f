#pragma once

#include "snn/learning/loss.h"

// What the library's losses share.

namespace snn {

/// A loss that first reduces the steps to one, unless `over_time` is "each".
class ReducingCriterion : public Criterion {
 public:
  virtual std::string over_time() const = 0;
  /// Whether each output is the logit of an answer of its own, and its score a probability.
  virtual bool binary() const { return false; }
  /// The loss `[B]` of each sample.
  virtual Tensor sample_losses(const Tensor& outputs, const Tensor& labels) const = 0;
};

/// A loss of each neuron's mean output over steps and batch, whatever the labels.
class MeanRateCriterion : public Criterion {};

/// The loss `[B]` of each sample, under any criterion.
Tensor sample_losses(const Criterion& criterion, const Tensor& outputs, const Tensor& labels);

void check_loss_outputs(const Tensor& outputs);

/// `[B, C]`, with `on` at each sample's class and `off` elsewhere.
Tensor class_targets(const Tensor& outputs, const Tensor& labels, double on, double off);

/// Floating-point targets as `[B, C]` beside the outputs, if they have that shape, or `[B]` for a
/// single output; otherwise undefined.
Tensor number_targets(const Tensor& outputs, const Tensor& targets);

/// One number for each of the outputs `[T, B, C]`, from an option that has one for all or for each.
Tensor per_output(const Tensor& outputs, const std::vector<double>& numbers, const char* option);

/// `[T, B, C]` to `[B, C]`: over all steps, or over the first `lengths[b]` of each sample.
Tensor reduce_steps(const Tensor& outputs, const std::string& over_time,
                    const Tensor& lengths = {});
/// The transpose of `reduce_steps`.
Tensor spread_over_steps(const Tensor& gradient, const Tensor& outputs,
                         const std::string& over_time, const Tensor& lengths = {});

/// `[T, B, 1]`: whether a step is padding.
Tensor padding_of(const Tensor& sequence, const Tensor& lengths);

/// Tells BPTT which outputs the gradient belongs to, so that it can refuse one of other values.
Loss loss_of(const Tensor& outputs, const Tensor& value, const Tensor& gradient);

}  // namespace snn
