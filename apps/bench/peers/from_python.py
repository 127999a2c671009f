#!/usr/bin/env python3
"""Times a Python training loop over a converted snnTorch model beside `snn bench`.

It needs libsnn, snnTorch and SpikingJelly in its environment, and the data root in SNN_DATA.
"""

import argparse
import itertools
import json
import statistics
import subprocess
import sys
from pathlib import Path

import data
import libsnn
import snntorch
import torch
from spikingjelly.activation_based.encoding import PoissonEncoder
from timing import timed
from torch import nn

BATCH = {"mlp": 128, "events": 64, "conv": 32}
OPTIMISERS = {"`libsnn.Adam`": libsnn.Adam, "`torch.optim.Adam`": torch.optim.Adam}


def model_for(workload: str) -> nn.Module:
    def cells() -> nn.Module:
        made: nn.Module = snntorch.Leaky(0.9, reset_mechanism="zero", init_hidden=True)
        return made

    if workload == "conv":
        first = [nn.Conv2d(2, 16, 5), nn.MaxPool2d(2), cells()]
        second = [nn.Conv2d(16, 32, 5), nn.MaxPool2d(2), cells()]
        return nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(800, 10), cells())
    start, inputs = (PoissonEncoder(), 784) if workload == "mlp" else (nn.Flatten(), 2312)
    return nn.Sequential(start, nn.Linear(inputs, 512), cells(), nn.Linear(512, 10), cells())


def batches_for(workload: str) -> list[data.Labelled]:
    """Shuffled. Images are `[B, 784]`, and recordings `[T, B, 2, 34, 34]`."""
    x, y = data.mnist(8192) if workload == "mlp" else data.nmnist(960)
    return [
        ((x[rows] if workload == "mlp" else x[:, rows]).contiguous(), y[rows])
        for rows in torch.randperm(len(y)).split(BATCH[workload])
    ]


def samples_per_s(workload: str, batches: list[data.Labelled], optimiser: type) -> float:
    """As in `snn bench`: four batches, once four in a row have scored 80%."""
    steps = 25 if workload == "mlp" else None
    net = libsnn.from_torch(model_for(workload), batches[0][0] if steps else batches[0][0][0])
    adam = optimiser(net.parameters(), 1e-3)

    def update(x: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        net.reset_state()
        adam.zero_grad()
        counts: torch.Tensor = net(x, steps).sum(0)
        torch.autograd.backward(nn.functional.cross_entropy(counts, labels))
        adam.step()
        return counts

    scores = [0.0] * 4
    for x, labels in itertools.cycle(batches):
        scores.append(float((update(x, labels).argmax(1) == labels).float().mean()))
        if statistics.mean(scores[-4:]) >= 0.8:
            break
    rate = timed("rate", 4 * BATCH[workload], lambda: [update(*batch) for batch in batches[:4]])
    return float(rate["rate"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(BATCH))
    parser.add_argument("--rounds", type=int, default=15, help="for a median and its quartiles")
    arguments = parser.parse_args()
    torch.set_num_threads(2)
    print("| workload | `snn bench`, samples/s |", " | ".join(OPTIMISERS), "|")
    print("|---" * (2 + len(OPTIMISERS)) + "|")
    for workload in arguments.workloads:
        batches = batches_for(workload)
        snn = str(Path(sys.executable).with_name("snn"))
        command = [snn, "bench", workload, "--threads=2", "--json"]
        native: list[float] = []
        shares: dict[str, list[float]] = {name: [] for name in OPTIMISERS}
        for _, (name, optimiser) in itertools.product(range(arguments.rounds), OPTIMISERS.items()):
            # Each has a run of the command next to it, since a machine's speed drifts.
            ours = samples_per_s(workload, batches, optimiser)
            native.append(json.loads(subprocess.check_output(command))["samples_per_s"])
            shares[name].append(ours / native[-1])
        quartiles = (statistics.quantiles(values) for values in shares.values())
        cells = " | ".join(f"{mid:.0%} ({low:.0%} to {high:.0%})" for low, mid, high in quartiles)
        print(f"| `{workload}` | {statistics.median(native):,.0f} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
