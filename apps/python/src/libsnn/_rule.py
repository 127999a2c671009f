"""Local learning rules."""

import torch
from torch import Tensor

from . import _core


class Rule:
    """A rule from `Network.add_rule`. In training mode it changes weights after each step."""

    def __init__(self, native: _core.Rule) -> None:
        self._native = native

    def __repr__(self) -> str:
        return f"Rule({self._native.type()})"

    @property
    def learning(self) -> bool:
        """Whether it is switched on."""
        return self._native.learning

    @learning.setter
    def learning(self, on: bool) -> None:
        self._native.learning = on

    def set_target(self, labels: Tensor | int) -> None:
        """Gives a supervised rule the classes `[B]` of the samples that follow."""
        self._native.set_target(torch.atleast_1d(torch.as_tensor(labels)))

    def reward(self, reward: Tensor | float) -> None:
        """Rewards the steps so far, with one number or one for each sample."""
        self._native.reward(torch.as_tensor(reward).detach())

    def step(self) -> None:
        """Applies the last step's update, where the option `automatic` is off."""
        self._native.step()
