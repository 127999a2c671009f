"""Prints the MiB that training adds to SpikingJelly's process: peer_memory.py PEERS WORKLOAD."""

import importlib
import re
import sys
from collections.abc import Callable
from pathlib import Path


def resident_mib(key: str) -> float:
    return int(re.findall(key + r":\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(work: Callable[[], None]) -> float:
    Path("/proc/self/clear_refs").write_text("5")
    start = resident_mib("VmRSS")
    work()
    print(resident_mib("VmHWM") - start)
    return 1


def main(folder: str, workload: str) -> None:
    sys.dont_write_bytecode = True
    sys.path.insert(0, folder)
    peers = importlib.import_module("peers")
    vars(peers)["best_seconds"] = measure
    peers.train(workload, peers.spikingjelly_net)


if __name__ == "__main__":
    main(*sys.argv[1:])
