#include "snn/modules/biophysical.h"

#include "neurons/biophysical.h"

namespace snn {

std::shared_ptr<Dynamics> CobaLIFOptions::dynamics(double dt) const {
  detail::expect_stable("tau", 1 / tau().tensor(), dt);
  return make_dynamics(
      models::CobaLIF(),
      {threshold(), v_reset(), dt / tau().tensor(), v_rest().tensor() + current().tensor(),
       (-dt / excitatory_tau().tensor()).exp(), (-dt / inhibitory_tau().tensor()).exp(),
       e_excitatory(), e_inhibitory()},
      {v_rest()});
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
  return make_dynamics(models::AdEx(),
                       {threshold(), v_reset().value_or(v_rest()), b(), dt, current(),
                        capacitance(), g_leak(), v_rest(), v_t(), slope(), tau_w(), a()},
                       {v_rest()});
}

SNN_REGISTER(module_types(), CobaLIFImpl, "CobaLIF", "conductance-based LIF neurons",
             R"({"shape": 6})");
SNN_REGISTER(module_types(), IzhikevichImpl, "Izhikevich", "Izhikevich's neurons",
             R"({"shape": 6, "current": 10})");
SNN_REGISTER(module_types(), AdExImpl, "AdEx", "adaptive exponential integrate-and-fire neurons",
             R"({"shape": 6, "current": 2000})");

}  // namespace snn
