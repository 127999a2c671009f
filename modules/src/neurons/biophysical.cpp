#include "snn/modules/biophysical.h"

#include "neurons/physical.h"
#include "neurons/propagators.h"

namespace snn {

NeuronSettings CobaLIFOptions::settings() const {
  NeuronSettings all = NeuronOptions::settings();
  all.refractory_ms = refractory_ms();
  return all;
}

NeuronSettings AdExOptions::settings() const {
  NeuronSettings all = NeuronOptions::settings();
  all.refractory_ms = refractory_ms();
  return all;
}

std::shared_ptr<Dynamics> CobaLIFOptions::dynamics(double dt) const {
  const Tensor e = dt / excitatory_tau().tensor(), i = dt / inhibitory_tau().tensor();
  std::vector<Values> parameters = {
      threshold(), v_reset(),  dt / tau().tensor(), v_rest().tensor() + current().tensor(),
      (-e).exp(),  (-i).exp(), e_excitatory(),      e_inhibitory()};
  if (method() == "accurate") {
    parameters.insert(parameters.end(), {mean_decay(e), mean_decay(i)});
    return make_dynamics(models::AccurateCobaLIF(), std::move(parameters), {v_rest()});
  }
  detail::expect_stable("tau", 1 / tau().tensor(), dt);
  auto model = make_dynamics(models::CobaLIF(), std::move(parameters), {v_rest()});
  if (!method()) {
    model->warning = held_synapse_warning(1 / mean_decay(at::maximum(e.max(), i.max())), dt,
                                          "accurate", "euler");
  }
  return model;
}

std::shared_ptr<Dynamics> IzhikevichOptions::dynamics(double dt) const {
  detail::expect_stable("a", a().tensor(), dt);
  // Near rest, at -70 mV, v relaxes at the rate -(0.08 v + 5) = 0.6 / ms.
  detail::expect_stable("dt", Values(0.6).tensor(), dt);
  return make_dynamics(models::Izhikevich(), {threshold(), c(), d(), dt, current(), a(), b()},
                       {c(), u_init().value_or(b().tensor() * c().tensor())});
}

std::shared_ptr<Dynamics> AdExOptions::dynamics(double dt) const {
  detail::expect_stable("capacitance", g_leak().tensor() / capacitance().tensor(), dt);
  detail::expect_stable("tau_w", 1 / tau_w().tensor(), dt);
  std::vector<Values> parameters = {threshold(), v_reset().value_or(v_rest()),
                                    b(),         dt,
                                    current(),   capacitance(),
                                    g_leak(),    v_rest(),
                                    v_t(),       slope(),
                                    tau_w(),     a()};
  if (method() == "accurate") {
    models::AccurateAdEx model;
    model.held = refractory() > 0 || refractory_ms().value_or(0) > 0;
    return make_dynamics(model, std::move(parameters), {v_rest()});
  }
  auto model = make_dynamics(models::AdEx(), std::move(parameters), {v_rest()});
  if (!method() && dt * (g_leak().tensor() / capacitance().tensor()).max().item<double>() > 0.05) {
    model->warning =
        concat("at dt = ", dt, " ms, forward Euler makes each interval a few steps too ",
               "long; give it method: accurate, or method: euler to keep this");
  }
  return model;
}

SNN_REGISTER(module_types(), CobaLIFImpl, "CobaLIF", "conductance-based LIF neurons",
             R"({"shape": 6})");
SNN_REGISTER(module_types(), IzhikevichImpl, "Izhikevich", "Izhikevich's neurons",
             R"({"shape": 6, "current": 10})");
SNN_REGISTER(module_types(), AdExImpl, "AdEx", "adaptive exponential integrate-and-fire neurons",
             R"({"shape": 6, "current": 2000})");

}  // namespace snn
