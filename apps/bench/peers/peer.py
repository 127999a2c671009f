"""Times one peer on one workload, and prints a line of JSON. Without a peer, lists them."""

import argparse
import json
import warnings
from collections.abc import Callable
from functools import partial

import in_nest
import libraries
import plain_torch
import simulators
import streaming
import torch
from timing import Result


def train_jax(workload: str) -> Result:
    import in_jax  # JAX starts threads, which no other peer should have beside it

    return in_jax.train_jax(workload)


def peers_of(workload: str) -> dict[str, Callable[[], Result]]:
    peers: dict[str, Callable[[], Result]] = {}
    if workload in ("mlp", "events", "conv"):
        for name, build in (
            ("spikingjelly", libraries.spikingjelly_net),
            ("spikingjelly-compiled", libraries.spikingjelly_compiled_net),
            ("snntorch", libraries.snntorch_net),
        ):
            peers[name] = partial(libraries.train, workload, build)
    for name, compiled in (("pytorch", False), ("pytorch-compiled", True)):
        if workload in ("recurrent", "speech", "deep", "backbone"):
            peers[name] = partial(plain_torch.train_pytorch, workload, compiled)
        if workload in ("stream", "rstdp"):
            peers[name] = partial(streaming.stream, workload == "rstdp", compiled)
    if workload in ("mlp", "events", "recurrent", "speech"):
        peers["jax"] = partial(train_jax, workload)
    if workload == "stream":
        peers["onnxruntime"] = streaming.stream_onnx
    if workload == "stdp":
        peers["bindsnet"] = partial(simulators.bindsnet_stdp, 1)
        peers["brian2"] = simulators.brian_stdp
    if workload == "cuba":
        peers["brian2"] = simulators.brian_cuba
    if workload == "brunel":
        peers["brian2"] = simulators.brian_brunel
    if workload in ("cuba", "brunel", "microcircuit"):
        peers["nest"] = lambda: in_nest.simulate(workload, torch.get_num_threads())
    return peers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workload")
    parser.add_argument("peer", nargs="?")
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()
    peers = peers_of(arguments.workload)
    if not peers:
        parser.error(f"there is no workload '{arguments.workload}'")
    if arguments.peer is None:
        print(*peers)
        return
    if arguments.peer not in peers:
        parser.error(f"the peers of {arguments.workload} are {', '.join(peers)}")
    warnings.filterwarnings("ignore")
    torch.set_num_threads(arguments.threads)
    torch.manual_seed(0)
    print(json.dumps({"peer": arguments.peer, **peers[arguments.peer]()}))


if __name__ == "__main__":
    main()
