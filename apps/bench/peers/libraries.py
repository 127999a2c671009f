"""mlp, events and conv in SpikingJelly and snnTorch."""

from collections.abc import Callable

import torch
from data import mnist, nmnist
from timing import Result, timed
from torch import Tensor, nn

# A network, its forward pass over all steps, and its reset.
Peer = tuple[nn.Module, Callable[[Tensor], Tensor], Callable[[], None]]


def stages(workload: str) -> list[list[nn.Module]]:
    if workload == "conv":
        return [
            [nn.Conv2d(2, 16, 5), nn.MaxPool2d(2)],
            [nn.Conv2d(16, 32, 5), nn.MaxPool2d(2)],
            [nn.Flatten(), nn.Linear(800, 10)],
        ]
    return [
        [nn.Flatten(), nn.Linear(784 if workload == "mlp" else 2312, 512)],
        [nn.Linear(512, 10)],
    ]


def spikingjelly_net(workload: str) -> Peer:
    from spikingjelly.activation_based import functional, layer, neuron, surrogate

    parts = []
    for stage in stages(workload):
        parts += [
            layer.SeqToANNContainer(*stage),
            neuron.LIFNode(
                tau=10.0,
                decay_input=False,
                detach_reset=True,
                surrogate_function=surrogate.ATan(),
                step_mode="m",
            ),
        ]
    net = nn.Sequential(*parts)
    return net, net, lambda: functional.reset_net(net)


def spikingjelly_compiled_net(workload: str) -> Peer:
    net, _, reset = spikingjelly_net(workload)
    return net, torch.compile(net), reset


def snntorch_net(workload: str) -> Peer:
    import snntorch

    parts = []
    for stage in stages(workload):
        parts += [*stage, snntorch.Leaky(0.9, reset_mechanism="zero", init_hidden=True)]
    net = nn.Sequential(*parts)

    def reset() -> None:
        for part in net:
            if isinstance(part, snntorch.Leaky):
                part.reset_mem()

    return net, lambda x: torch.stack([net(frame) for frame in x]), reset


def train(workload: str, build: Callable[[str], Peer]) -> Result:
    batch = {"mlp": 128, "events": 64, "conv": 32}[workload]
    net, forward, reset = build(workload)
    optimizer = torch.optim.Adam(net.parameters(), 1e-3, fused=True)
    inputs, labels = mnist(4 * batch) if workload == "mlp" else nmnist(4 * batch)

    def work() -> None:
        for i in range(0, len(labels), batch):
            if workload == "mlp":
                x = (torch.rand(25, batch, 784) < inputs[i : i + batch]).float()
            else:
                x = inputs[:, i : i + batch].contiguous()
            reset()
            loss = nn.functional.cross_entropy(forward(x).sum(0), labels[i : i + batch])
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()

    return timed("samples_per_s", len(labels), work)
