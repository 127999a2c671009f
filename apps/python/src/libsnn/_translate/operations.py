"""Torch's functions that act on each step by itself, as modules of the library.

Each takes the call's context and then torch's own arguments, and says what the result holds.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor, nn

from .._errors import TranslationError
from .neurons import population
from .terms import (
    Operation,
    Problem,
    Shape,
    Stage,
    Sum,
    Term,
    Traced,
    WrongAxes,
    member_name,
    place,
)


@dataclass
class Call:
    """One call of a torch function, from the module at `path`."""

    result: Any
    path: str
    module: nn.Module
    batch: int
    value_of: Callable[[Any], Traced | None]
    name_of: Callable[[Any], str | None]  # of a parameter or buffer of the model

    def traced(self, tensor: Any) -> Traced:
        if value := self.value_of(tensor):
            return value
        raise TranslationError("with a weight that depends on the input; use a parameter")

    def stage(self, type: str, **options: Any) -> Stage:
        """A stage without weights, named after the module, or after its type inside that."""
        alone = self.path and not any(self.module.children())
        name = self.path if alone else f"{self.path}.{type.lower()}".lstrip(".")
        return Stage(json.dumps({"type": type, **options}), name)

    def weighted(self, type: str, tensors: dict[str, Tensor | None], **options: Any) -> Stage:
        """A stage that is named after the module whose `tensors` it takes."""
        given = {role: self.name_of(t) for role, t in tensors.items() if t is not None}
        owners = {(name or "").rpartition(".")[0] for name in given.values()}
        if len(owners) > 1 or any(not (n or "").endswith(role) for role, n in given.items()):
            raise TranslationError(
                "with tensors other than the weight and bias of one layer; use a torch.nn layer, "
                "and make any pruning or parametrization permanent first"
            )
        return Stage(json.dumps({"type": type, **options}), member_name(owners.pop()), True)

    def samples(self, input: Tensor, rank: int) -> Traced:
        """For a function that reads a batch of samples with so many axes."""
        value = self.traced(input)
        if value.leading != 1 or len(value.shape) != rank:
            raise WrongAxes(f"on a tensor {list(input.shape)} that is no batch of its samples")
        return value

    def after(self, input: Tensor, operation: Operation, rank: int | None = None) -> Traced:
        value = self.traced(input) if rank is None else self.samples(input, rank)
        return value.through(operation, tuple(self.result.shape[value.leading :]))

    def reshaped(self, value: Traced, shape: Shape) -> Traced:
        if shape == value.shape:
            return value
        flat = len(shape) == 1
        stage = self.stage("Flatten") if flat else self.stage("Unflatten", shape=shape)
        return value.through(stage, shape)


Handler = Callable[..., Traced | list[Traced]]
H = TypeVar("H", bound=Handler)
HANDLERS: dict[str, Handler] = {}


def handles(*names: str) -> Callable[[H], H]:
    def register(handler: H) -> H:
        HANDLERS.update(dict.fromkeys(names, handler))
        return handler

    return register


def only_defaults(**changed: object) -> None:
    for name, is_changed in changed.items():
        if is_changed:
            raise TranslationError(f"with {name}, which has no translation; leave that out")


def sizes(value: int | Sequence[int], count: int) -> list[int]:
    return [value] * count if isinstance(value, int) else list(value) * (count // len(value))


@handles("linear")
def linear(call: Call, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Traced:
    if len(call.traced(input).shape) != 1:
        raise TranslationError(
            f"on samples of shape {list(call.traced(input).shape)}; flatten them first, and "
            "give from_torch one step [B, ...] as its example"
        )
    outputs, inputs = weight.shape
    options = {"in_features": inputs, "out_features": outputs, "bias": bias is not None}
    return call.after(input, call.weighted("Linear", {"weight": weight, "bias": bias}, **options))


@handles("conv1d", "conv2d")
def convolution(
    call: Call,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Traced:
    outputs, inputs, *kernel = weight.shape
    rank = len(kernel)
    if isinstance(padding, str):
        reach = [d * (k - 1) for d, k in zip(sizes(dilation, rank), kernel, strict=True)]
        only_defaults(uneven_padding=padding == "same" and any(r % 2 for r in reach))
        padding = [r // 2 if padding == "same" else 0 for r in reach]
    shape = {"kernel_size": kernel, "stride": stride, "padding": padding, "dilation": dilation}
    stage = call.weighted(
        f"Conv{rank}d",
        {"weight": weight, "bias": bias},
        in_channels=inputs * groups,
        out_channels=outputs,
        groups=groups,
        bias=bias is not None,
        **{key: sizes(v, rank) if rank == 2 else sizes(v, 1)[0] for key, v in shape.items()},
    )
    return call.after(input, stage, rank + 1)


@handles("batch_norm")
def batch_norm(
    call: Call,
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Traced:
    if running_mean is None:
        raise TranslationError("without running statistics; set track_running_stats=True")
    value = call.traced(input)
    stage = call.weighted(
        "BatchNorm",
        {"running_mean": running_mean, "weight": weight, "bias": bias},
        num_features=len(running_mean),
        eps=eps,
        # Torch averages all updates for None, and we for 0.
        momentum=0 if getattr(call.module, "momentum", 0) is None else max(momentum, 1e-30),
        over_time=len(value.steps) > 1,
    )
    return call.after(input, stage, len(value.shape))


@handles("layer_norm")
def layer_norm(
    call: Call,
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
) -> Traced:
    options: dict[str, Any] = {"shape": list(normalized_shape), "eps": eps}
    if weight is None:
        return call.after(input, call.stage("LayerNorm", affine=False, **options))
    tensors = {"weight": weight, "bias": bias}
    return call.after(input, call.weighted("LayerNorm", tensors, **options))


def pooled(call: Call, input: Tensor, type: str, **window: Any) -> Traced:
    """A pooling along one axis is that of an image one row high."""
    if len(call.traced(input).shape) == 3:
        options = {key: sizes(size, 2) for key, size in window.items()}
        return call.after(input, call.stage(type, **options), 3)
    value = call.samples(input, 2)
    options = {key: [int(key != "padding"), *sizes(size, 1)] for key, size in window.items()}
    channels, length = call.result.shape[1:]
    rows = call.reshaped(value, (channels, 1, value.shape[1]))
    rows = rows.through(call.stage(type, **options), (channels, 1, length))
    return call.reshaped(rows, (channels, length))


@handles("max_pool1d", "max_pool2d")
def max_pool(
    call: Call,
    input: Tensor,
    kernel_size: Any,
    stride: Any = None,
    padding: Any = 0,
    dilation: Any = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> Traced:
    only_defaults(dilation=max(sizes(dilation, 2)) > 1, ceil_mode=ceil_mode)
    window = {"kernel_size": kernel_size, "stride": stride or kernel_size, "padding": padding}
    return pooled(call, input, "MaxPool2d", **window)


@handles("avg_pool1d", "avg_pool2d")
def avg_pool(
    call: Call,
    input: Tensor,
    kernel_size: Any,
    stride: Any = None,
    padding: Any = 0,
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor_override: int | None = None,
) -> Traced:
    only_defaults(
        ceil_mode=ceil_mode,
        count_include_pad=not count_include_pad and any(sizes(padding, 2)),
        divisor_override=divisor_override not in (None, 1),
    )
    window = {"kernel_size": kernel_size, "stride": stride or kernel_size, "padding": padding}
    return pooled(call, input, "SumPool2d" if divisor_override else "AvgPool2d", **window)


@handles("adaptive_avg_pool1d", "adaptive_avg_pool2d")
def adaptive_avg_pool(call: Call, input: Tensor, output_size: Any) -> Traced:
    size = call.result.shape[2:]
    return pooled(call, input, "AdaptiveAvgPool2d", output_size=size)


@handles("adaptive_max_pool1d", "adaptive_max_pool2d")
def adaptive_max_pool(
    call: Call, input: Tensor, output_size: Any, return_indices: bool = False
) -> Traced:
    return pooled(call, input, "AdaptiveMaxPool2d", output_size=call.result.shape[2:])


@handles("dropout")
def dropout(
    call: Call, input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False
) -> Traced:
    if not training or p == 0:
        return call.traced(input)
    return call.after(input, call.stage("Dropout", p=p, per="step"))


@handles("relu")
def relu(call: Call, input: Tensor, inplace: bool = False) -> Traced:
    return call.after(input, call.stage("ReLU"))


@handles("sigmoid")
def sigmoid(call: Call, input: Tensor) -> Traced:
    return call.after(input, call.stage("Sigmoid"))


@handles("tanh")
def tanh(call: Call, input: Tensor) -> Traced:
    return call.after(input, call.stage("Tanh"))


@handles("clone", "contiguous", "float", "double", "cpu", "to", "type", "type_as")
def same_values(call: Call, input: Tensor, *args: Any, **kwargs: Any) -> Traced:
    if not call.result.is_floating_point():
        raise TranslationError(f"to get {call.result.dtype}; keep values in floating point")
    return call.traced(input)


def affine(call: Call, value: Traced, gain: float = 1, offset: float = 0) -> Traced:
    if (gain, offset) == (1, 0):
        return value
    return value.through(call.stage("DirectEncoder", gain=gain, offset=offset))


def number(constant: Any) -> float | None:
    """The one value of a number, or of a fixed tensor whose entries are all equal."""
    if not isinstance(constant, Tensor):
        return float(constant)
    same = not isinstance(constant, nn.Parameter) and not constant.requires_grad
    return float(constant.max()) if same and constant.min() == constant.max() else None


def with_constant(call: Call, value: Traced, option: str, constant: Tensor) -> Traced:
    """Neurons without memory multiply by their `gain`, and add their `v_rest`."""
    name, learned = call.name_of(constant), isinstance(constant, nn.Parameter)
    try:
        if constant.requires_grad and not learned:
            raise TranslationError("computes a constant from parameters; use a parameter as it is")
        options = {"type": "LI", "decay": 0, option: constant}
        described = population(options, {option: {}} if learned else {}, value.shape)
    except TranslationError as error:  # no refusal yet: so does a recurrent term in the first step
        return value.through(Problem(f"{place(call.path, call.module)} {error}"))
    stage = Stage(json.dumps(described), name, learned) if name else call.stage(**described)
    return value.through(stage)


def scaled(call: Call, value: Traced, factor: Any) -> Traced:
    gain = number(factor)
    return with_constant(call, value, "gain", factor) if gain is None else affine(call, value, gain)


def joined(operation: Operation, values: Sequence[Traced], shape: Shape | None = None) -> Traced:
    first = values[0]
    if any((v.layout, len(v.steps)) != (first.layout, len(first.steps)) for v in values):
        raise TranslationError("on tensors with different steps; give all of them every step")
    if shape is None and any(value.shape != first.shape for value in values):
        raise TranslationError("on samples of different shapes; make the shapes agree")
    steps = zip(*(value.steps for value in values), strict=True)
    return Traced(first.layout, [Term(operation, shape or first.shape, terms) for terms in steps])


@handles("add", "radd")
def add(call: Call, input: Any, other: Any, *, alpha: float = 1) -> Traced:
    a, b = call.value_of(input), call.value_of(other)
    if a and b:
        return joined(Sum(), [a, affine(call, b, alpha)])
    value, constant = (a, other) if a else (affine(call, call.traced(other), alpha), input)
    sign = alpha if a else 1
    if (offset := number(constant)) is not None:
        return affine(call, value, 1, sign * offset)
    shifted = with_constant(call, affine(call, value, 1 / sign), "v_rest", constant)
    return affine(call, shifted, sign)


@handles("sub")
def sub(call: Call, input: Any, other: Any, *, alpha: float = 1) -> Traced:
    return add(call, input, other, alpha=-alpha)


@handles("rsub")
def rsub(call: Call, input: Any, other: Any) -> Traced:
    return sub(call, other, input)


@handles("neg")
def neg(call: Call, input: Tensor) -> Traced:
    return affine(call, call.traced(input), -1)


@handles("mul", "rmul")
def mul(call: Call, input: Any, other: Any) -> Traced:
    a, b = call.value_of(input), call.value_of(other)
    if a and b:
        return joined(call.stage("Join", by="product"), [a, b])
    return scaled(call, a, other) if a else scaled(call, call.traced(other), input)


@handles("div", "truediv")
def div(call: Call, input: Any, other: Any, *, rounding_mode: str | None = None) -> Traced:
    only_defaults(rounding_mode=rounding_mode)
    if call.value_of(other):
        raise TranslationError("to divide by a value that depends on the input; leave that out")
    return scaled(call, call.traced(input), 1 / (number(other) or other.double()))
