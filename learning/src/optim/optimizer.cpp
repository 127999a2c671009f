#include "snn/learning/optimizer.h"

#include <torch/types.h>
#include <torch/utils.h>

namespace snn {
namespace {

/// `tensor` with the device, dtype and strides of `parameter`.
Tensor laid_out_like(const Tensor& parameter, const Tensor& tensor) {
  if (!tensor.defined()) return torch::zeros_like(parameter);
  const bool alike = tensor.strides() == parameter.strides() &&
                     tensor.device() == parameter.device() && tensor.dtype() == parameter.dtype();
  return alike ? tensor : torch::empty_like(parameter).copy_(tensor);
}

/// ATen's fused optimisers would copy tensors that are not contiguous, so they get flat views.
std::vector<Tensor> flat(at::TensorList tensors) {
  std::vector<Tensor> views;
  for (const Tensor& dense : tensors) views.push_back(dense.as_strided({dense.numel()}, {1}));
  return views;
}

StateEntry moment_entry(const std::string& name, const Tensor& parameter, Tensor& moment) {
  return {name, Lifetime::progress,
          [&moment] { return moment.defined() ? moment : at::empty({0}); },
          [&moment, parameter](const Tensor& value) {
            moment = value.numel() > 0 ? torch::empty_like(parameter).copy_(value) : Tensor();
          },
          [parameter](const Tensor& value) {
            return value.numel() > 0 ? expect_shape(parameter.sizes(), value) : "";
          }};
}

template <class AnyAdamOptions>
std::vector<std::string> adam_moments(const AnyAdamOptions& options) {
  options.validate();
  const auto& betas = options.betas();
  if (betas.size() != 2 || betas[0] == 1 || betas[1] == 1) {
    throw OptionError({"betas"}, "expected two numbers below 1");
  }
  if (options.amsgrad()) return {"exp_avg", "exp_avg_sq", "max_exp_avg_sq"};
  return {"exp_avg", "exp_avg_sq"};
}

template <class AnyAdamOptions>
void fused_adam(const AnyAdamOptions& options, double lr, const Tensor& parameter,
                const Tensor& gradient, at::TensorList moments, int64_t step) {
  const Tensor count = torch::full({}, step, parameter.options().dtype(torch::kFloat32));
  const auto apply = [](auto... arguments) {
    if constexpr (std::is_same_v<AnyAdamOptions, AdamWOptions>) {
      at::_fused_adamw_(arguments...);
    } else {
      at::_fused_adam_(arguments...);
    }
  };
  apply(flat(parameter), flat(gradient), flat(moments[0]), flat(moments[1]), flat(moments.slice(2)),
        count, lr, options.betas()[0], options.betas()[1], options.weight_decay(), options.eps(),
        options.amsgrad(), /*maximize=*/false);
}

std::vector<Tensor> gradients_of(const std::vector<Tensor>& parameters) {
  std::vector<Tensor> gradients;
  for (const Tensor& parameter : parameters) {
    if (parameter.grad().defined()) gradients.push_back(parameter.grad());
  }
  return gradients;
}

}  // namespace

Optimizer::Optimizer(std::vector<Tensor> parameters, double lr,
                     const std::vector<std::string>& moments)
    : parameters_(std::move(parameters)), slots_(parameters_.size()), lr_(lr) {
  declare("lr", lr_);
  for (size_t i = 0; i < slots_.size(); ++i) {
    declare(concat(i, ".step"), slots_[i].step);
    slots_[i].moments.resize(moments.size());
    for (size_t k = 0; k < moments.size(); ++k) {
      declare(moment_entry(concat(i, ".", moments[k]), parameters_[i], slots_[i].moments[k]));
    }
  }
}

void Optimizer::step() {
  const torch::NoGradGuard no_grad;
  for (size_t i = 0; i < slots_.size(); ++i) {
    const Tensor& parameter = parameters_[i];
    if (!parameter.grad().defined() || parameter.numel() == 0) continue;
    Slot& slot = slots_[i];
    const Tensor dense = parameter.is_non_overlapping_and_dense() ? parameter : parameter.clone();
    for (Tensor& moment : slot.moments) moment = laid_out_like(dense, moment);
    update(dense, laid_out_like(dense, parameter.grad()), slot.moments, ++slot.step);
    if (!dense.is_same(parameter)) parameter.copy_(dense);
    parameter.unsafeGetTensorImpl()->bump_version();  // the fused operators do not
  }
}

void Optimizer::zero_grad() {
  for (const Tensor& parameter : parameters_) parameter.mutable_grad().reset();
}

SGD::SGD(std::vector<Tensor> parameters, const SGDOptions& options)
    : Optimizer(std::move(parameters), options.lr(),
                std::vector<std::string>(options.momentum() > 0 ? 1 : 0, "momentum_buffer")),
      options(options) {
  options.validate();
  if (options.nesterov() && (options.momentum() == 0 || options.dampening() != 0)) {
    throw OptionError({"nesterov"}, "needs a momentum above 0 and no dampening");
  }
}

void SGD::update(const Tensor& parameter, const Tensor& gradient, at::TensorList moments,
                 int64_t step) {
  at::_fused_sgd_(flat(parameter), flat(gradient), flat(moments), options.weight_decay(),
                  options.momentum(), lr(), options.dampening(), options.nesterov(),
                  /*maximize=*/false,
                  /*is_first_step=*/step == 1 && !moments.empty());
}

Adam::Adam(std::vector<Tensor> parameters, const AdamOptions& options)
    : Optimizer(std::move(parameters), options.lr(), adam_moments(options)), options(options) {}

void Adam::update(const Tensor& parameter, const Tensor& gradient, at::TensorList moments,
                  int64_t step) {
  fused_adam(options, lr(), parameter, gradient, moments, step);
}

AdamW::AdamW(std::vector<Tensor> parameters, const AdamWOptions& options)
    : Optimizer(std::move(parameters), options.lr(), adam_moments(options)), options(options) {}

void AdamW::update(const Tensor& parameter, const Tensor& gradient, at::TensorList moments,
                   int64_t step) {
  fused_adam(options, lr(), parameter, gradient, moments, step);
}

Tensor clip_grad_norm(const std::vector<Tensor>& parameters, double max_norm) {
  if (!(max_norm > 0)) throw OptionError({"max_norm"}, concat("must be above 0, got ", max_norm));
  const auto gradients = gradients_of(parameters);
  if (gradients.empty()) return torch::zeros({});
  Tensor norm = at::stack(at::_foreach_norm(gradients)).norm();
  at::_foreach_mul_(gradients, (max_norm / (norm + 1e-6)).clamp_max_(1));
  return norm;
}

void clip_grad_value(const std::vector<Tensor>& parameters, double limit) {
  if (!(limit > 0)) throw OptionError({"limit"}, concat("must be above 0, got ", limit));
  for (const Tensor& gradient : gradients_of(parameters)) gradient.clamp_(-limit, limit);
}

Registry<Optimizer, std::vector<Tensor>>& optimizer_types() {
  static Registry<Optimizer, std::vector<Tensor>> registry;
  return registry;
}

SNN_REGISTER(optimizer_types(), SGD, "SGD", "gradient descent with optional momentum",
             R"({"lr": 0.1, "momentum": 0.9})");
SNN_REGISTER(optimizer_types(), Adam, "Adam", "steps scaled by running moments of the gradient");
SNN_REGISTER(optimizer_types(), AdamW, "AdamW", "Adam with decoupled weight decay");

}  // namespace snn
