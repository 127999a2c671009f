"""Torch's functions that rearrange axes. They tell steps, samples and features apart."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._errors import TranslationError
from .operations import Call, affine, handles, joined
from .terms import Problem, Sum, Term, Traced, WrongAxes

EVERYTHING = slice(None)
WITHIN_SAMPLES = "within each sample, which has no translation; use a Linear or a convolution"


def leading_sizes(layout: str, steps: int, batch: int) -> tuple[int, ...]:
    return {"TB": (steps, batch), "BT": (batch, steps)}.get(layout, (steps * batch,))


def refuse(value: Traced, axis: int) -> TranslationError:
    if axis >= value.leading:
        return TranslationError(WITHIN_SAMPLES)
    if axis == value.time_axis:
        return TranslationError("over the steps; return every step, and do that afterwards")
    return WrongAxes("across the samples of a batch")


@handles("view", "reshape", "view_as", "reshape_as", "flatten", "unflatten", "squeeze", "unsqueeze")
def reshape(call: Call, input: Tensor, *args: Any, **kwargs: Any) -> Traced:
    value, shape = call.traced(input), tuple(call.result.shape)
    order = value.layout.strip("()")
    layouts = ["TB", "B"] if len(value.steps) == 1 else [order, f"({order})"]
    for layout in layouts:
        leading = leading_sizes(layout, len(value.steps), call.batch)
        if shape[: len(leading)] == leading:
            return call.reshaped(Traced(layout, value.steps), shape[len(leading) :] or (1,))
    raise WrongAxes(f"to make {list(input.shape)} into {list(shape)}, which mixes samples")


@handles("repeat", "expand", "tile")
def repeat(call: Call, input: Tensor, *args: Any, **kwargs: Any) -> Traced:
    value, shape = call.traced(input), tuple(call.result.shape)
    if len(value.steps) == 1 and shape[1:] == (call.batch, *value.shape):
        return Traced("TB", value.steps * shape[0])
    raise TranslationError("other than to hold a value for all steps; leave that out")


@handles("transpose", "swapaxes")
def transpose(call: Call, input: Tensor, dim0: int, dim1: int) -> Traced:
    order = list(range(input.dim()))
    order[dim0], order[dim1] = order[dim1], order[dim0]
    return permute(call, input, order)


@handles("permute")
def permute(call: Call, input: Tensor, *order: Any, dims: Any = None) -> Traced:
    axes = [axis % input.dim() for axis in dims or (order[0] if len(order) == 1 else order)]
    value = call.traced(input)
    if axes == sorted(axes):
        return value
    if value.leading == 2 and axes == [1, 0, *range(2, input.dim())]:
        return Traced(value.layout[::-1], value.steps)
    raise refuse(value, next(k for k, axis in enumerate(axes) if axis != k))


def chosen_steps(value: Traced, index: Any, rank: int) -> int | slice:
    """The part of an index that is for the axis of time. It must leave the others whole."""
    indices = list(index) if isinstance(index, tuple) else [index]
    for k, one in enumerate(indices):
        if one is Ellipsis:
            indices[k : k + 1] = [EVERYTHING] * (rank + 1 - len(indices))
    steps: int | slice = EVERYTHING
    for axis, one in enumerate(indices):
        if axis == value.time_axis and isinstance(one, int | slice):
            steps = one
        elif not isinstance(one, slice) or one != EVERYTHING:
            raise refuse(value, axis)
    return steps


@handles("getitem")
def getitem(call: Call, input: Tensor, index: Any) -> Traced:
    if call.result.numel() == input.numel() and call.result.dim() > input.dim():
        return reshape(call, input)
    value = call.traced(input)
    chosen = value.steps[chosen_steps(value, index, input.dim())]
    return Traced("B", [chosen]) if isinstance(chosen, Term) else Traced(value.layout, chosen)


@handles("setitem")
def setitem(call: Call, target: Tensor, index: Any, source: Any) -> Traced:
    """Fills one step of a tensor that was made for all."""
    step = call.value_of(source)
    if step is None or step.layout != "B" or target.dim() != source.dim() + 1:
        raise TranslationError("other than to store one step; leave that out")
    layout = "BT" if isinstance(index, tuple) and index[0] == EVERYTHING else "TB"
    unset = Term(Problem("the model leaves steps of its result unset; set them all"), step.shape)
    whole = call.value_of(target) or Traced(layout, [unset] * target.shape[layout.index("T")])
    steps, chosen = list(whole.steps), chosen_steps(whole, index, target.dim())
    if not isinstance(chosen, int):
        raise TranslationError("other than to store one step; leave that out")
    steps[chosen] = step.steps[0]
    return Traced(whole.layout, steps)


@handles("select")
def select(call: Call, input: Tensor, dim: int, index: int) -> Traced:
    return getitem(call, input, (EVERYTHING,) * (dim % input.dim()) + (index,))


@handles("unbind")
def unbind(call: Call, input: Tensor, dim: int = 0) -> list[Traced]:
    value = call.traced(input)
    if dim % input.dim() != value.time_axis:
        raise refuse(value, dim % input.dim())
    return [Traced("B", [term]) for term in value.steps]


def parts_of(call: Call, tensors: Sequence[Tensor]) -> list[Traced]:
    """A constant among them is what a recurrent value starts as, or else it has no translation."""
    like = next(value for tensor in tensors if (value := call.value_of(tensor)))
    problem = Problem(f"{call.path or 'the model'} joins a constant to its values; leave that out")
    return [
        call.value_of(tensor) or like.through(problem, tuple(tensor.shape[like.leading :]))
        for tensor in tensors
    ]


@handles("stack")
def stack(call: Call, tensors: Sequence[Tensor], dim: int = 0) -> Traced:
    parts, axis = parts_of(call, tensors), dim % call.result.dim()
    if axis > 1 or any(part.layout != "B" for part in parts):
        raise TranslationError("other than to stack steps first or second; use dim=0")
    return Traced("BT" if axis else "TB", [part.steps[0] for part in parts])


@handles("cat", "concat", "concatenate")
def cat(call: Call, tensors: Sequence[Tensor], dim: int = 0) -> Traced:
    parts, axis = parts_of(call, tensors), dim % call.result.dim()
    first = parts[0]
    if axis == first.time_axis:
        return Traced(first.layout, [term for part in parts for term in part.steps])
    if axis != first.leading:
        raise refuse(first, axis)
    join = call.stage("Join", by="concat", inputs=len(parts))
    return joined(join, parts, tuple(call.result.shape[axis:]))


@handles("sum")
def total(call: Call, input: Tensor, dim: Any = None, keepdim: bool = False) -> Traced:
    return reduced(call, input, dim, keepdim, mean=False)


@handles("mean")
def mean(call: Call, input: Tensor, dim: Any = None, keepdim: bool = False) -> Traced:
    return reduced(call, input, dim, keepdim, mean=True)


def reduced(call: Call, input: Tensor, dim: Any, keepdim: bool, mean: bool) -> Traced:
    """Over the steps, or over the places of an image."""
    value = call.traced(input)
    given = range(input.dim()) if dim is None else [dim] if isinstance(dim, int) else dim
    axes = sorted(axis % input.dim() for axis in given)
    if axes == [value.time_axis] and not keepdim:
        summed = Traced("B", [Term(Sum(), value.shape, tuple(value.steps))])
        return affine(call, summed, 1 / len(value.steps) if mean else 1)
    if len(value.shape) != 3 or axes != [value.leading + 1, value.leading + 2]:
        raise refuse(value, axes[0])
    means = value.through(call.stage("AdaptiveAvgPool2d", output_size=1), (value.shape[0], 1, 1))
    means = call.reshaped(means, tuple(call.result.shape[value.leading :]))
    return affine(call, means, 1 if mean else math.prod(value.shape[1:]))
