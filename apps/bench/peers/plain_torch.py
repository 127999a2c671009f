"""recurrent, speech, deep and backbone, written out in PyTorch."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from data import four_batches
from timing import Result, timed
from torch import Tensor, nn

State = tuple[Tensor, ...]
Jit = Callable[[Any], Any]


class Spike(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, margin: Tensor) -> Tensor:
        ctx.save_for_backward(margin)
        return (margin > 0).float()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient / (1 + (torch.pi * ctx.saved_tensors[0]) ** 2)


def scan(cell: Callable[[State, Tensor], State], state: State, drive: Tensor) -> Tensor:
    """The spikes of all steps; they are the first entry of the state."""
    spikes = []
    for current in drive.unbind(0):
        state = cell(state, current)
        spikes.append(state[0])
    return torch.stack(spikes)


class Recurrent(nn.Module):
    def __init__(self, jit: Jit) -> None:
        super().__init__()
        self.feed, self.loop, self.head = (
            nn.Linear(2312, 256),
            nn.Linear(256, 256, bias=False),
            nn.Linear(256, 10),
        )
        self.step = jit(self.cell)

    def cell(self, state: State, current: Tensor) -> State:
        v = 0.9 * state[1] + current + self.loop(state[0])
        s = Spike.apply(v - 1)
        return s, v * (1 - s.detach())

    def forward(self, x: Tensor) -> Tensor:
        drive = self.feed(x.flatten(2))
        return self.head(scan(self.step, (torch.zeros_like(drive[0]),) * 2, drive))


class Adaptive(nn.Module):
    """A norm over time and batch, then recurrent adLIF neurons that learn four constants each."""

    def __init__(self, inputs: int, jit: Jit) -> None:
        super().__init__()
        self.feed, self.norm, self.loop = (
            nn.Linear(inputs, 128, bias=False),
            nn.BatchNorm1d(128),
            nn.Linear(128, 128, bias=False),
        )
        nn.init.orthogonal_(self.loop.weight)
        self.constants = nn.Parameter(torch.rand(4, 128))
        self.step = jit(self.cell)

    def cell(
        self, alpha: Tensor, beta: Tensor, a: Tensor, b: Tensor, state: State, current: Tensor
    ) -> State:
        s, v, w = state
        v = torch.lerp(current + self.loop(s) - w, v, alpha)
        s = Spike.apply(v - 1)
        v = v * (1 - s.detach())
        return s, v, torch.lerp(a * v + b * s, w, beta)

    def forward(self, x: Tensor) -> Tensor:
        drive, p = (
            4 * self.norm(self.feed(x).flatten(0, 1)).unflatten(0, x.shape[:2]),
            self.constants,
        )
        cell = partial(
            self.step,
            (-1 / (2 + 8 * p[0])).exp(),
            (-1 / (10 + 50 * p[1])).exp(),
            5 * p[2],
            10 * p[3],
        )
        return scan(cell, (torch.zeros_like(drive[0]),) * 3, drive)


class Deep(nn.Module):
    """Convolutions with norms over time. The first sees a still image, and is computed once."""

    def __init__(self, jit: Jit) -> None:
        super().__init__()
        conv = lambda i, o: [nn.Conv2d(i, o, 3, padding=1, bias=False), nn.BatchNorm2d(o)]
        self.stages = nn.ModuleList(
            nn.Sequential(*stage)
            for stage in (
                conv(3, 64),
                conv(64, 64),
                [nn.MaxPool2d(2), *conv(64, 128)],
                conv(128, 128),
                [nn.MaxPool2d(2), nn.Flatten(), nn.Linear(8192, 10)],
            )
        )
        self.whole = jit(self.layers)

    @staticmethod
    def cell(state: State, current: Tensor) -> State:
        v = 0.5 * state[1] + current
        s = Spike.apply(v - 1)
        return s, v * (1 - s.detach())

    def forward(self, x: Tensor) -> Tensor:
        return self.whole(x)

    def layers(self, x: Tensor) -> Tensor:
        x = self.stages[0](x).expand(4, -1, -1, -1, -1)
        for stage in self.stages[1:]:
            x = stage(scan(self.cell, (0, 0), x).flatten(0, 1)).unflatten(0, (4, -1))
        return x


class Backbone(nn.Module):
    """The shipped nmnist_backbone, whose norms are on the membrane, by each step's statistics."""

    def __init__(self, jit: Jit) -> None:
        super().__init__()
        self.norm = nn.BatchNorm2d(2)
        self.links = nn.ModuleList(
            [
                nn.Conv2d(2, 16, 3, 2, 1),
                nn.Conv2d(16, 32, 3, 2, 1),
                nn.Conv2d(32, 64, 3, 2, 1),
                nn.Linear(1600, 256),
                nn.Linear(256, 10),
            ]
        )
        self.norms = nn.ModuleList(
            [*map(nn.BatchNorm2d, (16, 32, 64)), *map(nn.BatchNorm1d, (256, 10))]
        )
        self.step = jit(self.cell)

    @staticmethod
    def cell(norm: nn.Module, state: State, current: Tensor) -> State:
        u = norm(state[1] + current)
        s = Spike.apply(u - 0.5)
        return s, 0.3 * u * (1 - s)

    def forward(self, x: Tensor) -> Tensor:
        x = torch.stack([self.norm(frame) for frame in x])
        for link, norm in zip(self.links, self.norms):
            drive = (
                link(x.flatten(2))
                if isinstance(link, nn.Linear)
                else link(x.flatten(0, 1)).unflatten(0, x.shape[:2])
            )
            x = scan(partial(self.step, norm), (torch.zeros_like(drive[0]),) * 2, drive)
        return x


def train_pytorch(workload: str, compiled: bool) -> Result:
    torch._dynamo.config.recompile_limit = 64
    jit: Jit = partial(torch.compile, dynamic=False) if compiled else lambda f: f
    net: nn.Module = {
        "recurrent": Recurrent,
        "deep": Deep,
        "backbone": Backbone,
        "speech": lambda jit: nn.Sequential(
            Adaptive(40, jit), Adaptive(128, jit), nn.Linear(128, 10)
        ),
    }[workload](jit)
    optimizer, batches = (
        torch.optim.Adam(net.parameters(), 1e-3, fused=True),
        four_batches(workload),
    )

    def work() -> None:
        for x, labels in batches:
            optimizer.zero_grad()
            nn.functional.cross_entropy(net(x).mean(0), labels).backward()
            optimizer.step()

    return timed("samples_per_s", 4 * len(batches[0][1]), work, 3)
