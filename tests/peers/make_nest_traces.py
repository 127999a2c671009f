"""Records single neurons and synapses in NEST 3.10, for tests/data/nest/traces.json.

usage: make_nest_traces.py FILE

Times are NEST's, in steps of 0.1 ms. Each case has the options that give the same model in snn.
"""

import json
import os
import sys

import numpy as np

os.environ["PYNEST_QUIET"] = "1"
import nest

DT, STEPS, DELAY = 0.1, 20000, 1.0
LINEAR = {"C_m": 250.0, "tau_m": 10.0, "E_L": -65.0, "V_m": -65.0, "V_reset": -68.0, "V_th": -50.0}
LINEAR |= {"t_ref": 2.0, "I_e": 300.0}
PSC = {"type": "PscLIF", "v_rest": -65, "v_reset": -68, "threshold": -50, "refractory_ms": 2}
PSC |= {"current": 300}
CONDUCTANCE = {"C_m": 200.0, "g_L": 10.0, "E_L": -60.0, "V_m": -60.0, "V_reset": -60.0}
CONDUCTANCE |= {"V_th": -50.0, "E_ex": 0.0, "E_in": -80.0, "t_ref": 5.0}
COBA = {"type": "CobaLIF", "method": "accurate", "refractory_ms": 5}
ADEX = {"V_peak": 20.0, "V_reset": -70.6, "I_e": 800.0, "gsl_error_tol": 1e-10}
SYNAPSES = {"tau_syn_ex": 0.5, "tau_syn_in": 10.0}
TAUS = {"excitatory_tau": 0.5, "inhibitory_tau": 10}

# name: NEST's model, its parameters and its two weights; snn's options, and its unit of weight
NEURONS = {
    "delta": ("iaf_psc_delta", LINEAR, (0.9, -1.1), PSC | {"synapse": "delta"}, 1),
    "exponential": ("iaf_psc_exp", LINEAR | SYNAPSES, (500, -20), PSC | TAUS, 1),
    "alpha": ("iaf_psc_alpha", LINEAR | SYNAPSES, (200, -9), PSC | TAUS | {"synapse": "alpha"}, 1),
    "conductance": (
        "iaf_cond_exp",
        CONDUCTANCE | {"tau_syn_ex": 5.0, "tau_syn_in": 10.0},
        (1.5, -2),
        COBA,
        10,
    ),
    "fast_conductance": (
        "iaf_cond_exp",
        CONDUCTANCE | {"tau_syn_ex": 0.2, "tau_syn_in": 10.0},
        (17, -1),
        COBA | {"excitatory_tau": 0.2},
        10,
    ),
    "adex": ("aeif_psc_delta", ADEX, (), {"type": "AdEx", "method": "accurate", "current": 800}, 1),
    "refractory_adex": (
        "aeif_psc_delta",
        ADEX | {"t_ref": 2.0, "V_peak": -40.0, "V_reset": -58.0},
        (),
        {"type": "AdEx", "method": "accurate", "current": 800, "threshold": -40, "v_reset": -58}
        | {"refractory_ms": 2},
        1,
    ),
}


def start():
    nest.ResetKernel()
    nest.verbosity = nest.VerbosityLevel.ERROR
    nest.resolution = DT


def player(steps):
    return nest.Create("spike_generator", params={"spike_times": [DT * step for step in steps]})


def neuron(inputs, model, parameters, weights, options, unit):
    start()
    cell = nest.Create(model, params=parameters)
    for train, weight in zip(inputs, weights):
        nest.Connect(player(train), cell, syn_spec={"weight": weight, "delay": DELAY})
    spikes = nest.Create("spike_recorder")
    voltage = nest.Create("voltmeter", params={"interval": 100 * DT})
    nest.Connect(cell, spikes)
    nest.Connect(voltage, cell)
    nest.Simulate(STEPS * DT + DELAY)
    return {
        "options": options,
        "weights": [(weight if unit == 1 else abs(weight)) / unit for weight in weights],
        "spikes": [step for time in spikes.events["times"] if (step := round(time / DT)) <= STEPS],
        "v_every_100": np.round(voltage.events["V_m"], 5).tolist(),
    }


def parrot(steps):
    """Fires in the given steps, and ignores what reaches its receptor 1."""
    cell = nest.Create("parrot_neuron")
    nest.Connect(player([step - 1 for step in steps]), cell, syn_spec={"delay": DT})
    return cell


def weights_used(pre, post, model, parameters):
    start()
    recorder = nest.Create("weight_recorder")
    nest.CopyModel(model, "recorded", {"weight_recorder": recorder})
    synapse = {"synapse_model": "recorded", "receptor_type": 1} | parameters
    nest.Connect(parrot(pre), parrot(post), syn_spec=synapse)
    nest.Simulate(max(pre) * DT + 10)
    return recorder.events["weights"].tolist()


def short_term(use, recovery, facilitation):
    pre = [100, 150, 200, 500, 510, 2000, 9000]
    parameters = {"U": use, "u": use, "x": 1.0, "tau_rec": recovery, "tau_fac": facilitation}
    return {
        "options": {"use": use, "tau_recovery": recovery, "tau_facilitation": facilitation},
        "pre": pre,
        "weights": weights_used(pre, [], "tsodyks2_synapse", parameters),
    }


def pairing(steps_apart):
    """NEST applies a change at the next presynaptic spike, which comes when all has decayed."""
    parameters = {"weight": 0.5, "Wmax": 1.0, "mu_plus": 0.0, "mu_minus": 0.0, "delay": 1.5}
    used = weights_used([1000, 20000], [1000 + steps_apart], "stdp_synapse", parameters)
    return [steps_apart, used[-1] - 0.5]


def main():
    random = np.random.default_rng(0)
    inputs = [(1 + np.flatnonzero(random.random(STEPS) < p)).tolist() for p in (0.07, 0.02)]
    traces = {
        "inputs": inputs,
        "neurons": {name: neuron(inputs, *case) for name, case in NEURONS.items()},
        "short_term": [short_term(0.5, 800.0, 0.0), short_term(0.1, 100.0, 500.0)],
        "pairings": [pairing(steps) for steps in (-100, -20, -10, 10, 50)],
    }
    with open(sys.argv[1], "w") as file:
        print(json.dumps(traces, separators=(",", ":")), file=file)


if __name__ == "__main__":
    main()
