#!/usr/bin/env python3
"""Times snn where benchmarks flatter it: beside a busy core, and over whole epochs of `snn train`."""

import argparse
import json
import subprocess
import sys
import tempfile
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any

from compare import HERE, results_of

ROUNDS = 3
LIF = {"type": "LIF"}
FLATTEN = {"type": "Flatten"}
NMNIST = {
    "name": "nmnist",
    "format": {"type": "EventFolder", "sensor": [34, 34]},
    "transforms": [{"type": "Frames", "steps": 30, "step_us": 10000, "binary": True}],
}


def dense(sources: int, targets: int) -> list[dict[str, Any]]:
    return [{"type": "Linear", "in_features": sources, "out_features": targets}, LIF]


def pooled(channels: int, filters: int) -> list[dict[str, Any]]:
    sizes = {"in_channels": channels, "out_channels": filters, "kernel_size": 5}
    return [{"type": "Conv2d", **sizes}, {"type": "MaxPool2d", "kernel_size": 2}, LIF]


# The data and the layers of three workloads.
EPOCHS: dict[str, tuple[dict[str, Any], list[dict[str, Any]]]] = {
    "mlp": (
        {"name": "mnist", "format": {"type": "IDX"}, "steps": 25, "batch_size": 128}
        | {"transforms": [FLATTEN]},
        [{"type": "PoissonEncoder"}, *dense(784, 512), *dense(512, 10)],
    ),
    "events": (NMNIST | {"batch_size": 64}, [FLATTEN, *dense(2312, 512), *dense(512, 10)]),
    "conv": (
        NMNIST | {"batch_size": 32},
        [*pooled(2, 16), *pooled(16, 32), FLATTEN, *dense(800, 10)],
    ),
}


class Snn:
    def __init__(self, program: str, data: str) -> None:
        self.program, self.data = program, data

    def __call__(self, *arguments: str | Path, threads: int = 2) -> dict[str, Any]:
        common = ["--data", self.data, f"--threads={threads}", "--json"]
        return results_of(self.program, *arguments, *common)[0]


def beside_a_busy_core(snn: Snn) -> None:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            for name in ("stream", "mlp"):
                rounds = [
                    [snn("bench", name, "--repeats=20", threads=n) for n in (1, 2)]
                    for _ in range(ROUNDS)
                ]
                rate = median(two["mean_rate"] / one["mean_rate"] for one, two in rounds)
                print(f"{name}, two threads over one beside a busy core: mean rate {rate:.2f}")
                if name == "stream":
                    tails = [[run["latency_us"]["p99"] for run in pair] for pair in rounds]
                    print(f"  99th percentile {median(two / one for one, two in tails):.2f}")
        finally:
            other.kill()


def epoch_rates(snn: Snn, name: str) -> tuple[float, float]:
    """Samples a second after the first epoch, which reads the files: in all, and while training."""
    data, layers = EPOCHS[name]
    config = {
        "data": data | {"validation": 0},
        "network": {"type": "Sequential", "layers": layers},
        "rules": [{"type": "BPTT"}],
        "loss": {"type": "CrossEntropy", "over_time": "sum"},
        "optimizer": {"type": "Adam", "lr": 0.001},
        "train": {"epochs": 7 if name == "events" else 3},
    }
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        (folder / "config.json").write_text(json.dumps(config))
        snn("train", folder / "config.json", "--out", folder / "run")
        lines = (folder / "run/metrics.jsonl").read_text().splitlines()
    epochs = [json.loads(line) for line in lines]
    samples = epochs[0]["train"]["samples"]
    return (
        samples / median(b["time"] - a["time"] for a, b in pairwise(epochs)),
        samples / median(epoch["train"]["seconds"] for epoch in epochs[1:]),
    )


def whole_epochs(snn: Snn) -> None:
    for name in EPOCHS:
        shares = []
        for _ in range(ROUNDS):
            bench = snn("bench", name)["mean_rate"]
            shares.append([rate / bench for rate in epoch_rates(snn, name)])
        whole, training = (median(share) for share in zip(*shares))
        print(f"{name}, an epoch over `snn bench`: {whole:.2f}; without saving {training:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="data root")
    parser.add_argument("--snn", default=HERE.parents[1] / "run", help="the program to time")
    arguments = parser.parse_args()
    snn = Snn(arguments.snn, arguments.data)
    beside_a_busy_core(snn)
    whole_epochs(snn)


if __name__ == "__main__":
    main()
