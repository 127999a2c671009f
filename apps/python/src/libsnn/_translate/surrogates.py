"""Recognises a surrogate gradient by its values, whoever wrote it."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from .._errors import TranslationError
from .._network import Network
from .terms import Description

Spike = Callable[[Tensor], Tensor]  # of v - threshold
KINDS = ("arctan", "fast_sigmoid", "sigmoid", "gaussian", "triangular", "exponential", "box")
WIDEST = 1e12


def slope_of(spike: Spike, margins: Tensor) -> Tensor:
    margins = margins.clone().requires_grad_()
    spikes = spike(margins)
    if not spikes.requires_grad:
        return torch.zeros_like(margins)
    return torch.autograd.grad(spikes.sum(), margins)[0].nan_to_num(0)


def half_width(spike: Spike) -> float:
    """The margin at which the slope has fallen to half, found on ever finer grids."""
    half = slope_of(spike, torch.zeros(1, dtype=torch.float64)) / 2
    grid = torch.logspace(-12, 12, 257, dtype=torch.float64)
    for _ in range(7):
        fallen = (slope_of(spike, grid) < half).nonzero()
        if len(fallen) == 0:
            break
        k = max(int(fallen[0]), 1)
        grid = torch.linspace(float(grid[k - 1]), float(grid[k]), 257, dtype=torch.float64)
    return float(grid[-1])


@functools.cache
def ours(kind: str) -> tuple[Spike, float]:
    """The library's surrogate with a width and height of 1, and its half width."""
    options = {"decay": 0, "threshold": 0, "surrogate": kind, "surrogate_width": 1}
    cells = Network({"type": "LIF", **options}).double()
    cells.auto_reset = True

    def spike(margins: Tensor) -> Tensor:
        return cells.forward(margins.view(1, 1, -1))

    return spike, half_width(spike)


@torch.enable_grad()
def firing_options(spike: Spike) -> Description:
    """The options of a neuron that fires as `spike` does, with the same slope."""
    around = torch.tensor([-0.3, -1e-6, 0, 1e-6, 0.3], dtype=torch.float64)
    *below, at, just_above, above = spike(around).tolist()
    if below != [0, 0] or at not in (0, 1) or (just_above, above) != (1, 1):
        raise TranslationError("has a spike function that is no step from 0 to 1; give it one")
    options: Description = {"inclusive": True} if at else {}
    near = slope_of(spike, around)
    if not near.any():
        return options | {"surrogate": "box", "surrogate_width": 1e-30, "surrogate_height": 1e-30}
    half, height = half_width(spike), float(near[2])
    margins = half * torch.linspace(-9.01, 9, 200, dtype=torch.float64)
    theirs = slope_of(spike, margins)
    for kind in KINDS:
        unit, unit_half = ours(kind)
        width = half / unit_half
        error = (height * slope_of(unit, margins / width) - theirs).abs().max()
        if half >= WIDEST:  # straight through
            kind, error = "box", (theirs - height).abs().max()
        if error < 1e-6 * height:
            width, height = (float(f"{number:.12g}") for number in (width, height))
            shape = {"surrogate": kind, "surrogate_width": width, "surrogate_height": height}
            return options | shape
    name = getattr(spike, "__qualname__", type(spike).__name__).partition(".")[0]
    raise TranslationError(
        f"has the surrogate gradient {name}, whose slope has a shape that the library lacks; give "
        "it an arctan, a sigmoid or a fast sigmoid, which leaves its spikes as they are"
    )
