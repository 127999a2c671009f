"""Runs a copy of the user's model, in whichever way it takes its steps."""

import contextlib
import copy
import inspect
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import TranslationError
from .neurons import class_name

STEPS = 11  # where the model leaves their number open; a model's own is seldom this


@dataclass(frozen=True)
class Feed:
    """How a model is given its input.

    `layout` is "step" for one call a step, "static" for one input that the model holds, and "TB"
    or "BT" for a whole sequence.
    """

    layout: str
    batch: int
    steps: int = STEPS

    def __str__(self) -> str:
        return {
            "step": "one step [B, ...] at a time",
            "static": "one input [B, ...] for all steps",
            "TB": "a sequence [T, B, ...]",
            "BT": "a sequence [B, T, ...]",
        }[self.layout]

    def calls(self, sequence: Tensor) -> list[Tensor]:
        """The model's input at each of its calls, for a sequence `[T, B, ...]`."""
        if self.layout in ("step", "static"):
            return [step.clone() for step in (sequence if self.layout == "step" else sequence[:1])]
        return [
            (sequence if self.layout == "TB" else sequence.transpose(0, 1)).contiguous().clone()
        ]


def likely_lengths(model: nn.Module) -> list[int]:
    """Lengths of a sequence to try: those that the model names, and then ever longer ones."""
    named = [
        value
        for module in model.modules()
        for name, value in vars(module).items()
        if type(value) is int and 1 < value <= 4096 and re.search("^T$|[sS]tep|[tT]ime", name)
    ]
    return list(dict.fromkeys([STEPS + 1 if STEPS in named else STEPS, *named, 128, 1024]))


def returned_tensors(result: Any, feed: Feed) -> list[Any]:
    """What a forward has returned, in order. A list of steps counts as their stack."""
    if isinstance(result, Mapping):
        result = tuple(result.values())
    if not isinstance(result, tuple | list):
        return [result]
    alike = len({value.shape if isinstance(value, Tensor) else id(value) for value in result}) == 1
    if isinstance(result, list) and feed.layout != "step" and len(result) > 2 and alike:
        return [torch.stack(result)]
    return [tensor for value in result for tensor in returned_tensors(value, feed)]


def fresh_copy(model: nn.Module) -> nn.Module:
    """A copy on the CPU, reset. State that is part of a graph cannot be copied, so it is detached."""
    memo: dict[int, Any] = {}
    for module in model.modules():
        for held in vars(module).values():
            values = held.values() if isinstance(held, dict) else held
            for value in values if isinstance(held, dict | list | tuple) else [held]:
                if isinstance(value, Tensor) and not value.is_leaf:
                    memo[id(value)] = value.detach().clone()
    try:
        twin = copy.deepcopy(model, memo).cpu()
    except Exception as error:
        raise TranslationError(
            f"the model cannot be copied ({error}); remove what copy.deepcopy refuses"
        ) from error
    with own_neurons(twin):
        reset(twin)
    return twin


def reset(model: nn.Module) -> None:
    """Calls what the two libraries, and users by their example, reset a module's state with."""
    for module in model.modules():
        for name in ("reset", "reset_mem", "reset_state", "reset_states"):
            method = getattr(module, name, None)
            if inspect.ismethod(method) and not inspect.signature(method).parameters:
                method()


@contextlib.contextmanager
def own_neurons(model: nn.Module) -> Iterator[None]:
    """snnTorch's `utils.reset` acts on a global list of neurons, which must be the copy's."""
    neurons = [
        (cls, module)
        for module in model.modules()
        for cls in type(module).__mro__
        if class_name(cls) == "snntorch.SpikingNeuron"
    ]
    instances: list[nn.Module] = vars(neurons[0][0])["instances"] if neurons else []
    others, instances[:] = list(instances), [module for _, module in neurons]
    try:
        yield
    finally:
        instances[:] = others
