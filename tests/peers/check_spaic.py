"""Checks against the real SPAIC package (0.6.3).

check_spaic.py record FOLDER   writes the fixtures of tests/data/spaic_recorded, and spaic_keywords
check_spaic.py load SNN CASE...   has the program SNN write each case in SPAIC's dialect, and runs
                                  the result in SPAIC against the case's expected.json
"""

import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import spaic
import torch

NEURONS = {
    "if": ({"ConstantDecay": 0.05, "v_th": 1.3}, 0.3),
    "ifsoftreset": ({}, 0.3),
    "lif": ({"tau_m": 3.0}, 0.3),
    "lifm": ({"tau_p": 0.3, "tau_m": 4.0}, 0.1),
    "clif": ({"tau_p": 3.0, "tau_q": 1.0, "tau_m": 2.0}, 0.2),
    "aclif": ({"tau_p": 3.0, "tau_q": 1.0, "tau_m": 2.0, "tau_a": 30.0}, 0.2),
    "constantcurrentlif": ({"tau_m": 0.5}, 1.1),
    "lifstdp_ex": ({"th_inc": 0.5, "decay_th": 0.99, "v_rest": -63.0}, 2.0),
    "lifstdp_ih": ({"v_rest": -58.0}, 3.0),
    "izh": ({"a": 0.03, "Vreset": -60.0}, 60.0),
    "aeif": ({"C": 10.0, "gL": 2.0, "b": 5.0, "EL": -68.0}, 200.0),
    "glif": ({"C": 2.0, "f1": 0.5, "E_L": 0.1}, 5.0),
}


class Case:
    def __init__(self, name, dt=1.0, steps=30, shape=(6,), encoder="null", **options):
        self.name, self.dt, self.steps, self.shape = name, dt, steps, shape
        self.net = spaic.Network(name="demo")
        self.net.input = spaic.Encoder(
            num=int(np.prod(shape)), shape=list(shape), coding_method=encoder, **options
        )
        self.groups, self.decoders = [], []

    def group(self, name, model="lif", num=3, **options):
        setattr(self.net, name, spaic.NeuronGroup(num, model=model, **options))
        self.groups.append(name)

    def link(self, pre, post, scale=0.3, link_type="full", **options):
        if link_type != "pool":
            options = {"w_mean": scale, "w_std": scale / 2} | options
        ends = getattr(self.net, pre), getattr(self.net, post)
        setattr(self.net, f"{pre}_{post}", spaic.Connection(*ends, link_type=link_type, **options))

    def decode(self, method, target, name=None, **options):
        group = getattr(self.net, target)
        node = spaic.Decoder(num=group.num, dec_target=group, coding_method=method, **options)
        setattr(self.net, name or method, node)
        self.decoders.append(name or method)

    def spikes(self, batch):
        return (torch.rand(batch, self.steps, *self.shape) < 0.3).float()

    def record(self, folder, data, before=None, after=None, saved_options=None):
        """Runs twice, and records the second run, so that what outlasts a run is covered."""
        net = self.net
        backend = spaic.Torch_Backend("cpu")
        backend.dt, backend.runtime = self.dt, self.steps * self.dt
        net.set_backend(backend)
        watched = watch(net, [getattr(net, name) for name in self.groups])
        net.build()
        monitors, net._monitors = net._monitors, {}
        spaic.Network_saver.network_save(net, self.name, path=str(folder), trans_format="json")
        net._monitors = monitors
        if saved_options:  # SPAIC leaves these out of its own files
            text = folder / self.name / f"{self.name}.json"
            document = json.loads(text.read_text())
            learner = next(entry for entry in document["demo"] if "learner" in entry)
            learner["learner"]["parameters"] = saved_options
            text.write_text(json.dumps(document))

        expected = {"dt": self.dt, "steps": self.steps, "runs": 2, "input": listed(data)}
        for _ in range(2):
            expected |= before(net) if before else {}
            net.input(data)
            net.run(backend.runtime)
            expected |= after(net) if after else {}
        expected["groups"] = {
            key: {name: listed(history(monitor)) for name, monitor in pair.items()}
            for key, pair in watched.items()
        }
        nodes = [getattr(net, name) for name in self.decoders]
        expected["decoders"] = {node.id: listed(node.predict) for node in nodes}
        if hasattr(net, "learner"):
            weights = backend._parameters_dict.items()
            expected["after_run"] = {k: listed(v) for k, v in weights if k.endswith("{weight}")}
        (folder / self.name / "expected.json").write_text(json.dumps(expected) + "\n")
        rates = {
            key[10:-5]: np.mean(pair["O"]).round(2) for key, pair in expected["groups"].items()
        }
        print(self.name, rates)


def watch(net, groups):
    watched = {}
    for index, group in enumerate(groups):
        group.set_id()
        watched[group.id] = {name: spaic.StateMonitor(group, name) for name in "OV"}
        for name, monitor in watched[group.id].items():
            net.add_monitor(f"watch_{index}_{name}", monitor)
    return watched


def history(monitor):
    return np.moveaxis(monitor.values, -1, 1)


def listed(values):
    array = torch.as_tensor(values).detach().numpy()
    return np.vectorize(lambda x: float(f"{x:.7g}"))(array).tolist()


def record_neurons(folder):
    case = Case("neurons", dt=0.1, steps=40)
    for model, (options, scale) in NEURONS.items():
        case.group(f"{model}_cells", model, num=2, **options)
        case.link("input", f"{model}_cells", scale)
    case.record(folder, case.spikes(1))

    case = Case("hodgkin_huxley", dt=0.02, steps=200)
    case.group("cells", "hh", num=2, v_th=40.0, n=0.32, m=0.05, h=0.6)
    case.link("input", "cells", 0.2)
    case.record(folder, case.spikes(1))


def record_links(folder):
    case = Case("synapses")
    links = {
        "first": {"scale": 0.15, "syn_type": ["1_order_synapse"]},
        "second": {"scale": 0.05, "syn_type": ["2_order_synapse"]},
        "clamped": {"w_min": 0.2, "w_max": 0.35},
        "biased": {"bias": np.array([0.1, -0.1, 0.05, 0.0])},
        "short": {"max_delay": 2, "min_delay": 0},
        "long": {"max_delay": 4},
        "stored": {"link_type": "sparse_sparse", "density": 0.6, "w_std": 1.0},
    }
    for name, options in links.items():
        case.group(name, num=4)
        case.link("input", name, **options)
    case.decode("spike_counts", "first", pop_size=2, bias=1.0, scale=0.5)
    for method in ["spike_rate", "spike_rates", "first_spike", "time_spike_counts"]:
        case.decode(method, "clamped")
    for method in ["final_step_voltage", "voltage_sum"]:
        case.decode(method, "second", coding_var_name="V")
    case.record(folder, case.spikes(2))

    case = Case("pooling", steps=12, shape=(1, 4, 4))
    case.group("pooled", num=4, shape=[1, 2, 2])
    case.group("filtered", num=4, shape=[1, 2, 2])
    case.link("input", "pooled", link_type="pool")
    sizes = {"in_channels": 1, "out_channels": 1, "padding": 1}
    case.link("input", "filtered", 0.4, "conv", syn_type=["avgpool", "conv"], **sizes)
    case.record(folder, case.spikes(1))

    for encoder, options in {"latency": {}, "sstb": {}, "constant_current": {"amp": 0.05}}.items():
        case = Case(encoder, steps=12, encoder=encoder, **options)
        case.group("cells")
        case.link("input", "cells", 0.5)
        case.record(folder, torch.rand(2, 6) * 11)


def record_local_learners(folder):
    for algorithm in ["full_online_STDP", "nearest_online_STDP"]:
        case = Case(algorithm, steps=12, shape=(160,))
        case.group("cells", num=2, v_th=40.0)
        case.link("input", "cells")
        case.net.learner = spaic.Learner(trainable=case.net.input_cells, algorithm=algorithm)
        case.record(folder, case.spikes(2))

    def reward(net):
        net.reward(np.array([0.5], np.float32))
        return {"reward": 0.5}

    def target(net):
        net.reward(torch.tensor([1]))
        return {"target": [1]}

    for name, algorithm, before in [
        ("RSTDP", "RSTDP", reward),
        ("RSTDPET", "RSTDPET", reward),
        ("RSTDP_judged", "RSTDP", target),
    ]:
        case = Case(name)
        case.group("cells", num=4)
        case.link("input", "cells", 0.2)
        judged = {"dec_target": case.net.cells, "pop_size": 2, "dec_sample_step": 3}
        method = "global_reward" if before is target else "environment_reward"
        case.net.reward = spaic.Reward(
            num=4, coding_method=method, **(judged if before is target else {})
        )
        options = {"lr": 0.003, "tau_plus": 10.0, "A_minus": -0.6}
        case.net.learner = spaic.Learner(
            trainable=case.net.input_cells, algorithm=algorithm, **options
        )
        case.record(folder, case.spikes(1), before, saved_options=options)


def record_gradient_learners(folder):
    slope = torch.tensor([[1.0, -2.0, 0.5], [0.3, 1.0, -1.0]])

    def learn(net):
        net.learner.optim_zero_grad()
        (net.spike_counts.predict * slope).sum().backward()
        for key, tensor in net._backend._parameters_dict.items():
            if key.endswith("{V0}"):  # a constant in snn
                tensor.grad = None
        net.learner.optim_step()
        return {"count_gradient": listed(slope)}

    for algorithm in ["STCA", "STBP"]:
        case = Case(algorithm, steps=20)
        case.group("out")
        for model, scale in {"if": 0.2, "clif": 0.6, "lifm": 0.15, "constantcurrentlif": 3}.items():
            case.group(f"{model}_cells", model)
            case.link("input", f"{model}_cells", scale)
            case.link(f"{model}_cells", "out", 0.15)
        case.link("out", "if_cells", -0.1)
        case.decode("spike_counts", "out")
        case.net.learner = spaic.Learner(trainable=case.net, algorithm=algorithm, alpha=0.4)
        case.net.learner.set_optimizer("SGD", 1e-5, momentum=0.9)
        case.record(folder, case.spikes(2), after=learn)


def record_keywords(folder):
    """SPAIC saves every keyword, even one that it does not read, but not a link's syn_kwargs."""
    case = Case("keywords", steps=12, encoder="latency", time=20.0, cut_off=False)
    case.group("first", tau_m=5.0, tau_p=3.0, outlayer=True)
    case.group("second")
    case.link("input", "first", 0.3, syn_type=["1_order_synapse"], syn_kwargs={"tau": 6.0})
    rise = {"tau_r": 5.0, "tau_d": 1.0}
    case.link("input", "second", 0.3, syn_type=["2_order_synapse"], syn_kwargs=rise, flatten=True)
    case.decode("time_spike_counts", "first", time=12.0, pop_size=3)
    case.record(folder, torch.rand(2, 6) * 11)


def check_export(program, case):
    expected = json.loads((case / "expected.json").read_text())
    with tempfile.TemporaryDirectory() as scratch:
        for extension in ["json", "yml"]:
            out = Path(scratch) / extension / "demo" / f"demo.{extension}"
            command = [program, "convert", case, out, "--dialect", "spaic"]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            net = spaic.Network_loader.network_load("demo", path=str(out.parent.parent))
            groups = [g for g in net.get_groups() if isinstance(g, spaic.NeuronGroup)]
            watched = watch(net, groups)
            for pair in watched.values():
                for monitor in pair.values():
                    monitor.build(net._backend)
            for _ in range(expected.get("runs", 1)):
                if "reward" in expected:
                    net.reward(np.array([expected["reward"]], np.float32))
                net.input(torch.tensor(expected["input"]).float())
                net.run(expected["steps"] * expected["dt"])
            for key, truth in expected["groups"].items():
                seen = watched["demo" + key[key.index("<net>") :]]
                np.testing.assert_array_equal(history(seen["O"]), truth["O"])
                np.testing.assert_allclose(history(seen["V"]), truth["V"], rtol=1e-4, atol=1e-4)
    print(case.name, "agrees")


def main():
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    np.random.seed(0)
    if sys.argv[1] == "record":
        folder = Path(sys.argv[2]).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        record_neurons(folder)
        record_links(folder)
        record_local_learners(folder)
        record_gradient_learners(folder)
        record_keywords(folder.with_name("spaic_keywords"))
    else:
        program = Path(sys.argv[2]).resolve()
        for case in [Path(name).resolve() for name in sys.argv[3:]]:
            check_export(program, case)


if __name__ == "__main__":
    main()
