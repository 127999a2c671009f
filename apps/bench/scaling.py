#!/usr/bin/env python3
"""How simulations scale: brunel on two threads and processes, and the whole microcircuit."""

import argparse
import json
import os
import subprocess
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

from compare import HERE

ROUNDS = 5
MPIRUN = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none", "-n"]


def simulate(snn: Path, model: str, processes: int, threads: int, *more: str) -> dict[str, Any]:
    """Its result, with the peak memory of its largest process."""
    launcher = [*MPIRUN, str(processes)] if processes > 1 else []
    command = [*launcher, str(snn), "simulate", model, f"--threads={threads}", "--json", *more]
    with tempfile.TemporaryFile() as output:
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=output).pid, 0)
        if status != 0:
            raise SystemExit(f"{model} failed on {processes} processes")
        output.seek(0)
        return json.load(output) | {"peak_gb": usage.ru_maxrss * 1024 / 1e9}


def brunel(snn: Path, out: str) -> None:
    flags = ["--steps=40000", "--warmup=10000", "--format=npy", "--overwrite", "--out", out]
    rounds = [
        [
            simulate(snn, "brunel", *way, *flags)["simulated_s_per_s"]
            for way in ((1, 1), (1, 2), (2, 1))
        ]
        for _ in range(ROUNDS)
    ]
    for name, column in (("threads", 1), ("processes", 2)):
        gains = sorted(row[column] / row[0] for row in rounds)
        print(
            f"brunel, two {name} over one: {median(gains):.2f} ({gains[0]:.2f} to {gains[-1]:.2f})"
        )


def microcircuit(snn: Path, out: str) -> None:
    def run(name: str, processes: int, threads: int, *more: str) -> dict[str, Any]:
        result = simulate(snn, "microcircuit", processes, threads, "--out", out, *more)
        print(
            f"microcircuit, {name}: real-time factor {1 / result['simulated_s_per_s']:.2f}, "
            f"{result['peak_gb']:.2f} GB a process, hash {result['state_hash']}",
            flush=True,
        )
        return result

    print(run("2 threads", 1, 2, "--overwrite")["population_rates_hz"])
    run("3 processes, to half-way", 3, 1, "--overwrite", "--steps=7500")
    run("resumed on 2", 2, 1, "--resume")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--snn", default=HERE.parents[1] / "build/bin/snn", help="the program to time"
    )
    arguments = parser.parse_args()
    for measure in (brunel, microcircuit):
        with tempfile.TemporaryDirectory() as out:
            measure(arguments.snn, out)


if __name__ == "__main__":
    main()
