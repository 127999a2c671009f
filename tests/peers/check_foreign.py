"""Checks against the real snnTorch 1.0, SpikingJelly 2.0, Sinabs 3.1 and Norse 1.1.

check_foreign.py record FOLDER
    writes the fixtures of tests/data/foreign_recorded
check_foreign.py export SNN MODEL FOLDER
    has the program SNN write a trained nmnist_conv_nir as NIR, and compares its spikes for
    FOLDER/<digit>/*.bin with those of each tool that imports the file
"""

import json
import subprocess
import sys
import tempfile
from collections import OrderedDict
from pathlib import Path

import nir
import numpy as np
import snntorch
import torch
from check_nir import nmnist_frames
from snntorch.export_nir import export_to_nir
from snntorch.import_nir import import_from_nir
from spikingjelly.activation_based import functional, neuron, nir_exchange
from torch import nn

WIDTH = 5


def spikes_in(*shape):
    return (torch.rand(40, 3, *shape) < 0.4).float()


def strong(connection, factor=2.0):
    for weight in connection.parameters():
        weight.mul_(factor).add_(0.1)
    return connection


def stepped(net, frames):
    return torch.stack([net(frame) for frame in frames])


def stepped_with_state(net, frames):
    state, outputs = None, []
    for frame in frames:
        output, state = net(frame, state)
        outputs.append(output)
    return torch.stack(outputs)


def each(low, high, shape=WIDTH):
    return low + (high - low) * torch.rand(shape)


def state_dict_cases():
    """By name: their neuron, and the description of ours, with any loop and options of loading."""

    def make(kind, **options):
        return kind(**{"beta": 0.7, "threshold": 0.8, "init_hidden": True, **options})

    lif, cuba, dead = {"type": "LIF"}, {"type": "CubaLIF"}, {"refractory": 1}
    full = {"loop": {"type": "Linear", "in_features": WIDTH, "out_features": WIDTH}}
    for reset in ("subtract", "zero", "none"):
        how, more = {"reset_mechanism": reset}, dead if reset == "zero" else {}
        yield f"leaky_{reset}", make(snntorch.Leaky, **how), lif, {}
        yield f"synaptic_{reset}", make(snntorch.Synaptic, alpha=0.4, **how), cuba | more, {}
        yield f"lapicque_{reset}", make(snntorch.Lapicque, R=3, **how), lif | more, {}
        looped = make(snntorch.RLeaky, linear_features=WIDTH, **how)
        yield f"rleaky_{reset}", looped, lif | more, full
    looped = make(snntorch.RSynaptic, alpha=0.4, all_to_all=False, V=-0.6)
    yield "rsynaptic", looped, cuba, {"loop": {"type": "OneToOne", "features": WIDTH}}
    yield "alpha", make(snntorch.Alpha, alpha=0.8, threshold=0.3), {"type": "SnnTorchAlpha"}, {}
    own = {"beta": each(0.3, 1.3), "threshold": each(0.5, 1.5), "learn_beta": True}
    yield "per_neuron", make(snntorch.Leaky, **own), lif | {"tau": 5}, {}
    learn = ["decay", {"option": "threshold", "min": 0.1, "max": 2, "per": "neuron"}]
    learner = lif | {"shape": WIDTH, "learn": learn}
    yield "learned", make(snntorch.Leaky, threshold=each(0.5, 1.5)), learner, {}
    channels = make(snntorch.Leaky, beta=each(0.3, 0.9, (3, 1, 1)))
    yield "per_channel", channels, lif, {"conv": True}
    after = {"after": {"type": "DirectEncoder", "gain": 2.5}}
    yield "graded", make(snntorch.Leaky, graded_spikes_factor=2.5), lif, after
    at_once = make(snntorch.Leaky, reset_delay=False)
    yield "subtract_at_once", at_once, {"type": "SnnTorchLIF"}, {"load": {"reset_delay": False}}
    at_once = make(snntorch.Synaptic, alpha=0.4, reset_mechanism="zero", reset_delay=False)
    yield "zero_at_once", at_once, cuba, {"load": {"reset_delay": False}}
    yield (
        "plif",
        neuron.ParametricLIFNode(3.3, v_threshold=0.4),
        {"type": "PLIF", "threshold": 0.4},
        {},
    )
    extreme = make(snntorch.Leaky, beta=each(-0.5, 0.5), threshold=torch.linspace(-0.3, 1, WIDTH))
    yield "extreme", extreme, {"type": "SnnTorchLIF"}, {}
    yield "plif_whole_input", neuron.ParametricLIFNode(3.3, decay_input=False), lif, {}


def record_state_dicts():
    cases = {}
    for name, theirs, ours, more in state_dict_cases():
        if "conv" in more:
            fc, frames = nn.Conv2d(2, 3, 2), spikes_in(2, 4, 4)
            link = {"type": "Conv2d", "in_channels": 2, "out_channels": 3, "kernel_size": 2}
        else:
            fc, frames = nn.Linear(6, WIDTH), spikes_in(6)
            link = {"type": "Linear", "in_features": 6, "out_features": WIDTH}
        net = nn.Sequential(OrderedDict(fc=strong(fc), lif=theirs))
        modules = {"x": {"type": "Input", "shape": frames.shape[2:]}, "lif": ours}
        modules["fc"] = link | {"from": "x", "to": "lif", "delay": 0}
        if "loop" in more:
            modules["loop"] = more["loop"] | {"from": "lif", "to": "lif"}
        if "after" in more:
            modules["after"] = more["after"] | {"from": "lif"}
        output = "after" if "after" in more else "lif"
        network = {"type": "Network", "input": "x", "output": output, "modules": modules}
        cases[name] = {
            "network": json.dumps(network),
            "options": json.dumps(more.get("load", {})),
            "weights": net.state_dict(),
            "input": frames,
            "output": stepped(net, frames),
        }
    return cases


def nir_cases():
    """By name: the graph, the options that reading it needs, its input, and the tool's output."""
    torch.jit.script = lambda function: function  # Norse needs it, and newer torch has dropped it
    import norse.torch as norse
    import sinabs
    import sinabs.layers as sl

    def chain(*cells, factor=2.0):
        return nn.Sequential(strong(nn.Linear(6, WIDTH), factor), *cells)

    frames = spikes_in(6)
    for name, cell, dt in (
        ("lif", neuron.LIFNode(3.0, decay_input=False, v_reset=-0.2), 2e-3),
        ("cuba", neuron.CUBALIFNode(0.4, 0.7), 5e-4),
    ):
        net = chain(cell)
        output = stepped(net, frames)
        functional.reset_net(net)
        yield (
            f"spikingjelly_{name}",
            nir_exchange.export_to_nir(net, frames[0], dt=dt),
            {},
            frames,
            output,
        )

    ones = torch.ones(WIDTH)
    zero = {"threshold": ones, "reset_mechanism": "zero", "init_hidden": True}
    for name, cell in (
        ("synaptic", snntorch.Synaptic(0.4 * ones, 0.7 * ones, **zero)),
        ("rleaky", snntorch.RLeaky(0.7 * ones, linear_features=WIDTH, **zero)),
    ):
        net = chain(cell)
        output = stepped(net, frames)
        graph = export_to_nir(net, frames[0, :1], ignore_dims=[0])
        yield f"snntorch_{name}", graph, {"tool": "snntorch", "reset": "value"}, frames, output

    for name, cell in (
        ("lif", sl.LIF(3 * ones, spike_threshold=0.4 * ones)),
        ("leak", sl.ExpLeak(3 * ones)),
    ):
        net = chain(cell, factor=5.0)
        output = net(frames.transpose(0, 1)).transpose(0, 1)
        yield f"sinabs_{name}", sinabs.to_nir(net, frames[:1, 0][None]), {}, frames, output

    common = {"tau_mem_inv": 200 * ones, "v_th": 0.5 * ones, "v_leak": 0 * ones}
    for name, cell in (
        ("box", norse.LIFBoxCell(norse.LIFBoxParameters(**common))),
        ("lif", norse.LIFCell(norse.LIFParameters(tau_syn_inv=400 * ones, **common))),
    ):
        net = norse.SequentialState(*chain(cell))
        output = stepped_with_state(net, frames)
        yield f"norse_{name}", norse.to_nir(net, frames[0, 0]), {"tool": "norse"}, frames, output


def record(folder):
    folder.mkdir(parents=True, exist_ok=True)
    weights, graphs = record_state_dicts(), {}
    for name, graph, options, frames, output in nir_cases():
        nir.write(folder / f"{name}.nir", graph)
        graphs[name] = {"options": json.dumps(options), "input": frames, "output": output}
    for file, cases in (("state_dicts.pt", weights), ("nir.pt", graphs)):
        torch.save(cases, folder / file)
        for name, case in cases.items():
            print(name, "fires at", case["output"].mean().item())


def check_export(program, model, recordings):
    samples = [nmnist_frames(file, 10, 30_000) for file in sorted(recordings.glob("*/*.bin"))]
    frames = torch.tensor(np.stack(samples, 1)).view(10, -1, 2, 34, 34)
    with tempfile.TemporaryDirectory() as folder:
        file, x, y = (Path(folder) / name for name in ("model.nir", "x.npy", "y.npy"))
        np.save(x, frames)
        subprocess.run([program, "convert", model, file], check=True)
        simulate = [program, "simulate", model, "--input", x, "--output", y]
        subprocess.run([*simulate, "--out", Path(folder) / "run"], check=True)
        ours = torch.tensor(np.load(y))
        graph = nir.read(file)
        # Its Flatten takes in the batch, which therefore has one sample.
        singly = [stepped_with_state(import_from_nir(graph), one) for one in frames.split(1, 1)]
        theirs = {
            "SpikingJelly": stepped_with_state(nir_exchange.import_from_nir(str(file)), frames),
            "snnTorch": torch.stack(singly, 1),
        }
    for tool, spikes in theirs.items():
        print(tool, "gives", int(spikes.sum()), "spikes for our", int(ours.sum()))
        assert ours.any() and spikes.view_as(ours).equal(ours), tool


if __name__ == "__main__":
    torch.manual_seed(0)
    with torch.no_grad():
        if sys.argv[1] == "record":
            record(Path(sys.argv[2]))
        else:
            check_export(sys.argv[2], sys.argv[3], Path(sys.argv[4]))
