#include "snn/learning/optimizer.h"

#include <c10/util/ScopeExit.h>
#include <torch/types.h>
#include <torch/utils.h>

#include <cfenv>

#include "constraints.h"
#include "cpu/event_lists.h"
#include "cpu/pointwise.h"
#include "precision.h"
#include "wiring_watch.h"

namespace snn {
namespace {

/// `tensor` with the device, dtype and strides of `parameter`.
Tensor laid_out_like(const Tensor& parameter, const Tensor& tensor) {
  if (!tensor.defined()) return torch::zeros_like(parameter);
  const bool alike = tensor.strides() == parameter.strides() &&
                     tensor.device() == parameter.device() && tensor.dtype() == parameter.dtype();
  return alike ? tensor : torch::empty_like(parameter).copy_(tensor);
}

/// Calls `update(flat)`, where `flat` views tensors that are laid out like `parameter`: ATen's
/// fused optimisers would copy any that are not contiguous. On the CPU it does so for a part at a
/// time, so that `share_work` decides on the threads.
template <class Update>
void in_flat_parts(const Tensor& parameter, const Update& update) {
  const auto part = [&](int64_t first, int64_t size) {
    const torch::NoGradGuard no_grad;
    update([=](at::TensorList tensors) {
      std::vector<Tensor> views;
      for (const Tensor& dense : tensors)
        views.push_back(dense.as_strided({size}, {1}, dense.storage_offset() + first));
      return views;
    });
  };
  if (!parameter.is_cpu()) return part(0, parameter.numel());
  std::fenv_t rounding;  // the caller's: an optimiser's moments keep their denormal numbers
  std::fegetenv(&rounding);
  cpu::for_spans(parameter.numel(),
                 [&, inference = c10::InferenceMode::is_enabled()](int64_t first, int64_t size) {
                   const c10::InferenceMode mode(inference);
                   const cpu::ThreadCount alone(1);
                   std::fesetenv(&rounding);
                   part(first, size);
                 });
}

bool is_finite(const Tensor& gradient) {
  const bool plain = gradient.is_cpu() && gradient.scalar_type() == at::kFloat &&
                     gradient.is_non_overlapping_and_dense();
  return plain ? cpu::all_finite(gradient.const_data_ptr<float>(), gradient.numel())
               : std::isfinite(widened(gradient).sum().item<double>());
}

// Those of the first connection among the parameters that has a number of its own, or 0.
int64_t threads_of(const std::vector<Tensor>& parameters) {
  for (const Tensor& parameter : parameters) {
    const auto* connection = connection_of(parameter);
    if (connection && connection->threads() > 0) return connection->threads();
  }
  return 0;
}

void check_gradient(const Tensor& parameter, size_t index) {
  const Tensor& gradient = parameter.grad();
  if (!gradient.defined()) return;
  if (gradient.sizes() != parameter.sizes()) {
    throw ShapeError("parameter ", index, " has shape ", parameter.sizes(), ", but its gradient ",
                     gradient.sizes(), "; call zero_grad(), and compute the gradient again");
  }
  // On a GPU the check forces a synchronisation, which only 16-bit overflow is worth.
  if (!gradient.is_cpu() && !is_16_bit(gradient)) return;
  if (is_finite(gradient)) return;
  throw RunError("the gradient of parameter ", index, " is NaN or infinite, so no step was taken; ",
                 is_16_bit(gradient) ? "scale the loss down, or train in float32"
                                     : "check the input, or lower the learning rate");
}

void warn_if_tied(const std::vector<Tensor>& parameters) {
  std::map<const void*, size_t> seen;
  for (size_t i = 0; i < parameters.size(); ++i) {
    if (parameters[i].numel() == 0) continue;
    const auto [first, added] = seen.emplace(parameters[i].const_data_ptr(), i);
    if (added) continue;
    warn_once(concat("the optimizer's parameters ", first->second, " and ", i,
                     " share their memory, ",
                     "and each takes a step; add up their gradients, and pass only one"));
  }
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
  in_flat_parts(parameter, [&](const auto& flat) {
    apply(flat(parameter), flat(gradient), flat(moments[0]), flat(moments[1]),
          flat(moments.slice(2)), count, lr, options.betas()[0], options.betas()[1],
          options.weight_decay(), options.eps(), options.amsgrad(), /*maximize=*/false);
  });
}

size_t position_of(const Tensor& parameter, const std::vector<Tensor>& all) {
  const auto found = std::ranges::find_if(all, [&](auto& one) { return one.is_same(parameter); });
  if (found != all.end()) return found - all.begin();
  throw Error("the optimizer does not have this parameter; pass one of its parameters()");
}

std::vector<Tensor> gradients_of(const std::vector<Tensor>& parameters) {
  std::vector<Tensor> gradients;
  for (const Tensor& parameter : parameters) {
    if (parameter.grad().defined()) gradients.push_back(parameter.grad());
  }
  return gradients;
}

}  // namespace

/// The state of one parameter.
class Optimizer::Slot {
 public:
  Slot(Tensor parameter, size_t moment_count)
      : moments(moment_count), parameter_(std::move(parameter)), sizes_(parameter_.sizes()) {}

  /// Starts afresh if the state belongs to other weights than the parameter now holds.
  void follow_parameter() {
    const bool resized = parameter_.sizes() != c10::IntArrayRef(sizes_);
    if (!rewired() && !resized) return;
    sizes_ = parameter_.sizes();
    step = 0;
    master.clear();
    for (Tensor& moment : moments) moment.reset();
  }

  StateEntry step_entry(const std::string& name) {
    StateEntry entry = master.entry_with(name, step);
    entry.get = [this, get = entry.get] {
      follow_parameter();
      return get();
    };
    entry.set = [this, set = entry.set](const Tensor& value) {
      follow_parameter();
      set(value);
    };
    return entry;
  }

  StateEntry moment_entry(const std::string& name, Tensor& moment) {
    return {name, Lifetime::progress,
            [this, &moment] {
              follow_parameter();
              return moment.defined() ? moment : at::empty({0});
            },
            [this, name, &moment](const Tensor& value) {
              follow_parameter();
              moment.reset();
              if (value.numel() == 0) return;
              if (value.sizes() == parameter_.sizes()) {
                moment = torch::empty_like(widened(parameter_)).copy_(value);
                return;
              }
              step = 0;
              warn_once(concat("the optimizer's '", name, "' does not fit its parameter (",
                               expect_shape(parameter_.sizes(), value), "), and starts from zero"));
            },
            [this](const Tensor& value) {
              // A sparse connection takes its number of weights from the same load.
              const bool vectors = value.dim() == 1 && parameter_.dim() == 1;
              return value.numel() == 0 || vectors ? "" : expect_shape(parameter_.sizes(), value);
            }};
  }

  int64_t step = 0;
  std::vector<Tensor> moments;
  MasterWeights master;

 private:
  bool rewired() {
    if (wiring_) return wiring_->rewired();
    if (const auto* connection = connection_of(parameter_)) wiring_.emplace(*connection);
    return false;
  }

  Tensor parameter_;
  Shape sizes_;
  std::optional<WiringWatch> wiring_;
};

Optimizer::Optimizer(std::vector<Tensor> parameters, double lr,
                     const std::vector<std::string>& moments)
    : parameters_(std::move(parameters)), lr_(lr) {
  declare("lr", lr_);
  declare(
      {.name = "lr_factors",
       .lifetime = Lifetime::progress,
       .get = [this] { return at::tensor(lr_factors_, at::kDouble); },
       .set =
           [this](const Tensor& value) {
             const Tensor factors = value.to(at::kCPU, at::kDouble).contiguous();
             const auto* first = factors.const_data_ptr<double>();
             lr_factors_.assign(first, first + factors.numel());
           },
       .check =
           [this](const Tensor& value) { return expect_shape({std::ssize(parameters_)}, value); },
       .optional = true});
  for (const Tensor& parameter : parameters_) slots_.emplace_back(parameter, moments.size());
  for (size_t i = 0; i < slots_.size(); ++i) {
    declare(slots_[i].step_entry(concat(i, ".step")));
    for (size_t k = 0; k < moments.size(); ++k) {
      declare(slots_[i].moment_entry(concat(i, ".", moments[k]), slots_[i].moments[k]));
    }
  }
}

Optimizer::~Optimizer() = default;

void Optimizer::set_lr(double lr) {
  if (!std::isfinite(lr) || lr < 0)
    throw OptionError({"lr"}, concat("must be finite and at least 0, got ", lr));
  lr_ = lr;
}

void Optimizer::scale_lr(const std::vector<Tensor>& group, double factor) {
  if (!std::isfinite(factor) || factor < 0) {
    throw Error("a factor on the learning rate must be finite and at least 0, got ", factor);
  }
  auto factors = lr_factors_;
  factors.resize(parameters_.size(), 1);
  for (const Tensor& parameter : group) factors[position_of(parameter, parameters_)] = factor;
  lr_factors_ = std::move(factors);
}

double Optimizer::lr_of(const Tensor& parameter) const {
  const size_t position = position_of(parameter, parameters_);
  return lr_factors_.empty() ? lr_ : lr_ * lr_factors_[position];
}

void Optimizer::step() {
  const cpu::ThreadCount threads(threads_of(parameters_));
  const torch::NoGradGuard no_grad;
  for (size_t i = 0; i < parameters_.size(); ++i) check_gradient(parameters_[i], i);
  if (!slots_.empty() && slots_.back().step == 0) warn_if_tied(parameters_);
  const double common_lr = lr_;
  const auto restore = c10::make_scope_exit([&] { lr_ = common_lr; });
  for (size_t i = 0; i < parameters_.size(); ++i) {
    if (!lr_factors_.empty()) lr_ = common_lr * lr_factors_[i];  // `update` reads it
    const Tensor& parameter = parameters_[i];
    if (!parameter.grad().defined() && parameter.use_count() == 2) {  // here, and in its slot
      warn_once(
          concat("the optimizer's parameter ", i, " belongs to no module any more; after ",
                 "replacing a module, build the optimizer anew, or the new one does not learn"));
    }
    if (!parameter.grad().defined() || parameter.numel() == 0) continue;
    Slot& slot = slots_[i];
    slot.follow_parameter();
    slot.master.update(parameter, [&](const Tensor& weights) {
      const Tensor dense = weights.is_non_overlapping_and_dense() ? weights : weights.clone();
      for (Tensor& moment : slot.moments) moment = laid_out_like(dense, moment);
      update(dense, laid_out_like(dense, parameter.grad()), slot.moments, ++slot.step);
      if (!dense.is_same(weights)) weights.copy_(dense);
    });
    parameter.unsafeGetTensorImpl()->bump_version();  // the fused operators do not
    constrain(parameter);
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
  in_flat_parts(parameter, [&](const auto& flat) {
    at::_fused_sgd_(flat(parameter), flat(gradient), flat(moments), options.weight_decay(),
                    options.momentum(), lr(), options.dampening(), options.nesterov(),
                    /*maximize=*/false,
                    /*is_first_step=*/step == 1 && !moments.empty());
  });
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
  std::vector<Tensor> wide;
  for (const Tensor& gradient : gradients) wide.push_back(widened(gradient));
  Tensor norm = at::stack(at::_foreach_norm(wide)).norm();
  at::_foreach_mul_(wide, (max_norm / (norm + 1e-6)).clamp_max_(1));
  for (size_t i = 0; i < wide.size(); ++i) {
    if (is_16_bit(gradients[i])) gradients[i].copy_(wide[i]);
  }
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
