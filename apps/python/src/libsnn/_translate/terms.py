"""What a model's forward has computed, unrolled: one term for each value in each step."""

import json
from dataclasses import dataclass, field
from typing import Any

from .._errors import TranslationError

Shape = tuple[int, ...]
Description = dict[str, Any]


class WrongAxes(TranslationError):
    """The model has mixed up steps and samples, so it was probably given the wrong layout."""


@dataclass(frozen=True)
class Input:
    """The model's input."""


@dataclass(frozen=True)
class Sum:
    """The sum of its inputs."""


@dataclass(frozen=True)
class Stage:
    """A module of the library that the model spells as tensor operations."""

    options: str  # as JSON
    name: str
    weighted: bool = False  # whether `name` is the path of its weights in the model

    @property
    def description(self) -> Description:
        return dict(json.loads(self.options))


@dataclass(frozen=True)
class Cell:
    """The spikes of the neurons at a path of the model, or else their membrane potential."""

    path: str
    spikes: bool


@dataclass(frozen=True)
class Problem:
    """A value with no translation. It matters only if an output depends on it."""

    message: str


Operation = Input | Sum | Stage | Cell | Problem


@dataclass(eq=False)
class Term:
    """A value `[B, *shape]`. Inputs and neurons have a `step`, unless an input is static."""

    operation: Operation
    shape: Shape
    inputs: tuple["Term", ...] = field(default=(), repr=False)
    step: int | None = None


@dataclass
class Traced:
    """What a tensor holds: a term for each step, under the leading axes that `layout` names.

    "B" is one step. "TB" and "BT" have an axis for time, and "(TB)" and "(BT)" have both in one.
    """

    layout: str
    steps: list[Term]

    @property
    def shape(self) -> Shape:
        return self.steps[0].shape

    @property
    def leading(self) -> int:
        return 2 if self.layout in ("TB", "BT") else 1

    @property
    def time_axis(self) -> int | None:
        return self.layout.index("T") if self.leading == 2 else None

    def through(self, operation: Operation, shape: Shape | None = None) -> "Traced":
        after = self.shape if shape is None else shape
        return Traced(self.layout, [Term(operation, after, (term,)) for term in self.steps])


def place(path: str, module: object) -> str:
    """A module, for messages."""
    return f"{repr(path) if path else 'the model'} ({type(module).__name__})"


def member_name(path: str) -> str:
    """A model that is one layer has no path of its own."""
    return path or "layer"
