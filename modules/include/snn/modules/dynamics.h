#pragma once

#include <functional>
#include <memory>

#include "snn/core/options.h"
#include "snn/modules/neuron_thread.h"

namespace snn {

/// The value type that turns a model's equations into tensor operations.
struct TensorValue {
  Tensor raw;

  // A derived gradient has thousands of these, so they are not inline.
  TensorValue();
  TensorValue(double value);
  TensorValue(Tensor value);
  TensorValue(const TensorValue& other);
  TensorValue(TensorValue&& other) noexcept;
  TensorValue& operator=(const TensorValue& other);
  TensorValue& operator=(TensorValue&& other) noexcept;
  ~TensorValue();
};

TensorValue operator+(const TensorValue& a, const TensorValue& b);
TensorValue operator-(const TensorValue& a, const TensorValue& b);
TensorValue operator*(const TensorValue& a, const TensorValue& b);
TensorValue operator/(const TensorValue& a, const TensorValue& b);
TensorValue operator-(const TensorValue& a);
TensorValue operator>(const TensorValue& a, const TensorValue& b);
TensorValue operator>=(const TensorValue& a, const TensorValue& b);
TensorValue operator<(const TensorValue& a, const TensorValue& b);
TensorValue operator<=(const TensorValue& a, const TensorValue& b);
TensorValue min(const TensorValue& a, const TensorValue& b);
TensorValue max(const TensorValue& a, const TensorValue& b);
TensorValue abs(const TensorValue& a);
TensorValue exp(const TensorValue& a);
TensorValue where(const TensorValue& mask, const TensorValue& yes, const TensorValue& no);

/// A neuron model with its numbers filled in, whatever its type. See `make_dynamics`.
class Dynamics {
 public:
  using Midway = std::function<void()>;

  virtual ~Dynamics() = default;

  std::vector<std::string> states, ports;
  int saved = -1;
  bool differentiable = false;
  /// In the model's order: one number, or one per neuron or channel.
  std::vector<Values> parameters, initial;
  /// Said once when it first runs, such as that its method is far off at this step length.
  std::string warning;

  virtual bool can_launch(const device::Queue& queue) const = 0;
  virtual void forward(const NeuronPass& pass) const = 0;
  virtual void backward(const NeuronPass& pass) const = 0;
  virtual TensorValue step(const Firing& firing, Cell<TensorValue>& cell,
                           const Midway& midway) const = 0;
  virtual void step_backward(const Firing& firing, Cell<TensorValue>& cell, TensorValue* g,
                             TensorValue* g_in, const Midway& midway) const = 0;
};

namespace detail {

template <class Model>
class DynamicsOf final : public Dynamics {
 public:
  explicit DynamicsOf(Model model) : model_(model) {
    static_assert(Model::parameter_count <= NeuronPass::most_parameters &&
                  Model::states.size() <= NeuronPass::most_states &&
                  Model::ports.size() <= NeuronPass::most_ports);
    states.assign(Model::states.begin(), Model::states.end());
    ports.assign(Model::ports.begin(), Model::ports.end());
    saved = Model::saved;
    differentiable = Model::differentiable;
  }

  bool can_launch(const device::Queue& queue) const override {
    return device::can_launch<device::NeuronForward<Model>>(queue);
  }

  void forward(const NeuronPass& pass) const override {
    if (!pass.queue) return FusedKernel<Model>::forward(model_, pass);
    device::launch(pass.queue, pass.batch * pass.width,
                   device::NeuronForward<Model>{{model_, pass}});
  }

  void backward(const NeuronPass& pass) const override {
    if (!pass.queue) return FusedKernel<Model>::backward(model_, pass);
    device::launch(pass.queue, pass.batch * pass.width,
                   device::NeuronBackward<Model>{{model_, pass}});
  }

  TensorValue step(const Firing& firing, Cell<TensorValue>& cell,
                   const Midway& midway) const override {
    return step_cell(model_, firing, cell, midway);
  }

  void step_backward(const Firing& firing, Cell<TensorValue>& cell, TensorValue* g,
                     TensorValue* g_in, const Midway& midway) const override {
    if constexpr (Model::differentiable) {
      if (cell.start) return derive_cell_backward(model_, firing, cell, g, g_in, midway);
    }
    if constexpr (Model::saved >= 0) step_cell_backward(model_, firing, cell, g, g_in, midway);
  }

 private:
  Model model_;
};

}  // namespace detail

/// `initial` is the state at the start of a sample; what it leaves out is 0.
template <class Model>
std::shared_ptr<Dynamics> make_dynamics(Model model, std::vector<Values> parameters,
                                        std::vector<Values> initial = {}) {
  if (parameters.size() != Model::parameter_count) {
    throw Error("the model takes ", int{Model::parameter_count}, " parameters, not ",
                parameters.size());
  }
  auto dynamics = std::make_shared<detail::DynamicsOf<Model>>(model);
  dynamics->parameters = std::move(parameters);
  dynamics->initial = std::move(initial);
  dynamics->initial.resize(Model::states.size());
  return dynamics;
}

namespace detail {
/// A step too long for forward Euler. A neuron that has no dt of its own keeps this until it runs,
/// since its network may still give it a shorter one.
struct UnstableStep : OptionError {
  using OptionError::OptionError;
};
/// Throws that, naming `option`, unless dt * `rate` is at most 1. `rate` is in 1/ms.
void expect_stable(const std::string& option, const Tensor& rate, double dt);
}  // namespace detail

/// A leak over one step: x <- decay * x + scale * input.
struct Leak {
  Tensor decay, scale;

  /// From a decay per step or a time constant in ms, whichever is given; else `fallback` is the
  /// decay.
  ///
  ///     form         decay          scale
  ///     linear       exp(-dt/tau)   1
  ///     exponential  1 - dt/tau     dt/tau      (forward Euler, for dt <= tau; PySNN's names)
  Leak(const std::string& name, const std::optional<Values>& given_decay,
       const std::optional<Values>& tau, const std::string& form, double dt, double fallback);
};

}  // namespace snn
