#include "snn/modules/psc_lif.h"

#include <numbers>

#include "neurons/physical.h"
#include "neurons/propagators.h"

namespace snn {

NeuronSettings PscLIFOptions::settings() const {
  NeuronSettings all = NeuronOptions::settings();
  all.refractory_ms = refractory_ms();
  return all;
}

std::shared_ptr<Dynamics> PscLIFOptions::dynamics(double dt) const {
  const Tensor membrane = dt / tau().tensor(), resistance = tau().tensor() / capacitance().tensor();
  const Tensor charge = dt / capacitance().tensor();  // mV for each pA
  std::vector<Values> p = {threshold(), v_reset().value_or(v_rest()), -(-membrane).expm1(),
                           v_rest().tensor() + resistance * current().tensor(), resistance};
  if (synapse() == "delta") return make_dynamics(models::DeltaLIF(), std::move(p), {v_rest()});
  for (const Values& time_constant : {excitatory_tau(), inhibitory_tau()}) {
    const Tensor x = dt / time_constant.tensor(), decay = (-x).exp(), rise = std::numbers::e * x;
    p.insert(p.end(), {decay, charge * mean_response(membrane, x)});
    if (synapse() != "alpha") continue;
    p.insert(p.end(), {rise * decay, charge * rise * (-membrane).exp() * mean_rise(x - membrane)});
  }
  if (synapse() == "alpha") return make_dynamics(models::AlphaLIF(), std::move(p), {v_rest()});
  return make_dynamics(models::ExponentialLIF(), std::move(p), {v_rest()});
}

SNN_REGISTER(module_types(), PscLIFImpl, "PscLIF",
             "LIF neurons in physical units, integrated exactly",
             R"({"shape": 6, "capacitance": 0.5, "current": 0.7, "refractory_ms": 2})");

}  // namespace snn
