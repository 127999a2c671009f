"""The library's Adam, as a torch optimiser."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import _core
from ._errors import OptionError
from ._network import as_json

MOMENTS = ("exp_avg", "exp_avg_sq", "max_exp_avg_sq")


class Adam(torch.optim.Adam):
    """`torch.optim.Adam` with its options and its state, for any parameters, but faster.

    A connection keeps its weights by source, so they are not contiguous, and torch's own fused
    kernel would copy them in every step.
    """

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = torch.enable_grad()(closure)() if closure else None
        for group in self.param_groups:
            if group["maximize"]:
                raise OptionError("libsnn.Adam only minimises; negate the loss")
            native = native_adam(
                "AdamW" if group["decoupled_weight_decay"] else "Adam",
                tuple(map(float, group["betas"])),
                group["eps"],
                group["weight_decay"],
                group["amsgrad"],
                threading.get_ident(),
            )
            parameters = [p for p in group["params"] if p.grad is not None]
            moments = MOMENTS if group["amsgrad"] else MOMENTS[:2]
            states = [self._state_of(parameter, moments) for parameter in parameters]
            native.update(float(group["lr"]), parameters, states)
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        if not set_to_none:
            return super().zero_grad(set_to_none)
        for group in self.param_groups:  # without torch's wrappers, which take 1% of a short step
            for parameter in group["params"]:
                parameter.grad = None

    def _state_of(self, parameter: Tensor, moments: tuple[str, ...]) -> list[Tensor]:
        state = self.state[parameter]
        if not state:
            state.update(step=torch.zeros(()), **{n: torch.zeros_like(parameter) for n in moments})
        return [state[name] for name in ("step", *moments)]


@functools.lru_cache(64)
def native_adam(
    type: str, betas: tuple[float, ...], eps: float, weight_decay: float, amsgrad: bool, thread: int
) -> _core.Optimizer:
    """It holds only options and the learning rate, so it serves all the optimisers of a thread."""
    options = {"betas": betas, "eps": eps, "weight_decay": weight_decay, "amsgrad": amsgrad}
    return _core.Optimizer(as_json({"type": type, **options}))
