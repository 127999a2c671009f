"""From a torch model to a network, and its weights back.

The model's forward runs on a copy (tracer.py), and each torch function and neuron that it calls
gives terms (operations.py, axes.py, neurons.py). Those are rolled up into a graph (graph.py), which
is written as a description (describe.py), and compared with the model (check.py).
"""

import warnings
from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor, nn

from .._errors import Error, OptionError, TranslationError
from .._network import Network, Origin
from .check import check, mirror_modes
from .translation import translate
from .weights import OTHER_MODEL, left_out, pair_up

Model = TypeVar("Model", bound=nn.Module)


def from_torch(
    model: nn.Module, example: Tensor, outputs: Sequence[str | None] | None = None
) -> Network:
    """Translates a model of snnTorch or SpikingJelly neurons and torch layers, with its weights.

    `example` is one step of input, `[B, ...]`. The model may take one step in a call, or loop over
    the steps itself. The network gives the first tensor that the model returns, for every step.
    `outputs` names the returned tensors in order, to have more of them; None leaves one out.

    The result has been checked against a copy of the model, which itself is left as it was. What
    cannot be translated raises a `TranslationError` that names it.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"the model must be a torch.nn.Module, not {type(model).__name__}")
    if not isinstance(example, Tensor) or example.dim() < 2 or len(example) == 0:
        raise TranslationError("the example must be one step of input, a tensor [B, ...]")
    model = uncompiled(model)
    expect_plain_parameters(model)
    outputs = [""] if outputs is None else [outputs] if isinstance(outputs, str) else outputs
    named = [name for name in outputs if name is not None]
    if not named or len(set(named)) < len(named):
        raise OptionError("outputs needs at least one name, and none twice")
    like = next((p for p in model.parameters() if p.is_floating_point()), torch.empty(0))
    example = example.detach().to("cpu", like.dtype)

    with torch.inference_mode(False), torch.random.fork_rng([]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they would be about runs that the user has not asked for
        translation = translate(model, example, outputs)
        try:
            network = Network(translation.members.describe()).to(like.device, like.dtype)
            check(translation, model, example)
        except TranslationError:
            raise
        except Error as error:
            raise TranslationError(
                f"the library refuses the model's translation: {error}"
            ) from None

    delays = translation.members.delays()
    for name in delays:
        network[name]._freeze(True)
    network.requires_grad_(False)
    pairs = pair_up(network, model)
    for pair in pairs:
        pair.take()
        pair.ours.requires_grad_(pair.theirs.requires_grad)
    mirror_modes(network, model)
    network.auto_reset = translation.resets
    steps = translation.steps if translation.feed.layout == "static" else None
    network._origin = Origin(list(example.shape[1:]), steps, delays, left_out(pairs, model))
    for message in translation.warnings():
        warnings.warn(message, stacklevel=2)
    return network


def to_torch(network: Network, model: Model, strict: bool = True) -> Model:
    """Copies weights, learned constants and norm statistics back into a model, and returns it.

    The network must have come from such a model. It may since have been saved, trained and loaded.
    Without `strict`, tensors that only one of the two has, or in another shape, are passed over.
    After an error the model is unchanged.
    """
    if not isinstance(network, Network):
        raise TypeError(f"to_torch takes the Network first, not a {type(network).__name__}")
    pairs = pair_up(network, uncompiled(model), strict)
    unused = network._origin.unused if network._origin else []
    if strict and (missing := set(left_out(pairs, uncompiled(model))) - set(unused)):
        raise TranslationError(f"the network has nothing for {sorted(missing)}; {OTHER_MODEL}")
    for pair in pairs:
        pair.give()
    return model


def expect_plain_parameters(model: nn.Module) -> None:
    owners: dict[int, str] = {}
    for path, module in model.named_modules():
        for name, parameter in module.named_parameters(path, recurse=False):
            if nn.parameter.is_lazy(parameter):
                raise TranslationError(
                    f"{name!r} is lazy; run the model once, so that it has values"
                )
            if parameter._backward_hooks:
                raise TranslationError(f"{name!r} has a hook; register it on the network instead")
            first = owners.setdefault(id(parameter), name)
            if first != name and not name.endswith("recurrent.V"):  # snnTorch lists that twice
                raise TranslationError(f"{name!r} is tied to {first!r}; give each its own copy")


def uncompiled(model: nn.Module) -> nn.Module:
    """The model inside what `torch.compile` returns."""
    return getattr(model, "_orig_mod", model)
