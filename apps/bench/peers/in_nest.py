"""cuba, brunel and microcircuit in NEST. A builder returns the populations to record."""

import os
import time
from typing import Any

import numpy as np
from standard_networks import BRUNEL, CUBA, DT, MICROCIRCUIT, scaled_microcircuit
from timing import Result


def cuba(nest: Any) -> dict[str, Any]:
    m = CUBA
    cells = nest.Create(
        "iaf_psc_exp",
        m.excitatory + m.inhibitory,
        {
            "C_m": m.tau,
            "tau_m": m.tau,  # so that 1 pA is 1 mV
            "tau_syn_ex": m.tau_e,
            "tau_syn_in": m.tau_i,
            "E_L": m.rest,
            "V_th": m.threshold,
            "V_reset": m.reset,
            "t_ref": m.refractory,
        },
    )
    cells.V_m = nest.random.uniform(m.reset, m.threshold)
    for sources, weight in ((cells[: m.excitatory], m.w_e), (cells[m.excitatory :], m.w_i)):
        nest.Connect(
            sources,
            cells,
            {"rule": "pairwise_bernoulli", "p": m.probability},
            {"weight": weight, "delay": DT},
        )
    return {"all": cells}


def brunel(nest: Any) -> dict[str, Any]:
    m = BRUNEL
    cells = nest.Create(
        "iaf_psc_delta",
        m.excitatory + m.inhibitory,
        {
            "tau_m": m.tau,
            "E_L": 0.0,
            "V_m": 0.0,
            "V_th": m.threshold,
            "V_reset": m.reset,
            "t_ref": m.refractory,
        },
    )
    drive = nest.Create("poisson_generator", params={"rate": m.drive_hz})  # a train for each target
    nest.Connect(drive, cells, syn_spec={"weight": m.jump, "delay": m.delay})
    for sources, count, weight in (
        (cells[: m.excitatory], m.in_e, m.jump),
        (cells[m.excitatory :], m.in_i, -m.g * m.jump),
    ):
        nest.Connect(
            sources,
            cells,
            {"rule": "fixed_indegree", "indegree": count},
            {"weight": weight, "delay": m.delay},
        )
    return {"all": cells}


def microcircuit(nest: Any) -> dict[str, Any]:
    m, s = MICROCIRCUIT, scaled_microcircuit(0.2)

    def normal(mean: float, spread: float, low: float, high: float) -> Any:
        return nest.math.redraw(
            nest.random.normal(float(mean), float(abs(mean) * spread)), min=low, max=high
        )

    groups: list[Any] = []
    for k in range(8):
        groups.append(
            nest.Create(
                "iaf_psc_exp",
                int(s.sizes[k]),
                {
                    "C_m": m.capacitance,
                    "tau_m": m.tau,
                    "tau_syn_ex": m.tau_syn,
                    "tau_syn_in": m.tau_syn,
                    "E_L": m.rest,
                    "V_th": m.threshold,
                    "V_reset": m.rest,
                    "t_ref": m.refractory,
                    "I_e": float(s.current[k]),
                },
            )
        )
        groups[k].V_m = nest.random.normal(m.v_mean[k], m.v_std[k])
        if s.drive_hz[k]:
            drive = nest.Create("poisson_generator", params={"rate": float(s.drive_hz[k])})
            nest.Connect(
                drive, groups[k], syn_spec={"weight": float(s.drive_weight), "delay": m.delay_e}
            )
    for target, source in zip(*np.nonzero(s.synapses)):
        weight = s.weight[target, source]
        nest.Connect(
            groups[source],
            groups[target],
            {"rule": "fixed_total_number", "N": int(s.synapses[target, source])},
            {
                "weight": normal(
                    weight, m.weight_spread, *((0.0, np.inf) if weight > 0 else (-np.inf, 0.0))
                ),
                "delay": normal(s.delay[source], m.delay_spread, DT / 2, np.inf),
            },
        )
    return dict(zip(m.names, groups))


def simulate(workload: str, threads: int) -> Result:
    os.environ["PYNEST_QUIET"] = "1"
    import nest

    model, build = {
        "cuba": (CUBA, cuba),
        "brunel": (BRUNEL, brunel),
        "microcircuit": (MICROCIRCUIT, microcircuit),
    }[workload]
    nest.verbosity = nest.VerbosityLevel.ERROR
    nest.set(resolution=DT, local_num_threads=threads, rng_seed=1)
    start = time.perf_counter()
    groups = build(nest)
    recorders = {
        name: nest.Create("spike_recorder", params={"start": 1000 * model.warmup})
        for name in groups
    }
    for name, cells in groups.items():
        nest.Connect(cells, recorders[name])
    with nest.RunManager():  # entering it sorts the synapses, which is part of building
        build_s = time.perf_counter() - start
        nest.Run(1000 * model.warmup)
        start = time.perf_counter()
        nest.Run(1000 * model.seconds)
        wall = time.perf_counter() - start
    rates = {name: r.n_events / len(groups[name]) / model.seconds for name, r in recorders.items()}
    return {"simulated_s_per_s": model.seconds / wall, "build_s": build_s, "rate_hz": rates}
