#pragma once

#include "snn/learning/optimizer.h"
#include "snn/learning/rule.h"

namespace snn {

struct ZOSGDOptions : Options<ZOSGDOptions> {
  Option<double> epsilon{this, "epsilon", 1e-3, "size of the perturbation", above(0)};
  Option<std::string> distribution{this, "distribution", "sign",
                                   "distribution of a direction's elements: -1 and +1, or Gaussian",
                                   one_of({"sign", "gaussian"})};
  Option<int64_t> directions{this, "directions", 1, "directions averaged in a step", at_least(1)};
  Option<std::vector<std::string>> parameters{
      this, "parameters", std::vector<std::string>(),
      "dotted names of the parameters or modules that learn; else all that are not frozen"};
  Optional<double> clip{this, "clip", unset, "limit on the directional derivative", above(0)};
  Option<bool> keep_copy{this, "keep_copy", false,
                         "undo perturbations bit for bit, from a copy of the parameters"};
};

/// Zeroth-order SGD (two-sided SPSA), for any torch module and any loss, differentiable or not:
///
///     g = mean over directions z of  z (L(w + epsilon z) - L(w - epsilon z)) / (2 epsilon)
///
/// Weights are perturbed in place, and a direction is regenerated from its key whenever it is
/// needed. Every evaluation starts from the same state and random numbers, and persistent state
/// such as norm statistics is left as it was. Masked weights are never perturbed. In a 16-bit type,
/// an `epsilon` that rounding would distort is refused.
///
///     ZOSGD zo(*net);
///     zo.step([&] { return cross_entropy(net->run(x), labels).value.item<double>(); }, sgd);
class ZOSGD : public Rule {
 public:
  using Options = ZOSGDOptions;
  /// Runs the network on one batch, and returns the loss.
  using Objective = std::function<double()>;

  explicit ZOSGD(torch::nn::Module& network, ZOSGDOptions options = {});
  template <class Impl>
  explicit ZOSGD(const torch::nn::ModuleHolder<Impl>& network, ZOSGDOptions options = {})
      : ZOSGD(*network.ptr(), std::move(options)) {}

  /// Adds the estimate to `.grad()`, for any optimiser. Returns the mean of the losses seen; if
  /// that is not finite, it warns and adds nothing.
  double estimate(const Objective& objective);
  /// One whole update. With SGD without momentum it needs no gradient tensors.
  double step(const Objective& objective, Optimizer& optimizer);

  bool fills_gradients() const override { return true; }
  void learn(Lesson& lesson) override;
  Description describe() const override { return describe_type(typeid(*this), options); }

  const ZOSGDOptions options;

 private:
  struct Weight {
    Tensor tensor;
    int64_t index;  // among the chosen parameters, frozen or not
  };
  struct Slopes {
    double loss = 0;
    std::vector<double> along;
  };

  std::vector<Weight> learning_weights();
  void check_resolution(const Tensor& weight) const;
  double step_in_place(const Objective& objective, const SGD& sgd);
  /// There are no slopes if one of them, times `rate`, is not finite in float32.
  Slopes measure(const Objective& objective, const std::vector<Weight>& weights, double rate);
  /// target += scale z, where z is the part of a direction of this step that belongs to `weight`.
  void add_direction(const Tensor& target, const Weight& weight, size_t direction, double scale);

  torch::nn::Module* network_;
  std::shared_ptr<torch::nn::Module> owner_;
  std::vector<std::shared_ptr<void>> registered_weights_;
  int64_t stream_, steps_ = 0;
  Tensor piece_;
};

}  // namespace snn
