#include "snn/learning/loss.h"

#include <torch/types.h>

namespace snn {
namespace {

void check_loss_outputs(const Tensor& outputs) {
  if (outputs.dim() != 3 || outputs.numel() == 0) {
    throw ShapeError("a loss takes outputs [steps, batch, classes], got ", outputs.sizes(),
                     "; use unsqueeze(0) for a single step");
  }
}

/// `[B, C]`, with `on` at each sample's class and `off` elsewhere.
Tensor class_targets(const Tensor& outputs, const Tensor& labels, double on, double off) {
  const int64_t batch = outputs.size(1);
  const int64_t classes = outputs.size(2);
  if (labels.dim() != 1 || labels.size(0) != batch || labels.is_floating_point()) {
    throw ShapeError("expected ", batch, " integer labels, got ", labels.scalar_type(), " ",
                     labels.sizes());
  }
  const Tensor index = labels.to(torch::kInt64).contiguous();
  if (index.is_cpu()) {  // elsewhere, looking would wait for the device
    for (const int64_t label : c10::IntArrayRef(index.const_data_ptr<int64_t>(), batch)) {
      if (label >= 0 && label < classes) continue;
      throw ShapeError("label ", label, " is outside the network's ", classes,
                       " outputs; give the last layer one for each class");
    }
  }
  return torch::full({batch, classes}, off, outputs.options())
      .scatter_(1, index.to(outputs.device(), torch::kInt64, true).unsqueeze(1), on);
}

Tensor reduce_steps(const Tensor& outputs, const std::string& over_time) {
  if (over_time == "sum") return outputs.sum(0);
  if (over_time == "last") return outputs.select(0, -1);
  return over_time == "max" ? outputs.amax(0) : outputs.mean(0);
}

/// The transpose of `reduce_steps`.
Tensor spread_over_steps(const Tensor& gradient, const Tensor& outputs,
                         const std::string& over_time) {
  if (over_time == "each") return gradient;
  if (over_time == "sum") return gradient.expand_as(outputs).contiguous();
  if (over_time == "mean") return (gradient / outputs.size(0)).expand_as(outputs).contiguous();
  Tensor spread = torch::zeros(outputs.sizes(), outputs.options());
  if (over_time == "max") return spread.scatter_(0, outputs.argmax(0, true), gradient.unsqueeze(0));
  spread.select(0, -1).copy_(gradient);
  return spread;
}

template <class OptionsType, Loss (*function)(const Tensor&, const Tensor&, const OptionsType&)>
class FunctionCriterion : public Criterion {
 public:
  using Options = OptionsType;

  explicit FunctionCriterion(Options options) : options_(std::move(options)) {}

  Loss operator()(const Tensor& outputs, const Tensor& labels) const override {
    return function(outputs, labels, options_);
  }
  Tensor scores(const Tensor& outputs) const override {
    if constexpr (requires { options_.over_time(); }) {
      return reduce_steps(outputs, options_.over_time());
    }
    return Criterion::scores(outputs);
  }
  Description describe() const override { return describe_type(typeid(*this), options_); }

 private:
  Options options_;
};

using CrossEntropyCriterion = FunctionCriterion<CrossEntropyOptions, cross_entropy>;
using RateCriterion = FunctionCriterion<RateLossOptions, rate_loss>;

}  // namespace

// L = -mean(sum_c y_c log softmax(z)_c), so dL/dz = (softmax(z) - y) / rows.
Loss cross_entropy(const Tensor& outputs, const Tensor& labels,
                   const CrossEntropyOptions& options) {
  options.validate();
  check_loss_outputs(outputs);
  const std::string& over_time = options.over_time();
  const double spread = options.label_smoothing() / static_cast<double>(outputs.size(2));
  const Tensor targets =
      class_targets(outputs, labels, 1 - options.label_smoothing() + spread, spread);
  const Tensor logits = over_time == "each" ? outputs : reduce_steps(outputs, over_time);
  const Tensor log_p = (logits * options.scale()).log_softmax(-1);
  const int64_t rows = logits.numel() / logits.size(-1);
  const Tensor gradient =
      log_p.exp().sub_(targets).mul_(options.scale() / static_cast<double>(rows));
  return {(log_p * targets).sum().div_(-rows), spread_over_steps(gradient, outputs, over_time)};
}

// L = mean((r - y)^2), so dL/dr = 2 (r - y) / (B C).
Loss rate_loss(const Tensor& outputs, const Tensor& targets, const RateLossOptions& options) {
  check_loss_outputs(outputs);
  Tensor error = outputs.mean(0);
  if (targets.sizes() == error.sizes() && targets.is_floating_point()) {
    error -= targets.to(error.options());
  } else {
    error -= class_targets(outputs, targets, options.correct_rate(), options.incorrect_rate());
  }
  const Tensor gradient = error * (2 / static_cast<double>(error.numel()));
  return {error.square().mean(), spread_over_steps(gradient, outputs, "mean")};
}

Registry<Criterion>& loss_types() {
  static Registry<Criterion> registry;
  return registry;
}

SNN_REGISTER(loss_types(), CrossEntropyCriterion, "CrossEntropy", "softmax cross-entropy");
SNN_REGISTER(loss_types(), RateCriterion, "RateLoss", "mean squared error of the firing rates");

}  // namespace snn
