"""Checks against the real nir and snntorch packages.

check_nir.py record FOLDER              writes the fixtures of tests/data/nir_recorded
check_nir.py nmnist MODEL.nir FOLDER    reads a file that snn wrote, with type checks, and prints its
                                        accuracy in snnTorch on FOLDER/<digit>/*.bin
"""

import sys
from pathlib import Path

import nir
import numpy as np
import snntorch
import snntorch.utils
import torch
from snntorch.export_nir import export_to_nir
from snntorch.import_nir import import_from_nir
from torch import nn

DT = 1e-4


def record_snntorch(folder, name, net, shape):
    frames = (torch.rand(40, 2, *shape) < 0.4).float()
    with torch.no_grad():
        for weight in net.parameters():
            weight.mul_(3).add_(0.05)
        spikes = torch.stack([net(frame) for frame in frames])
    snntorch.utils.reset(net)
    nir.write(folder / f"{name}.nir", export_to_nir(net, frames[0, :1], ignore_dims=[0]))
    np.savez_compressed(folder / f"{name}.npz", input=frames, output=spikes)
    print(name, "fires at", spikes.mean().item())


def leaky(shape, beta, **options):
    ones = torch.ones(shape)
    return snntorch.Leaky(beta * ones, ones, init_hidden=True, **options)


def record_snntorch_networks(folder):
    for name, options in {"default": {}, "zero": {"reset_mechanism": "zero"}}.items():
        layers = [
            nn.Linear(6, 8),
            leaky(8, 0.9, **options),
            nn.Linear(8, 4),
            leaky(4, 0.6, **options),
        ]
        record_snntorch(folder, f"snntorch_{name}", nn.Sequential(*layers), (6,))

    ones = torch.ones(4)
    synaptic = snntorch.Synaptic(0.5 * ones, 0.7 * ones, ones, init_hidden=True)
    layers = [nn.Conv2d(2, 3, 3), nn.AvgPool2d(2), leaky((3, 2, 2), 0.8), nn.Flatten()]
    net = nn.Sequential(*layers, nn.Linear(12, 4), synaptic)
    record_snntorch(folder, "snntorch_conv", net, (2, 6, 6))


def record_other_nodes(folder):
    """The nodes that snnTorch does not write, stepped here by forward Euler."""
    rng = np.random.default_rng(0)
    shape = (3, 4)
    kernel, bias = rng.normal(size=(3, 2, 3)), rng.normal(size=3)
    scale, level, tau = (rng.uniform(0.5, 2, shape) for _ in range(3))
    lag = rng.integers(0, 4, shape)
    ones = np.ones(12)
    graph = nir.NIRGraph.from_list(
        nir.Conv1d(8, kernel, 2, 1, 1, 1, bias),
        nir.Scale(scale),
        nir.Delay(lag * DT),
        nir.LI(tau * 5 * DT, 2 * scale, 0.1 * level),
        nir.Threshold(level),
        nir.Flatten({"input": np.array(shape)}, 0, -1),
        nir.CubaLI(3 * DT * ones, 4 * DT * ones, 2 * ones, 0 * ones, 1.5 * ones),
        nir.I(0.5 / DT * ones),
    )
    nir.write(folder / "other_nodes.nir", graph)

    frames = (rng.random((30, 1, 2, 8)) < 0.4).astype(np.float32)
    tensors = [torch.tensor(x).double() for x in (frames[:, 0], kernel, bias)]
    scaled = torch.conv1d(*tensors, 2, 1).numpy() * scale
    v, current, u, total, output = 0.1 * level, 0, 0, 0, []
    for t in range(len(frames)):
        past = np.take_along_axis(scaled, np.maximum(t - lag, 0)[None], 0)[0] * (t >= lag)
        v = v + (0.1 * level - v + 2 * scale * past) / (tau * 5)
        current = current + (1.5 * (v > level).ravel() - current) / 3
        u = u + (2 * current - u) / 4
        total = total + 0.5 * u
        output.append([total])
    np.savez_compressed(folder / "other_nodes.npz", input=frames, output=np.float32(output))


def nmnist_frames(file, steps, step_us):
    raw = np.fromfile(file, np.uint8).reshape(-1, 5).astype(np.int64)
    x, y, polarity = raw[:, 0], raw[:, 1], raw[:, 2] >> 7
    time = (raw[:, 2] & 0x7F) << 16 | raw[:, 3] << 8 | raw[:, 4]
    step = time // step_us
    frames = np.zeros((steps, 2, 34, 34), np.float32)
    kept = step < steps
    frames[step[kept], polarity[kept], y[kept], x[kept]] = 1
    return frames.reshape(steps, -1)


def check_nmnist(model, folder, steps, step_us):
    graph = nir.read(model, type_check=True)
    files = sorted(folder.glob("*/*.bin"))
    frames = torch.tensor(np.stack([nmnist_frames(file, steps, step_us) for file in files], 1))
    # snnTorch's importer has no LI node, so the readout becomes a Leaky that never resets.
    name, node = next(item for item in graph.nodes.items() if isinstance(item[1], nir.LI))
    readout = snntorch.Leaky(1 - DT / node.tau, reset_mechanism="none")
    graph.nodes[name] = nir.Linear(np.diag(node.r * DT / node.tau))
    net = import_from_nir(graph)
    state, scores = None, 0
    with torch.no_grad():
        for frame in frames:
            current, state = net(frame, state)
            scores = scores + readout(current)[1]
    labels = torch.tensor([int(file.parent.name) for file in files])
    print("accuracy in snnTorch:", (scores.argmax(1) == labels).float().mean().item())


def main():
    torch.manual_seed(0)
    if sys.argv[1] == "record":
        folder = Path(sys.argv[2])
        folder.mkdir(parents=True, exist_ok=True)
        record_snntorch_networks(folder)
        record_other_nodes(folder)
    else:
        check_nmnist(Path(sys.argv[2]), Path(sys.argv[3]), steps=30, step_us=10_000)


if __name__ == "__main__":
    main()
