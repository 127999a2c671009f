#include "snn/modules/neurons.h"

#include "draws.h"
#include "neurons/integrate_and_fire.h"
#include "neurons/propagators.h"
#include "snn/modules/parametric.h"

namespace snn {
namespace {

constexpr double kThresholdDecay = 0.95;

// A model of the integrate-and-fire family, with any parameters and states beyond the shared ones.
template <class Model, class NeuronType>
std::shared_ptr<Dynamics> integrator(const NeuronType& options, const Leak& leak,
                                     const std::vector<Values>& more = {},
                                     const Values& second_state = {}) {
  const Tensor rest = options.v_rest().tensor(), gain = leak.scale * options.gain().tensor();
  std::vector<Values> parameters = {
      leak.decay, (1 - leak.decay) * rest + gain * options.current().tensor(), gain,
      options.threshold(), options.v_reset().value_or(options.v_rest())};
  parameters.insert(parameters.end(), more.begin(), more.end());
  Model model;
  model.subtract = options.reset() != "value";
  if (model.subtract) parameters[Model::v_reset] = options.threshold();
  if (options.reset() == "none") parameters[Model::v_reset] = 0.0;
  if (options.reset() == "subtract_next") {
    // Subtracts threshold / decay, which equals a reset after the next leak.
    if (leak.decay.eq(0).any().item<bool>()) throw OptionError({"reset"}, "needs a decay above 0");
    parameters[Model::v_reset] = options.threshold().tensor() / leak.decay;
  }
  return make_dynamics(model, std::move(parameters), {options.v_rest(), second_state});
}

// The entry for an option, which is added if there is none.
LearnOptions& entry_for(const char* option, LearnList& list) {
  const auto found = std::ranges::find(list, option, [](const auto& one) { return one.option(); });
  return found == list.end() ? list.emplace_back(option) : *found;
}

}  // namespace

NeuronSettings LIOptions::settings() const {
  NeuronSettings all = LeakyOptions::settings();
  all.learn = learn();
  return all;
}

NeuronSettings CubaLIFOptions::settings() const {
  NeuronSettings all = LeakyOptions::settings();
  if (!synapse_tau() && !synapse_decay())
    all.implied["synapse_decay"] = synapse_leak(1).decay.item<double>();
  return all;
}

NeuronSettings AdaptiveLIFOptions::settings() const {
  NeuronSettings all = LeakyOptions::settings();
  if (!threshold_tau()) all.implied["threshold_decay"] = kThresholdDecay;
  return all;
}

NeuronSettings PLIFOptions::settings() const {
  NeuronSettings all = IntegratorOptions::settings();
  LearnOptions& entry = entry_for("tau", all.learn);
  if (!entry.through() && !entry.max()) entry.through("exp");
  if (!entry.min()) entry.min(1);
  return all;
}

NeuronSettings AdLIFOptions::settings() const {
  NeuronSettings all = NeuronOptions::settings();
  const auto learn_unless_set = [&](const Optional<Values>& option, double low, double high) {
    if (option()) return;
    LearnOptions& entry = entry_for(option.name(), all.learn);
    if (!entry.per()) entry.per("neuron");
    if (!entry.min()) entry.min(low);
    if (!entry.max()) entry.max(high);
  };
  learn_unless_set(tau, 5, 25);
  learn_unless_set(tau_w, 60, 300);
  learn_unless_set(a, 0, 120);
  learn_unless_set(b, 0, 240);
  return all;
}

std::shared_ptr<Dynamics> PLIFOptions::dynamics(double dt) const {
  return integrator<models::LIF>(*this,
                                 Leak("", 1 - 1 / tau().tensor(), unset, "exponential", dt, 0));
}

// What is unset gets its learned value before the first step.
std::shared_ptr<Dynamics> AdLIFOptions::dynamics(double dt) const {
  const Tensor alpha = (-dt / tau().value_or(1.0).tensor()).exp(),
               beta = (-dt / tau_w().value_or(1.0).tensor()).exp();
  const Tensor into_v = 1 - alpha, into_w = 1 - beta;
  return make_dynamics(models::AdLIF(),
                       {alpha, into_v * gain().tensor(), into_v, threshold(), beta,
                        into_w * a().value_or(0.0).tensor(), into_w * b().value_or(0.0).tensor()});
}

std::shared_ptr<Dynamics> IFOptions::dynamics(double dt) const {
  return integrator<models::LIF>(*this, Leak("", unset, unset, "linear", dt, 1));
}

std::shared_ptr<Dynamics> LIFOptions::dynamics(double dt) const {
  return integrator<models::LIF>(*this, leak(dt));
}

std::shared_ptr<Dynamics> FedeOptions::dynamics(double dt) const {
  return integrator<models::LIF>(*this, leak(dt));
}

std::shared_ptr<Dynamics> LIOptions::dynamics(double dt) const {
  return integrator<models::LIF>(LIFOptions().v_rest(v_rest()).gain(gain()), leak(dt));
}

std::shared_ptr<Dynamics> StochasticLIFOptions::dynamics(double dt) const {
  return integrator<models::StochasticLIF>(*this, leak(dt), {v_rest()});
}

// A current that decays within the step moves v as a smaller one would that is held.
std::shared_ptr<Dynamics> CubaLIFOptions::dynamics(double dt) const {
  if (method() == "exact" && form() != "linear")
    throw OptionError({"method"}, "exact needs the form linear; the other is forward Euler");
  const Leak membrane = leak(dt);
  const auto rate = [](const Leak& of) { return -of.decay.clamp_min(1e-300).log(); };
  const auto effect = [&](const Leak& synapse) {
    return mean_response(rate(membrane), rate(synapse)) / mean_decay(rate(membrane));
  };
  std::vector<Leak> synapses = {synapse_leak(dt)};
  if (inhibitory_decay() || inhibitory_tau())
    synapses.emplace_back("inhibitory_", inhibitory_decay(), inhibitory_tau(), form(), dt, 0);
  std::vector<Values> currents;
  for (const Leak& synapse : synapses) {
    const Tensor scale = method() == "exact" ? effect(synapse) : synapse.scale;
    currents.insert(currents.end(), {synapse.decay, scale * input_gain().tensor()});
  }
  const auto model = synapses.size() == 1
                         ? integrator<models::CubaLIF>(*this, membrane, currents)
                         : integrator<models::DualCubaLIF>(*this, membrane, currents);
  // With a gain of 1 - exp(-dt / tau) it stands for a differential equation, and not for a map.
  const bool physical =
      !method() && tau() && synapse_tau() && form() == "linear" &&
      (gain().tensor() / (1 - membrane.decay) - 1).abs().max().item<double>() < 0.1;
  for (const Leak& synapse : synapses) {
    if (physical && model->warning.empty())
      model->warning = held_synapse_warning(1 / effect(synapse), dt, "exact", "held");
  }
  return model;
}

std::shared_ptr<Dynamics> AdaptiveLIFOptions::dynamics(double dt) const {
  const Leak slow("threshold_", threshold_decay(), threshold_tau(), form(), dt, kThresholdDecay);
  const Tensor rest = threshold_rest().value_or(threshold()).tensor();
  return integrator<models::AdaptiveLIF>(
      *this, leak(dt),
      {slow.decay, (1 - slow.decay) * rest, slow.scale * threshold_gain().tensor()}, threshold());
}

void StochasticLIFImpl::process(Ports inputs, SignalPtr& output) {
  const auto draws = draws_of(*this, output->steps());
  if (!draws_ || draws_->rows() != output->rows() || draws_->steps() != output->steps() ||
      draws_->shape() != shape() || draws_->placement() != placement()) {
    draws_ = std::make_shared<Signal>(output->steps(), output->batch(), shape(), placement());
  }
  if (output->native()) {
    cpu::draw(draws, cpu::Distribution::exponential, output->width(), draws_->write_data());
  } else {
    draws_->assign(draw_tensor(draws, cpu::Distribution::exponential, shape(), placement()));
  }
  const std::array<const SignalPtr*, 2> ports = {&inputs[0], &draws_};
  NeuronImpl::process(Ports(ports), output);
}

SNN_REGISTER(module_types(), InputImpl, "Input", "a population that passes its input on",
             R"({"shape": 6, "trace": {"tau": 5, "history": 3, "times": true}})");
SNN_REGISTER(module_types(), IFImpl, "IF", "integrate-and-fire neurons", R"({"shape": 6})");
SNN_REGISTER(module_types(), LIFImpl, "LIF", "leaky integrate-and-fire neurons",
             R"({"shape": 6, "refractory": 2, "trace": {"tau": 5}})");
SNN_REGISTER(module_types(), CubaLIFImpl, "CubaLIF", "LIF neurons with synaptic currents",
             R"({"shape": 6})");
SNN_REGISTER(module_types(), AdaptiveLIFImpl, "AdaptiveLIF", "LIF neurons whose threshold adapts",
             R"({"shape": 6})");
SNN_REGISTER(module_types(), PLIFImpl, "PLIF", "LIF neurons that learn their time constant",
             R"({"shape": 6, "threshold": 0.5})");
SNN_REGISTER(module_types(), AdLIFImpl, "AdLIF", "LIF neurons with a learned adaptation current",
             R"({"shape": 6, "gain": 8})");
SNN_REGISTER(module_types(), LIImpl, "LI", "a leaky readout that never fires", R"({"shape": 6})");
SNN_REGISTER(module_types(), FedeImpl, "Fede", "LIF neurons that subtract presynaptic traces",
             R"({"shape": 6, "tau": 3, "threshold": 0.3})");
SNN_REGISTER(module_types(), StochasticLIFImpl, "StochasticLIF", "LIF neurons that fire at random",
             R"({"shape": 6})");

}  // namespace snn
