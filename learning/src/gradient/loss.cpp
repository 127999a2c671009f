#include "snn/learning/loss.h"

#include <ATen/TensorIterator.h>
#include <torch/types.h>

#include "gradient/loss_parts.h"
#include "lineage.h"
#include "precision.h"

namespace snn {
namespace {

// What the cross-entropy is made of. `log_p` is `[B, C]`, or `[T, B, C]` for a loss in each step.
struct Softmax {
  Tensor log_p, targets;
  Tensor weights;  // `[B, 1]`, if classes have any

  Softmax(const Tensor& outputs, const Tensor& labels, const CrossEntropyOptions& options) {
    options.validate();
    check_loss_outputs(outputs);
    const double spread = options.label_smoothing() / static_cast<double>(outputs.size(2));
    targets = class_targets(outputs, labels, 1 - options.label_smoothing() + spread, spread);
    const Tensor logits = options.over_time() == "each"
                              ? widened(outputs)
                              : reduce_steps(widened(outputs), options.over_time());
    // LibTorch would wake its threads for the smallest softmax, and then wait for any that is busy.
    const cpu::ThreadCount threads(logits.numel() <= at::internal::GRAIN_SIZE ? 1 : 0);
    log_p = (logits * options.scale()).log_softmax(-1);
    if (const auto& each = options.class_weights()) {
      weights = (class_targets(outputs, labels, 1, 0) * per_output(outputs, *each, "class_weights"))
                    .sum(1, true);
    }
  }

  Tensor weighted(const Tensor& values) const {
    return weights.defined() ? values * weights : values;
  }
};

Tensor rate_errors(const Tensor& outputs, const Tensor& targets, const RateLossOptions& options) {
  check_loss_outputs(outputs);
  const Tensor rates = number_targets(outputs, targets);
  return widened(outputs).mean(0).sub_(
      rates.defined()
          ? rates
          : class_targets(outputs, targets, options.correct_rate(), options.incorrect_rate()));
}

template <class OptionsType, Loss (*function)(const Tensor&, const Tensor&, const OptionsType&)>
class FunctionCriterion : public ReducingCriterion {
 public:
  using Options = OptionsType;

  explicit FunctionCriterion(Options options) : options_(std::move(options)) {}

  Loss operator()(const Tensor& outputs, const Tensor& labels) const override {
    return function(outputs, labels, options_);
  }
  Tensor sample_losses(const Tensor& outputs, const Tensor& labels) const override {
    if constexpr (std::is_same_v<Options, RateLossOptions>) {
      return rate_errors(outputs, labels, options_).square().mean(1);
    } else {
      const Softmax softmax(outputs, labels, options_);
      const Tensor losses = -softmax.weighted(softmax.log_p * softmax.targets).sum(-1);
      return losses.dim() == 2 ? losses.mean(0) : losses;
    }
  }
  Tensor scores(const Tensor& outputs) const override {
    return reduce_steps(widened(outputs), over_time());
  }
  std::string over_time() const override {
    if constexpr (requires { options_.over_time(); }) return options_.over_time();
    return "mean";
  }
  bool takes_one_output_per_class() const override { return true; }
  Description describe() const override { return describe_type(typeid(*this), options_); }

 private:
  Options options_;
};

using CrossEntropyCriterion = FunctionCriterion<CrossEntropyOptions, cross_entropy>;
using RateCriterion = FunctionCriterion<RateLossOptions, rate_loss>;

}  // namespace

// L = -mean(w sum_c y_c log softmax(z)_c), so dL/dz = w (softmax(z) - y) / rows. w is the weight of
// the sample's class. The mean is over samples, not over weights as torch's is, so that a sample
// counts the same in any batch.
Loss cross_entropy(const Tensor& outputs, const Tensor& labels,
                   const CrossEntropyOptions& options) {
  const Lineage::Pause pause;
  const Softmax softmax(outputs, labels, options);
  const Tensor& log_p = softmax.log_p;
  const cpu::ThreadCount threads(log_p.numel() <= at::internal::GRAIN_SIZE ? 1 : 0);
  const int64_t rows = log_p.numel() / log_p.size(-1);
  const Tensor gradient = softmax.weighted(
      log_p.exp().sub_(softmax.targets).mul_(options.scale() / static_cast<double>(rows)));
  return loss_of(outputs, softmax.weighted(log_p * softmax.targets).sum().div_(-rows),
                 spread_over_steps(gradient, widened(outputs), options.over_time()));
}

// L = mean((r - y)^2), so dL/dr = 2 (r - y) / (B C).
Loss rate_loss(const Tensor& outputs, const Tensor& targets, const RateLossOptions& options) {
  const Lineage::Pause pause;
  const Tensor error = rate_errors(outputs, targets, options);
  const Tensor gradient = error * (2 / static_cast<double>(error.numel()));
  return loss_of(outputs, error.square().mean(), spread_over_steps(gradient, outputs, "mean"));
}

Tensor sample_losses(const Criterion& criterion, const Tensor& outputs, const Tensor& labels) {
  if (const auto* known = dynamic_cast<const ReducingCriterion*>(&criterion))
    return known->sample_losses(outputs, labels);
  std::vector<Tensor> losses;
  for (int64_t b = 0; b < outputs.size(1); ++b)
    losses.push_back(criterion(outputs.narrow(1, b, 1), labels.narrow(0, b, 1)).value.reshape({}));
  return at::stack(losses);
}

Tensor Criterion::scores(const Tensor& outputs) const { return widened(outputs).mean(0); }

Registry<Criterion>& loss_types() {
  static Registry<Criterion> registry;
  return registry;
}

SNN_REGISTER(loss_types(), CrossEntropyCriterion, "CrossEntropy", "softmax cross-entropy");
SNN_REGISTER(loss_types(), RateCriterion, "RateLoss", "mean squared error of the firing rates");

}  // namespace snn
