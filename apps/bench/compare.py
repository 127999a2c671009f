#!/usr/bin/env python3
"""Times `snn bench` and the Python peers side by side, and prints the table of docs/results.md."""

import argparse
import json
import math
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

TRAINING = ["mlp", "events", "conv", "recurrent", "speech", "deep", "backbone"]
WORKLOADS = [*TRAINING, "stream", "rstdp", "stdp", "cuba", "brunel", "microcircuit"]
HERE = Path(__file__).resolve().parent


def output_of(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def results_of(*command: str | Path) -> list[dict[str, Any]]:
    lines = [line for line in output_of(*command).splitlines() if line.startswith("{")]
    print(*lines, sep="\n", file=sys.stderr)
    return [json.loads(line) for line in lines]


def chart(ratios: dict[str, float]) -> str:
    """Bars on a logarithmic axis that starts at the peers' speed."""
    height = 50 + 28 * len(ratios)
    ticks = [tick for tick in (1, 2, 5, 10, 20, 50, 100) if tick < 2.5 * max(*ratios.values(), 1)]
    scale = 440 / math.log(max(ticks[-1], *ratios.values()))
    parts = [
        (
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 600 {height}" '
            'font-family="sans-serif" font-size="14"><rect width="100%" height="100%" fill="white"/>'
        ),
        '<text x="100" y="18">Speed over the fastest peer</text>',
    ]
    for tick in ticks:
        x = 100 + scale * math.log(tick)
        parts.append(f'<path d="M{x:.0f} 26V{height - 22}" stroke="#ddd"/>')
        parts.append(f'<text x="{x:.0f}" y="{height - 6}" text-anchor="middle">{tick}</text>')
    for row, (name, ratio) in enumerate(ratios.items()):
        y, width = 30 + 28 * row, max(scale * math.log(ratio), 0)
        parts.append(f'<text x="92" y="{y + 15}" text-anchor="end">{name}</text>')
        parts.append(f'<rect x="100" y="{y}" width="{width:.0f}" height="20" fill="#2a6fb0"/>')
        parts.append(f'<text x="{106 + width:.0f}" y="{y + 15}">{ratio:.1f}</text>')
    return "\n".join([*parts, "</svg>\n"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=WORKLOADS)
    parser.add_argument("--peers", type=Path, help=argparse.SUPPRESS)  # accepted, and not needed
    parser.add_argument("--data", required=True, help="data root")
    parser.add_argument("--snn", default=HERE.parents[1] / "run", help="the program to time")
    parser.add_argument("--chart", type=Path, help="write the ratios to this SVG file")
    arguments = parser.parse_args()
    os.environ["SNN_DATA"] = arguments.data
    script = [output_of(HERE / "peers/setup").strip(), "-B", str(HERE / "peers/peer.py")]

    print("| workload | unit | snn | fastest peer | ratio | firing, % | beside, ours first |")
    print("|---" * 7 + "|")
    ratios = {}
    for name in arguments.workloads:
        command = [arguments.snn, "bench", name, "--data", arguments.data, "--threads=2", "--json"]
        [before] = results_of(*command)
        # A process for each, so that none has another's threads or memory beside it.
        peers = [results_of(*script, name, peer)[-1] for peer in output_of(*script, name).split()]
        [ours] = results_of(*command)
        key = next(key for key in ours if key.endswith("_per_s"))
        ours[key] = (before[key] + ours[key]) / 2  # the machine may have changed meanwhile
        best = max(peers, key=lambda peer: peer[key])
        ratios[name] = ours[key] / best[key]
        firing = ", ".join(f"{100 * rate:.2g}" for rate in ours["firing"].values())
        beside = ""
        for peer in peers:
            if peer["peer"] == "spikingjelly":
                beside = f"{ours['added_memory_mib']:.0f} : {peer['added_memory_mib']:.0f} MiB"
            if peer["peer"] == "nest":
                beside = f"{ours['build_s']:.2f} : {peer['build_s']:.2f} s to build"
        print(
            f"| `{name}` | {key} | {ours[key]:,.4g} | {best['peer']}: {best[key]:,.4g} "
            f"| {ratios[name]:.1f} | {firing} | {beside} |",
            flush=True,
        )
    if arguments.chart:
        arguments.chart.write_text(chart(ratios))


if __name__ == "__main__":
    main()
