#include "snn/learning/loss.h"

#include <ATen/TensorIterator.h>
#include <torch/types.h>

#include "gradient/loss_parts.h"
#include "lineage.h"
#include "precision.h"

namespace snn {
namespace {

template <class OptionsType, Loss (*function)(const Tensor&, const Tensor&, const OptionsType&)>
class FunctionCriterion : public ReducingCriterion {
 public:
  using Options = OptionsType;

  explicit FunctionCriterion(Options options) : options_(std::move(options)) {}

  Loss operator()(const Tensor& outputs, const Tensor& labels) const override {
    return function(outputs, labels, options_);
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
  options.validate();
  check_loss_outputs(outputs);
  const std::string& over_time = options.over_time();
  const double spread = options.label_smoothing() / static_cast<double>(outputs.size(2));
  const Tensor targets =
      class_targets(outputs, labels, 1 - options.label_smoothing() + spread, spread);
  const Tensor logits =
      over_time == "each" ? widened(outputs) : reduce_steps(widened(outputs), over_time);
  // LibTorch would wake its threads for the smallest softmax, and then wait for any that is busy.
  const cpu::ThreadCount threads(logits.numel() <= at::internal::GRAIN_SIZE ? 1 : 0);
  const Tensor log_p = (logits * options.scale()).log_softmax(-1);
  const int64_t rows = logits.numel() / logits.size(-1);
  const Tensor gradient =
      log_p.exp().sub_(targets).mul_(options.scale() / static_cast<double>(rows));
  const Tensor terms = log_p * targets;
  if (const auto& weights = options.class_weights()) {
    const Tensor w =
        (class_targets(outputs, labels, 1, 0) * per_output(outputs, *weights, "class_weights"))
            .sum(1, true);
    gradient.mul_(w);
    terms.mul_(w);
  }
  return loss_of(outputs, terms.sum().div_(-rows),
                 spread_over_steps(gradient, widened(outputs), over_time));
}

// L = mean((r - y)^2), so dL/dr = 2 (r - y) / (B C).
Loss rate_loss(const Tensor& outputs, const Tensor& targets, const RateLossOptions& options) {
  const Lineage::Pause pause;
  check_loss_outputs(outputs);
  Tensor error = widened(outputs).mean(0);
  const Tensor rates = number_targets(outputs, targets);
  error -= rates.defined()
               ? rates
               : class_targets(outputs, targets, options.correct_rate(), options.incorrect_rate());
  const Tensor gradient = error * (2 / static_cast<double>(error.numel()));
  return loss_of(outputs, error.square().mean(), spread_over_steps(gradient, outputs, "mean"));
}

Tensor Criterion::scores(const Tensor& outputs) const { return widened(outputs).mean(0); }

Registry<Criterion>& loss_types() {
  static Registry<Criterion> registry;
  return registry;
}

SNN_REGISTER(loss_types(), CrossEntropyCriterion, "CrossEntropy", "softmax cross-entropy");
SNN_REGISTER(loss_types(), RateCriterion, "RateLoss", "mean squared error of the firing rates");

}  // namespace snn
