"""Pairs a network's tensors with a torch model's, by their names."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._errors import TranslationError
from .._network import Network
from .describe import MAIN
from .neurons import CONSTANTS, is_neuron
from .terms import member_name

OTHER_MODEL = "give the model that the network was made from, or strict=False to copy what fits"


@dataclass
class Pair:
    """ours = sign * theirs, entry by entry."""

    name: str  # in the model
    ours: Tensor
    theirs: Tensor
    sign: int = 1

    @torch.no_grad()
    def take(self) -> None:
        self.ours.copy_(self.sign * self.theirs.reshape(self.ours.shape))

    @torch.no_grad()
    def give(self) -> None:
        self.theirs.copy_(self.sign * self.ours.reshape(self.theirs.shape))


def counterparts(model: nn.Module, name: str) -> dict[str, int]:
    """The names that a tensor of the model may have in the network, each with its sign."""
    path, _, own = name.rpartition(".")
    member, options = member_name(path), CONSTANTS.get(own, {})
    if not options or not is_neuron(model.get_submodule(path)):
        as_constant = [f"{name}.learned_gain", f"{name}.learned_v_rest"]
        return dict.fromkeys([f"{member}.{own}", f"{member}.{MAIN}.{own}", *as_constant], 1)
    return {
        f"{member}{part}.learned_{option}": sign
        for part in ("", f".{MAIN}", ".potential")
        for option, sign in options.items()
    }


def pair_up(network: Network, model: nn.Module, strict: bool = True) -> list[Pair]:
    """With `strict`, every tensor of the network has its pair, or else it must change nothing."""
    unpaired, pairs = network.state_dict(keep_vars=True), []
    for name, theirs in [*model.named_parameters(), *model.named_buffers()]:
        for key, sign in counterparts(model, name).items():
            if (ours := unpaired.pop(key, None)) is None:
                continue
            same = (
                ours.numel() == theirs.numel() if "learned_" in key else ours.shape == theirs.shape
            )
            if same:
                pairs.append(Pair(name, ours, theirs, sign))
            elif strict:
                raise TranslationError(
                    f"{name!r} is {list(theirs.shape)} in the model, but {list(ours.shape)} in the "
                    f"network; {OTHER_MODEL}"
                )
    for key, ours in unpaired.items():  # such as the weight of a norm that has none in the model
        if strict and ours.is_floating_point() and (ours != int(key.endswith(".weight"))).any():
            raise TranslationError(f"the model has no place for {key!r}; {OTHER_MODEL}")
    return pairs


def left_out(pairs: list[Pair], model: nn.Module) -> list[str]:
    """The model's parameters and norm statistics that have no pair."""
    paired = {id(pair.theirs) for pair in pairs}
    statistics = [(name, value) for name, value in model.named_buffers() if "running_" in name]
    return [
        name
        for name, value in [*model.named_parameters(), *statistics]
        if id(value) not in paired and not is_neuron(model.get_submodule(name.rpartition(".")[0]))
    ]
