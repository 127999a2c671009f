#include "snn/modules/spaic.h"

#include <torch/types.h>

#include <numeric>

#include "compat/spaic.h"
#include "tensor_memory.h"

namespace snn {
namespace {

Tensor kept_per_step(const Values& tau, double dt) { return (-dt / tau.tensor()).exp(); }

/// What scales the peak of exp(-t / slow) - exp(-t / fast) to 1.
Tensor unit_peak_gain(const CLIFOptions& options) {
  const Tensor ratio = options.slow_tau().tensor() / options.fast_tau().tensor();
  if (ratio.eq(1).any().item<bool>()) throw OptionError({"fast_tau"}, "must differ from slow_tau");
  return ratio.pow(ratio / (ratio - 1)) / (ratio - 1);
}

}  // namespace

std::shared_ptr<Dynamics> CLIFOptions::dynamics(double dt) const {
  return make_dynamics(
      models::CLIF(),
      {kept_per_step(slow_tau(), dt), kept_per_step(fast_tau(), dt), unit_peak_gain(*this),
       threshold(), kept_per_step(tau(), dt), kept_per_step(adaptation_tau(), dt), adaptation()});
}

CLIFImpl::CLIFImpl(const CLIFOptions& given) : LastingNeuron(given) {
  persist_parameter(models::CLIF::gain, "v0", unit_peak_gain(given));
}

std::shared_ptr<Dynamics> DiehlCookLIFOptions::dynamics(double /*dt*/) const {
  return make_dynamics(models::DiehlCookLIF(),
                       {threshold(), v_reset(), decay(), v_rest(), theta_decay(), theta_gain()},
                       {v_rest()});
}

std::shared_ptr<Dynamics> LateLIFOptions::dynamics(double dt) const {
  detail::expect_stable("tau", 1 / tau().tensor(), dt);
  return make_dynamics(models::LateLIF(), {threshold(), dt / tau().tensor()});
}

std::shared_ptr<Dynamics> GLIFOptions::dynamics(double dt) const {
  detail::expect_stable("capacitance", 1 / (resistance().tensor() * capacitance().tensor()), dt);
  for (const auto* rate : {&k1, &k2, &b_s, &b_v})
    detail::expect_stable(rate->name(), (*rate)().tensor(), dt);
  const auto per_step = [dt](const Values& rate) { return rate.tensor() * dt; };
  return make_dynamics(
      models::GLIF(),
      {dt / capacitance().tensor(), 1 / resistance().tensor(), v_rest(), threshold(),
       per_step(k1()), per_step(k2()), per_step(b_s()), per_step(a_v()), per_step(b_v()), f_v(),
       delta_v(), delta_theta(), f1(), f2(), delta_i1(), delta_i2()},
      {v_rest(), 0.08, 0.06, 0.1, 0.2});
}

std::shared_ptr<Dynamics> HodgkinHuxleyOptions::dynamics(double dt) const {
  // The fastest gate, m, relaxes at the rate alpha + beta = 4.2 / ms at rest.
  detail::expect_stable("dt", Values(4.2).tensor(), dt);
  return make_dynamics(models::HodgkinHuxley(),
                       {threshold(), dt, g_na(), g_k(), g_leak(), e_na(), e_k(), e_leak()},
                       {0.0, m_init(), n_init(), h_init()});
}

std::shared_ptr<Dynamics> DoubleExponentialOptions::dynamics(double dt) const {
  return make_dynamics(models::DoubleExponential(),
                       {kept_per_step(slow_tau(), dt), kept_per_step(fast_tau(), dt), 1.0});
}

std::shared_ptr<Dynamics> DiscountedCountDecoderOptions::dynamics(double /*dt*/) const {
  const double decay = std::exp(-1 / steps());
  return make_dynamics(models::DiscountedCount(), {Values(decay)}, {0.0, gain() / decay});
}

FirstVolleyDecoderImpl::FirstVolleyDecoderImpl(const FirstVolleyDecoderOptions& given)
    : Configured(given) {
  declare("volley", volley_, Lifetime::transient);
}

void FirstVolleyDecoderImpl::process(Ports inputs, SignalPtr& output) {
  const Tensor& spikes = inputs[0]->tensor();
  if (!volley_.defined()) volley_ = torch::zeros_like(spikes[0]);
  // 1 in the first step of each sample that has a spike, unless an earlier call had one.
  const Tensor active = torch::cat({volley_.unsqueeze(0), spikes}).flatten(2).any(2);
  Shape sizes(std::vector<int64_t>(spikes.dim(), 1));
  std::copy_n(spikes.sizes().begin(), 2, sizes.begin());
  const Tensor first = (active & active.cumsum(0).eq(1)).slice(0, 1).to(spikes.dtype()).view(sizes);
  const Tensor result = volley_ + (spikes * first).cumsum(0);
  volley_ = result[-1].clone();
  output->assign(result);
  activity_.path = "tensor";
  if (!tape() || !tape()->follows(this, inputs[0]->needs_gradient)) return;
  // The volley is part of every later output, those of later calls included.
  output->needs_gradient = true;
  tape()->record([key = this, first, input = inputs[0], output, recorder = tape()] {
    Tensor& later = recorder->adjoint(key, 0);
    const Tensor g = output->gradient.defined() ? output->gradient : at::zeros_like(first);
    Tensor total = widened(g).flip(0).cumsum(0).flip(0);
    if (later.defined()) total = total + later;
    later = total[0];
    input->add_gradient(
        (total * first).expand(input->shape().after({input->steps(), input->batch()})));
  });
}

void RescaleImpl::process(Ports inputs, SignalPtr& output) {
  const Tensor& x = inputs[0]->tensor();
  std::vector<int64_t> axes(x.dim() - 1);
  std::iota(axes.begin(), axes.end(), 1);
  Tensor low = torch::zeros({}, x.options());
  Tensor range = torch::ones({}, x.options());
  if (options.to() == "zero_mean") {
    low = x.mean(axes, true);
  } else if (options.to() == "unit_peak") {
    range = x.amax(axes, true).clamp_min(1);
  } else {
    low = x.amin(axes, true);
    range = x.amax(axes, true) - low + 1e-10;
  }
  output->assign((x - low) / range);
  activity_.path = "tensor";
  record(inputs[0], output, [range](const Tensor& g) { return g / range; });
}

void SpikeTimeEncoderImpl::process(Ports inputs, SignalPtr& output) {
  if (inputs[0]->needs_gradient)
    throw Error(label(), " has no backward pass; freeze what feeds it");
  const Tensor x = inputs[0]->stored_tensor().to(placement().wide().dtype);
  const Tensor due = (options.latest() ? *options.latest() * (1 - x) : x / dt()).floor();
  const Tensor now = torch::arange(x.size(0), x.options());
  output->assign((due - clock().step).transpose(0, -1).eq(now).transpose(0, -1).to(x.dtype()));
  activity_.path = "tensor";
}

SNN_REGISTER(module_types(), CLIFImpl, "CLIF", "neurons with a double-exponential response",
             R"({"shape": 6, "adaptation": 0.1})");
SNN_REGISTER(module_types(), DiehlCookLIFImpl, "DiehlCookLIF",
             "LIF neurons whose threshold adapts across samples",
             R"({"shape": 6, "threshold": -63})");
SNN_REGISTER(module_types(), LateLIFImpl, "LateLIF", "LIF neurons whose input and reset act late",
             R"({"shape": 6, "tau": 2, "threshold": 0.4})");
SNN_REGISTER(module_types(), GLIFImpl, "GLIF", "generalised LIF neurons",
             R"({"shape": 6, "capacitance": 1})");
SNN_REGISTER(module_types(), HodgkinHuxleyImpl, "HodgkinHuxley", "Hodgkin and Huxley's neurons",
             R"({"shape": 6, "dt": 0.02})");
SNN_REGISTER(module_types(), DoubleExponentialImpl, "DoubleExponential",
             "a synaptic filter that rises and decays", R"({"shape": 6})");
SNN_REGISTER(module_types(), DiscountedCountDecoderImpl, "DiscountedCountDecoder",
             "a spike count in which early spikes weigh more", R"({"steps": 5})");
SNN_REGISTER(module_types(), FirstVolleyDecoderImpl, "FirstVolleyDecoder",
             "the spikes of the first step that has any");
SNN_REGISTER(module_types(), RescaleImpl, "Rescale", "rescales each step over the whole batch");
SNN_REGISTER(module_types(), SpikeTimeEncoderImpl, "SpikeTimeEncoder",
             "one spike at the time that the input gives", R"({"latest": 8})");

}  // namespace snn
