#pragma once

#include "snn/core/registry.h"
#include "snn/core/state.h"

namespace snn {

/// Turns `.grad()` into a change of the parameters, and skips those that have none. Unlike
/// `torch::optim`, its state goes into checkpoints and follows the parameters through `to()`.
///
/// A parameter that was resized or rewired starts again with fresh moments. One in a 16-bit type is
/// updated through float32 master weights. Steps keep the masks and weight bounds of connections
/// that have a rule attached.
class Optimizer : public Stateful {
 public:
  ~Optimizer() override;

  void step();
  /// Drops the gradients, as torch does by default.
  void zero_grad();

  double lr() const { return lr_; }
  void set_lr(double lr);
  /// Gives a group of its parameters the rate `factor * lr()`, whatever a schedule makes of `lr()`.
  void scale_lr(const std::vector<Tensor>& group, double factor);
  /// The present rate of one of its parameters.
  double lr_of(const Tensor& parameter) const;
  const std::vector<Tensor>& parameters() const { return parameters_; }

 protected:
  /// `moments` names the tensors that it keeps for each parameter, which start at zero.
  Optimizer(std::vector<Tensor> parameters, double lr, const std::vector<std::string>& moments);

  /// Makes update number `step` (from 1) of one parameter. All the tensors have the same strides
  /// and dtype, which is float32 or wider.
  virtual void update(const Tensor& parameter, const Tensor& gradient, at::TensorList moments,
                      int64_t step) = 0;

 private:
  friend class Schedule;
  class Slot;

  std::shared_ptr<Optimizer*> self_ = std::make_shared<Optimizer*>(this);  // for schedules

  std::vector<Tensor> parameters_;
  std::vector<Slot> slots_;
  double lr_;
  std::vector<double> lr_factors_;  // by parameter; empty while all are 1
};

struct SGDOptions : Options<SGDOptions> {
  SGDOptions() = default;
  SGDOptions(double rate) { lr(rate); }

  Option<double> lr{this, "lr", 1e-3, "learning rate", at_least(0)};
  Option<double> momentum{this, "momentum", 0, "momentum factor", between(0, 1)};
  Option<double> dampening{this, "dampening", 0,
                           "dampening of the gradient that enters the momentum", between(0, 1)};
  Option<bool> nesterov{this, "nesterov", false, "use Nesterov momentum"};
  Option<double> weight_decay{this, "weight_decay", 0, "L2 penalty", at_least(0)};
};

/// Stochastic gradient descent, as `torch.optim.SGD`.
class SGD : public Optimizer {
 public:
  using Options = SGDOptions;

  explicit SGD(std::vector<Tensor> parameters, const SGDOptions& options = {});
  Description describe() const override { return describe_type(typeid(*this), options); }

  const SGDOptions options;

 private:
  void update(const Tensor& parameter, const Tensor& gradient, at::TensorList moments,
              int64_t step) override;
};

template <class Self>
struct AdamFamilyOptions : Options<Self> {
  template <class T>
  using Option = typename Options<Self>::template Option<T>;

  Option<double> lr{this, "lr", 1e-3, "learning rate", at_least(0)};
  Option<std::vector<double>> betas{this, "betas", std::vector{0.9, 0.999},
                                    "decay rates of the first and second moments", between(0, 1)};
  Option<double> eps{this, "eps", 1e-8, "added to the denominator, for numerical stability",
                     at_least(0)};
  Option<bool> amsgrad{this, "amsgrad", false,
                       "AMSGrad: divide by the largest second moment so far"};
};

struct AdamOptions : AdamFamilyOptions<AdamOptions> {
  AdamOptions() = default;
  AdamOptions(double rate) { lr(rate); }

  Option<double> weight_decay{this, "weight_decay", 0, "L2 penalty", at_least(0)};
};

struct AdamWOptions : AdamFamilyOptions<AdamWOptions> {
  AdamWOptions() = default;
  AdamWOptions(double rate) { lr(rate); }

  Option<double> weight_decay{this, "weight_decay", 0.01, "decoupled weight decay", at_least(0)};
};

/// As `torch.optim.Adam`.
class Adam : public Optimizer {
 public:
  using Options = AdamOptions;

  explicit Adam(std::vector<Tensor> parameters, const AdamOptions& options = {});
  Description describe() const override { return describe_type(typeid(*this), options); }

  const AdamOptions options;

 private:
  void update(const Tensor& parameter, const Tensor& gradient, at::TensorList moments,
              int64_t step) override;
};

/// Adam with decoupled weight decay, as `torch.optim.AdamW`.
class AdamW : public Optimizer {
 public:
  using Options = AdamWOptions;

  explicit AdamW(std::vector<Tensor> parameters, const AdamWOptions& options = {});
  Description describe() const override { return describe_type(typeid(*this), options); }

  const AdamWOptions options;

 private:
  void update(const Tensor& parameter, const Tensor& gradient, at::TensorList moments,
              int64_t step) override;
};

/// The optimisers that descriptions can name, built for a list of parameters.
Registry<Optimizer, std::vector<Tensor>>& optimizer_types();

/// Scales all gradients alike so that their joint L2 norm is at most `max_norm`. Returns the norm
/// that they had, in float32 or wider.
Tensor clip_grad_norm(const std::vector<Tensor>& parameters, double max_norm);
/// Clamps every gradient to [-limit, limit].
void clip_grad_value(const std::vector<Tensor>& parameters, double limit);

}  // namespace snn
