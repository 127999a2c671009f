"""Follows a model's forward as it runs, and notes what each tensor holds."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._errors import TranslationError
from . import axes, neurons
from .operations import HANDLERS, Call, scaled
from .terms import Cell, Operation, Problem, Term, Traced, WrongAxes, place

assert axes  # it registers its handlers
Held = Traced | TranslationError  # a refusal matters only once it reaches an output
# These take only the shape of their argument.
FRESH = {"zeros_like", "ones_like", "full_like", "empty_like"}
FRESH |= {"new_zeros", "new_ones", "new_full", "new_empty", "new_tensor"}
# These give Python's own values, which are not followed.
READERS = {"bool", "item", "float", "int", "index", "tolist", "numpy", "array"}
CHANCE = "only Dropout and SpikingJelly's PoissonEncoder are translated, so keep that in torch"
# Modules that draw random numbers, and what they become.
RANDOM: dict[str, Callable[[Any], dict[str, Any]]] = {
    "spikingjelly.Dropout": lambda module: {"type": "Dropout", "p": module.p},
    "spikingjelly.PoissonEncoder": lambda module: {"type": "PoissonEncoder"},
}


@dataclass
class Population:
    """The steps that one module of neurons has taken."""

    module: nn.Module
    inputs: list[Term] = field(default_factory=list)
    # For each step: whether its state was the initial one, and not what the step before had left.
    fresh: list[bool] = field(default_factory=list)
    left: list[Any] = field(default_factory=list)


def tensors_in(tree: Any) -> Iterator[Tensor]:
    if isinstance(tree, Tensor):
        yield tree
    elif isinstance(tree, tuple | list | dict):
        for value in tree.values() if isinstance(tree, dict) else tree:
            yield from tensors_in(value)


def function_name(function: Any) -> str:
    """The same for a function, its method, its operator and their forms that work in place."""
    name = str(getattr(function, "__name__", function))
    if name == "__get__":
        name = function.__self__.__name__
    name = name.strip("_")
    return name[1:] if name in ("iadd", "isub", "imul", "idiv", "itruediv") else name


def writes(function: Any) -> bool:
    """Whether it changes its first argument."""
    name = str(getattr(function, "__name__", ""))
    in_place = name.endswith("_") and not name.endswith("__") and name != "requires_grad_"
    return in_place or name in ("__setitem__", "__iadd__", "__isub__", "__imul__", "__idiv__")


class Tracer(TorchFunctionMode):
    """While it is active, torch's functions report to it. Neurons are taken whole."""

    def __init__(self, model: nn.Module, batch: int) -> None:
        super().__init__()
        self.model = model
        self.populations: dict[str, Population] = {}
        self.uses: dict[Operation, set[Term]] = {}
        self._batch = batch
        self._held: dict[int, tuple[Tensor, Held]] = {}  # the tensor is kept, and so its id
        self._stack = [("", model)]
        self._paused = False
        tensors = [*model.named_parameters(), *model.named_buffers()]
        self._names = {id(tensor): name for name, tensor in tensors}
        self._owners = {p.untyped_storage().data_ptr(): n for n, p in model.named_parameters()}
        for path, module in model.named_modules():
            follow = functools.partial(self._forward, path, module, module.forward)
            setattr(module, "forward", follow)  # noqa: B010

    def hold(self, tensor: Tensor, value: Held) -> None:
        self._held[id(tensor)] = tensor, value
        for term in value.steps if isinstance(value, Traced) else ():
            self.uses.setdefault(term.operation, set()).add(term)

    def bytes_held(self) -> int:
        return sum(tensor.nbytes for tensor, _ in self._held.values())

    def value_of(self, tensor: Any) -> Traced | None:
        """Nothing for a constant. It raises the refusal of a value that has no translation."""
        value = self._held[id(tensor)][1] if id(tensor) in self._held else None
        if isinstance(value, TranslationError):
            raise value.with_traceback(None)
        return value

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if self._paused:
            return function(*args, **kwargs)
        name, chance = function_name(function), torch.get_rng_state()
        result = function(*args, **kwargs)
        given = [t for t in tensors_in((args, kwargs)) if id(t) in self._held]
        here = place(*self._stack[-1])
        for target in tensors_in(args[:1] or kwargs) if writes(function) else ():
            if weight := self._owners.get(target.untyped_storage().data_ptr()):
                raise TranslationError(f"{here} changes {weight!r}; do that in the training loop")
        if not given and name != "dropout" and not torch.get_rng_state().equal(chance):
            refusal = TranslationError(f"{here} draws random numbers with {name}; {CHANCE}")
            for tensor in tensors_in(result):
                self.hold(tensor, refusal)
        if not given or name in FRESH:
            return result
        if name in READERS and not isinstance(result, Tensor):
            raise TranslationError(
                f"{here} reads or branches on the values of a tensor; a network takes the same way "
                "in every step, so move that out of forward"
            )
        if results := list(tensors_in(args[0] if name == "setitem" else result)):
            kwargs = {"dim" if key == "axis" else key: value for key, value in kwargs.items()}
            held = self._translate(name, given, result, args, kwargs)
            for k, tensor in enumerate(results):
                self.hold(tensor, held[k] if isinstance(held, list) else held)
        return result

    def _call(self, result: Any) -> Call:
        path, module = self._stack[-1]
        return Call(
            result, path, module, self._batch, self.value_of, lambda t: self._names.get(id(t))
        )

    def _refusal_among(self, tensors: list[Tensor]) -> TranslationError | None:
        held = (self._held[id(tensor)][1] for tensor in tensors if id(tensor) in self._held)
        return next((value for value in held if isinstance(value, TranslationError)), None)

    def _translate(
        self, name: str, given: list[Tensor], result: Any, args: Any, kwargs: Any
    ) -> Held | list[Traced]:
        if refusal := self._refusal_among(given):
            return refusal
        call = self._call(result)
        calls = f"{place(call.path, call.module)} calls {name}"
        if name not in HANDLERS:
            return TranslationError(
                f"{calls}, which has no translation; convert the parts before and after it, and "
                "keep it in torch between them"
            )
        try:
            inspect.signature(HANDLERS[name]).bind(call, *args, **kwargs)
        except TypeError as error:
            return TranslationError(f"{calls} in a way that has no translation: {error}")
        try:
            value = HANDLERS[name](call, *args, **kwargs)
        except TranslationError as error:
            return type(error)(f"{calls} {error}")
        return value

    @contextlib.contextmanager
    def _pause(self) -> Iterator[None]:
        before, self._paused = self._paused, True
        try:
            yield
        finally:
            self._paused = before

    def _forward(
        self, path: str, module: nn.Module, forward: Callable[..., Any], *args: Any, **kwargs: Any
    ) -> Any:
        self._stack.append((path, module))
        try:
            if self._paused:
                return forward(*args, **kwargs)
            if neurons.is_neuron(module):
                return self._neurons(path, module, forward, args, kwargs)
            if describe := RANDOM.get(neurons.library_class(module)):
                return self._random(describe(module), forward, args[0])
            return forward(*args, **kwargs)
        finally:
            self._stack.pop()

    def _random(self, options: dict[str, Any], forward: Callable[..., Any], input: Tensor) -> Any:
        with self._pause():
            result = forward(input).clone()
        if refusal := self._refusal_among([input]):
            self.hold(result, refusal)
        elif value := self.value_of(input):
            self.hold(result, value.through(self._call(result).stage(**options)))
        return result

    def _neurons(
        self, path: str, module: Any, forward: Callable[..., Any], args: Any, kwargs: Any
    ) -> Any:
        input = args[0] if args else next(iter(kwargs.values()))
        held: Held
        try:
            kind = neurons.kind_of(module)
            given = dict(zip(kind.states, args[1:], strict=False)) | kwargs
            state = {
                name: getattr(module, name) if given.get(name) is None else given[name]
                for name in kind.states
            }
            last_spikes = state.get("spk")
            refusal = self._refusal_among(list(tensors_in(last_spikes)))
            if not refusal and self.value_of(last_spikes):
                input = input + module.recurrent(last_spikes)
            refusal = refusal or self._refusal_among([input])
            held = refusal or self._advance(path, module, input, state)
        except TranslationError as error:
            held = type(error)(f"{place(path, module)} {error}")
        with self._pause():
            result = forward(*args, **kwargs)
            own = list(tensors_in([result, getattr(module, "v", None)]))
            if isinstance(held, TranslationError):
                for tensor in [*own, *tensors_in(getattr(module, "v_seq", None))]:
                    self.hold(tensor, held)
            else:
                self._hold_outputs(path, module, held, own[0])
        return result

    def _advance(self, path: str, module: Any, input: Tensor, state: dict[str, Any]) -> Traced:
        """Notes the steps of one call, and gives their spikes."""
        whole = getattr(module, "step_mode", "s") == "m"
        value = self.value_of(input)
        if value is None:
            constant = Problem(f"{place(path, module)} gets nothing that depends on the input")
            steps = [Term(constant, tuple(input.shape[1 + whole :]))] * (len(input) if whole else 1)
            value = Traced("TB" if whole else "B", steps)
        if value.layout != ("TB" if whole else "B"):
            raise WrongAxes(f"takes {'[T, B, ...]' if whole else 'one step'}, but gets no such")
        population = self.populations.setdefault(path, Population(module))
        with self._pause():
            continues = list(map(id, state.values())) == list(map(id, population.left))
            initial = all(
                not isinstance(part, Tensor) or (id(part) not in self._held and not part.any())
                for part in state.values()
            )
        if not continues and not initial:
            raise TranslationError(
                "gets a state that is neither the initial one nor what its last step left; "
                "reset the model first, and pass the state on unchanged"
            )
        first = len(population.inputs)
        population.inputs += value.steps
        population.fresh += [not continues] + [False] * (len(value.steps) - 1)
        steps = [
            Term(Cell(path, True), value.shape, step=first + k) for k in range(len(value.steps))
        ]
        return Traced(value.layout, steps)

    def _hold_outputs(self, path: str, module: Any, spikes: Traced, output: Tensor) -> None:
        kind, population = neurons.kind_of(module), self.populations[path]
        population.left = [getattr(module, name) for name in kind.states]
        for name, tensor in zip(kind.states, population.left, strict=True):
            problem = (
                f"the model reads {name} of {place(path, module)}; use its spikes or potential"
            )
            self.hold(tensor, Traced("B", [Term(Problem(problem), spikes.shape)]))

        def potentials(count: int) -> list[Term]:
            steps = range(len(population.inputs))[-count:]
            return [Term(Cell(path, False), spikes.shape, step=step) for step in steps]

        self.hold(getattr(module, kind.potential), Traced("B", potentials(1)))
        if isinstance(history := getattr(module, "v_seq", None), Tensor):
            self.hold(history, Traced("TB", potentials(len(history))))
        factor = getattr(module, "graded_spikes_factor", torch.ones(()))
        self.hold(output, scaled(self._call(output), spikes, factor))
