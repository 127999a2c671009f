#!/usr/bin/env python3
"""Times `snn bench` and the Python peers side by side, and prints the table of docs/performance.md."""

import argparse
import json
import subprocess
from pathlib import Path
from typing import Any

WORKLOADS = ["mlp", "events", "conv", "stream", "rstdp", "stdp", "cuba"]
ROOT = Path(__file__).resolve().parents[2]


def json_lines(command: list[str]) -> list[dict[str, Any]]:
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return [json.loads(line) for line in output.splitlines() if line.startswith("{")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=WORKLOADS)
    parser.add_argument("--peers", required=True, type=Path, help="folder with setup and peers.py")
    parser.add_argument("--data", required=True, help="data root")
    parser.add_argument("--snn", default=str(ROOT / "run"), help="the program to time")
    arguments = parser.parse_args()
    setup = ["bash", str(arguments.peers / "setup")]
    python = subprocess.run(setup, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()

    print("| workload | unit | snn | fastest peer | ratio | firing, % |\n|---|---|---|---|---|---|")
    for name in arguments.workloads:
        peers = json_lines([python, str(arguments.peers / "peers.py"), name])
        options = ["--data", arguments.data, "--threads", "2", "--json"]
        [ours] = json_lines([arguments.snn, "bench", name, *options])
        key = next(key for key in ours if key.endswith("_per_s"))
        best = max(peers, key=lambda peer: peer[key])
        firing = ", ".join(f"{100 * rate:.2g}" for rate in ours["firing"].values())
        print(
            f"| `{name}` | {key} | {ours[key]:,.5g} | {best['peer']}: {best[key]:,.4g} "
            f"| {ours[key] / best[key]:.1f} | {firing} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
