#include "snn/learning/loss.h"

#include <torch/types.h>

#include "lineage.h"
#include "precision.h"
#include "transfers.h"

namespace snn {
namespace {

void check_loss_outputs(const Tensor& outputs) {
  if (!outputs.defined() || !outputs.is_floating_point()) {
    throw Error("a loss takes floating-point outputs; pass those of the network, or convert them");
  }
  if (outputs.dim() != 3 || outputs.numel() == 0) {
    throw ShapeError("a loss takes outputs [steps, batch, classes], got ", outputs.sizes(),
                     "; use unsqueeze(0) for a single step");
  }
}

/// `[B, C]`, with `on` at each sample's class and `off` elsewhere.
Tensor class_targets(const Tensor& outputs, const Tensor& labels, double on, double off) {
  const int64_t batch = outputs.size(1);
  const int64_t classes = outputs.size(2);
  const bool column = labels.dim() == 2 && labels.size(1) == 1 && classes > 1;
  if ((labels.dim() != 1 && !column) || labels.size(0) != batch || labels.is_floating_point()) {
    throw ShapeError("expected ", batch, " integer labels, got ", labels.scalar_type(), " ",
                     labels.sizes(), "; give each sample's class, or give RateLoss floating-point ",
                     "targets [", batch, ", ", classes, "]");
  }
  const Tensor index = labels.reshape(-1).to(torch::kInt64).contiguous();
  if (index.is_cuda()) {  // to look at them here would wait for the GPU
    at::_assert_async(index.clamp(0, classes - 1).eq(index).all(),
                      "a label is outside the network's outputs; give the last layer one for each "
                      "class");
  } else if (index.is_cpu()) {
    for (const int64_t label : c10::IntArrayRef(index.const_data_ptr<int64_t>(), batch)) {
      if (label >= 0 && label < classes) continue;
      throw ShapeError("label ", label, " is outside the network's ", classes,
                       " outputs; give the last layer one for each class");
    }
  }
  const auto options = outputs.options().dtype(at::toOpMathType(outputs.scalar_type()));
  return torch::full({batch, classes}, off, options)
      .scatter_(1, upload(index, outputs.device()).unsqueeze(1), on);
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

/// Tells BPTT which outputs the gradient belongs to, so that it can refuse one of other values.
Loss loss_of(const Tensor& outputs, const Tensor& value, const Tensor& gradient) {
  Loss loss{value, gradient.to(outputs.scalar_type())};
  Lineage::note_loss(outputs, loss.gradient);
  return loss;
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
      return reduce_steps(widened(outputs), options_.over_time());
    }
    return Criterion::scores(outputs);
  }
  bool takes_one_output_per_class() const override { return true; }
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
  const Lineage::Pause pause;
  options.validate();
  check_loss_outputs(outputs);
  const std::string& over_time = options.over_time();
  const double spread = options.label_smoothing() / static_cast<double>(outputs.size(2));
  const Tensor targets =
      class_targets(outputs, labels, 1 - options.label_smoothing() + spread, spread);
  const Tensor logits =
      over_time == "each" ? widened(outputs) : reduce_steps(widened(outputs), over_time);
  const Tensor log_p = (logits * options.scale()).log_softmax(-1);
  const int64_t rows = logits.numel() / logits.size(-1);
  const Tensor gradient =
      log_p.exp().sub_(targets).mul_(options.scale() / static_cast<double>(rows));
  return loss_of(outputs, (log_p * targets).sum().div_(-rows),
                 spread_over_steps(gradient, widened(outputs), over_time));
}

// L = mean((r - y)^2), so dL/dr = 2 (r - y) / (B C).
Loss rate_loss(const Tensor& outputs, const Tensor& targets, const RateLossOptions& options) {
  const Lineage::Pause pause;
  check_loss_outputs(outputs);
  Tensor error = widened(outputs).mean(0);
  const bool one_output = error.size(1) == 1 && targets.sizes() == error.sizes().slice(0, 1);
  if (targets.is_floating_point() && (targets.sizes() == error.sizes() || one_output)) {
    if (!targets.isfinite().all().item<bool>()) {
      throw Error("a target rate is NaN or infinite; leave such samples out of the data");
    }
    error -= targets.to(error.options()).reshape(error.sizes());
  } else {
    error -= class_targets(outputs, targets, options.correct_rate(), options.incorrect_rate());
  }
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
