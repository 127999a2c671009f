"""Times torch.save (plus fsync) and torch.load on the 2 GiB that bench_memory_and_files saves."""

import os
import sys
import time

import torch


def main(path: str) -> None:
    net = torch.nn.Sequential(*(torch.nn.Linear(4096, 4096) for _ in range(32)))
    start = time.perf_counter()
    with open(path, "wb") as file:
        torch.save(net.state_dict(), file)
        file.flush()
        os.fsync(file.fileno())
    saved = time.perf_counter()
    weights = torch.load(path)
    loaded = time.perf_counter()
    net.load_state_dict(weights)
    copied = time.perf_counter()
    print(f"save {saved - start:.2f} s, load {loaded - saved:.2f} s")
    print(f"load_state_dict {copied - loaded:.2f} s more")


if __name__ == "__main__":
    main(sys.argv[1])
