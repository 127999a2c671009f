"""Runs a translation beside a copy of its model, and compares spikes, results and gradients.

Both run in float64, where rounding flips no spike. Neither draws random numbers.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._errors import TranslationError
from .._network import Network
from .neurons import is_neuron, library_class
from .original import fresh_copy, own_neurons, returned_tensors
from .terms import member_name, place
from .tracer import RANDOM, function_name, tensors_in
from .translation import Translation
from .weights import Pair, pair_up

TOLERANCE = 1e-5  # relative to the largest entry
LOUDER, MOST_ROUNDS = 3, 4


class InFloat64WithoutChance(TorchFunctionMode):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self._model = model

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, function_name(function)
        if name == "dropout":
            if kwargs.get("training", True) and not self._model.training:
                raise TranslationError(
                    "the model calls dropout in eval mode too; pass training=self.training"
                )
            return args[0]
        result = function(*args, **kwargs)
        narrow = isinstance(result, Tensor) and result.dtype == torch.float32
        if narrow and name in ("float", "to", "type"):
            return args[0].double()
        return result.double() if narrow else result


@contextlib.contextmanager
def recording(model: nn.Module, paths: list[str]) -> Iterator[dict[str, list[Tensor]]]:
    """The spikes of the neurons at `paths`, as a list of steps."""
    spikes: dict[str, list[Tensor]] = {path: [] for path in paths}

    def record(path: str, module: nn.Module, args: Any, result: Any) -> None:
        fired = next(tensors_in(result)).detach() != 0
        spikes[path] += fired.unbind() if getattr(module, "step_mode", "s") == "m" else [fired]

    with contextlib.ExitStack() as hooks:
        for path in paths:
            hook = model.get_submodule(path).register_forward_hook(functools.partial(record, path))
            hooks.callback(hook.remove)
        yield spikes


def mirror_modes(network: Network, model: nn.Module) -> None:
    members = dict(network.named_modules())
    network.train(model.training)
    for path, module in model.named_modules():
        if member := members.get(member_name(path)):
            member.train(module.training)


def differs(ours: Tensor, theirs: Tensor, floor: float = 1e-12) -> bool:
    """snnTorch's sigmoid has no finite slope far below the threshold, so those are passed over."""
    known = theirs.isfinite()
    error = torch.where(known, ours.reshape(theirs.shape) - theirs, 0).abs().max()
    return not error <= TOLERANCE * torch.where(known, theirs, 0).abs().max() + floor


def mismatch(what: str, model: nn.Module) -> TranslationError:
    return TranslationError(
        f"{what} in {'training' if model.training else 'eval'} mode, so the model does something "
        "there that has no translation. Look for random numbers, state that no reset() clears, "
        "and code that depends on the mode or the step; keep that part in torch"
    )


def compare(translation: Translation, network: Network, model: nn.Module, x: Tensor) -> bool:
    """Returns whether every population has fired, and early enough for its resets to show."""
    feed, spiking = translation.feed, translation.members.spikes
    pairs = pair_up(network, model)
    for pair in pairs:
        pair.take()
    mirror_modes(network, model)
    network.reset_state()
    names = list({*translation.readouts, *(member.name for member in spiking.values())})
    if feed.layout == "static":
        outputs = network.forward(x[0], translation.steps, outputs=names)
    else:
        outputs = network.forward(x[: translation.steps], outputs=names)
    with (
        own_neurons(model),
        recording(model, list(spiking)) as spikes,
        InFloat64WithoutChance(model),
    ):
        calls = [returned_tensors(model(input), feed) for input in feed.calls(x)]

    for member in translation.members.all:
        for path in (path for path in spiking if spiking[path] is member and spikes[path]):
            if not torch.stack(spikes[path]).equal(outputs[member.name] != 0):
                what = f"the spikes of {place(path, model.get_submodule(path))} differ"
                raise mismatch(what, model)
    for pair in pairs:
        if "running_" in pair.name and differs(pair.ours, pair.theirs):
            raise mismatch(f"the statistics {pair.name!r} differ", model)
    ours, theirs = [], []
    for name, readout in translation.readouts.items():
        returned = [call[readout.position] for call in calls]
        theirs.append(torch.stack(returned) if feed.layout == "step" else returned[0])
        ours.append(readout(outputs[name]))
        if ours[-1].numel() != theirs[-1].numel() or differs(ours[-1], theirs[-1]):
            raise mismatch(f"value {readout.position} that forward returns differs", model)
    compare_gradients(ours, theirs, [pair for pair in pairs if pair.theirs.requires_grad], model)
    early = [outputs[member.name][: translation.steps // 2] for member in spiking.values()]
    return all(steps.count_nonzero() >= min(20, steps.numel() / 10) for steps in early)


def compare_gradients(
    ours: list[Tensor], theirs: list[Tensor], pairs: list[Pair], model: nn.Module
) -> None:
    directions = [torch.randn_like(output) for output in theirs]

    def gradients(outputs: list[Tensor], parameters: list[Tensor]) -> list[Tensor]:
        terms = zip(outputs, directions, strict=True)
        loss = torch.stack([(out.reshape(way.shape) * way).sum() for out, way in terms]).sum()
        if not loss.requires_grad or not parameters:
            return [torch.zeros_like(parameter) for parameter in parameters]
        return list(torch.autograd.grad(loss, parameters, materialize_grads=True))

    expected = gradients(theirs, [pair.theirs for pair in pairs])
    found = gradients(ours, [pair.ours for pair in pairs])
    floor = 1e-9 * max((float(g.nan_to_num(0).abs().max()) for g in expected), default=0) + 1e-20
    for pair, mine, other in reversed(list(zip(pairs, found, expected, strict=True))):
        if differs(pair.sign * mine, other, floor):
            raise mismatch(f"the gradient of {pair.name!r} differs", model)


@torch.enable_grad()
def check(translation: Translation, original: nn.Module, example: Tensor) -> None:
    """Silent neurons would agree with anything, so the weights grow until all have fired."""
    model, feed = fresh_copy(original).double(), translation.feed
    for module in model.modules():
        if library_class(module) in RANDOM:
            setattr(module, "forward", torch.clone)  # noqa: B010
    network = Network(translation.members.describe(without_chance=True)).double()
    pairs = pair_up(network, model)
    with torch.no_grad():  # a decay outside its range has no gradient there, and ours stays inside
        for pair in pairs:
            path, _, name = pair.name.rpartition(".")
            if name in ("alpha", "beta") and is_neuron(model.get_submodule(path)):
                pair.theirs.clamp_(1e-9, 1 - 1e-9)

    shape = (feed.steps, feed.batch, *example.shape[1:])
    samples = example.double()[torch.randint(len(example), shape[:2])]
    x = samples * 2 * torch.rand(shape) + (torch.rand(shape) < 0.2) * torch.rand(shape)
    for _ in range(MOST_ROUNDS):
        copies = (fresh_copy(model).train(on) for on in (False, True))
        fired = [compare(translation, network, copy, x) for copy in copies]
        if all(fired):
            return
        with torch.no_grad():
            for pair in pairs:
                if pair.name.endswith("weight"):
                    pair.theirs.mul_(LOUDER)
