// Losses that compare each output with a target of its own.

#include <torch/types.h>

#include "gradient/loss_parts.h"
#include "lineage.h"
#include "precision.h"

namespace snn {
namespace {

template <class Self>
struct ElementwiseLossOptions : Options<Self> {
  template <class T>
  using Option = typename Options<Self>::template Option<T>;

  Option<std::string> over_time{
      this, "over_time", "mean",
      "how the steps become a prediction; 'each' averages every step's loss",
      one_of({"mean", "sum", "last", "max", "each"})};
};

// The mean, over samples and outputs, of a function of a prediction z and its target y.
template <class OptionsType>
class ElementwiseLoss : public ReducingCriterion {
 public:
  using Options = OptionsType;
  explicit ElementwiseLoss(Options given) : options(std::move(given)) {}

  Loss operator()(const Tensor& outputs, const Tensor& labels) const override {
    const Lineage::Pause pause;
    check_loss_outputs(outputs);
    const Tensor wide = widened(outputs);
    const Tensor z = over_time() == "each" ? wide : reduce_steps(wide, over_time());
    const Loss each = compare(z, targets_of(outputs, labels));
    return loss_of(outputs, each.value.mean(),
                   spread_over_steps(each.gradient / z.numel(), wide, over_time()));
  }
  Tensor sample_losses(const Tensor& outputs, const Tensor& labels) const override {
    const Tensor wide = widened(outputs);
    const Tensor z = over_time() == "each" ? wide : reduce_steps(wide, over_time()).unsqueeze(0);
    return compare(z, targets_of(outputs, labels)).value.mean({0, 2});
  }
  std::string over_time() const override { return options.over_time(); }
  Description describe() const override { return describe_type(typeid(*this), options); }

 protected:
  /// The function and its slope, for each element.
  virtual Loss compare(const Tensor& z, const Tensor& y) const = 0;

  Options options;

 private:
  // Classes are one-hot, but a single binary output stands for the second of two.
  Tensor targets_of(const Tensor& outputs, const Tensor& labels) const {
    if (Tensor numbers = number_targets(outputs, labels); numbers.defined()) return numbers;
    if (labels.is_floating_point()) {
      throw ShapeError("the targets have the shape ", labels.sizes(), ", but the network gives ",
                       outputs.sizes().slice(1), "; give its last layer an output for each number");
    }
    if (outputs.size(2) > 1) return class_targets(outputs, labels, 1, 0);
    if (!binary())
      throw Error("integer labels are classes; give a single output floating-point targets");
    return class_targets(outputs.expand({-1, -1, 2}), labels, 1, 0).narrow(1, 1, 1);
  }
};

struct RegressionOptions : ElementwiseLossOptions<RegressionOptions> {
  Option<bool> standardize{this, "standardize", false,
                           "the network predicts (target - mean) / std, for each output"};
  Optional<std::vector<double>> mean{
      this, "mean", unset, "mean of the targets; in a config, else that of the training data"};
  Optional<std::vector<double>> deviation{this, "std", unset, "their standard deviation, likewise",
                                          above(0)};
};

// e^2 or |e|, where e = z - (y - mean) / std.
template <bool kSquared>
class RegressionLoss : public ElementwiseLoss<RegressionOptions> {
 public:
  explicit RegressionLoss(Options given) : ElementwiseLoss(std::move(given)) {
    if (options.standardize() && !(options.mean() && options.deviation())) {
      throw OptionError({"standardize"}, "needs the 'mean' and 'std' of the training targets");
    }
  }

  Tensor scores(const Tensor& outputs) const override {
    Tensor z = reduce_steps(widened(outputs), over_time());
    if (options.deviation()) z = z * per_output(z, *options.deviation(), "std");
    return options.mean() ? z + per_output(z, *options.mean(), "mean") : z;
  }
  bool takes_one_output_per_class() const override { return true; }

 private:
  Loss compare(const Tensor& z, const Tensor& y) const override {
    Tensor target = options.mean() ? y - per_output(z, *options.mean(), "mean") : y;
    if (options.deviation()) target = target / per_output(z, *options.deviation(), "std");
    const Tensor error = z - target;
    return kSquared ? Loss{error.square(), 2 * error} : Loss{error.abs(), error.sign()};
  }
};

struct BinaryCrossEntropyOptions : ElementwiseLossOptions<BinaryCrossEntropyOptions> {
  Optional<std::vector<double>> positive_weight{
      this, "positive_weight", unset,
      "factor on the loss of a target of 1, for all outputs or for each", at_least(0)};
};

// With p = sigmoid(z): -w y log p - (1 - y) log(1 - p), whose slope is (1 - y) p - w y (1 - p).
class BinaryCrossEntropy : public ElementwiseLoss<BinaryCrossEntropyOptions> {
 public:
  using ElementwiseLoss::ElementwiseLoss;

  Tensor scores(const Tensor& outputs) const override {
    const Tensor z = reduce_steps(widened(outputs), over_time());
    return (z.size(1) == 1 ? at::cat({-z, z}, 1) : z).sigmoid();
  }
  bool binary() const override { return true; }

 private:
  Loss compare(const Tensor& z, const Tensor& y) const override {
    const char* problem =
        "BinaryCrossEntropy takes targets from 0 to 1; for other numbers, use MSE";
    const Tensor in_range = y.clamp(0, 1).eq(y).all();
    if (y.is_cuda()) {
      at::_assert_async(in_range, problem);
    } else if (!in_range.item<bool>()) {
      throw Error(problem);
    }
    const auto& weights = options.positive_weight();
    const Tensor yes = weights ? y * per_output(z, *weights, "positive_weight") : y, no = 1 - y;
    return {yes * at::softplus(-z) + no * at::softplus(z), no * z.sigmoid() - yes * (-z).sigmoid()};
  }
};

SNN_REGISTER(loss_types(), RegressionLoss<true>, "MSE", "mean squared error");
SNN_REGISTER(loss_types(), RegressionLoss<false>, "MAE", "mean absolute error");
SNN_REGISTER(
    loss_types(), BinaryCrossEntropy, "BinaryCrossEntropy",
    "cross-entropy of logits, for two classes or for labels that do not exclude each other");

}  // namespace
}  // namespace snn
