"""A module of the library, seen as a torch module that shares its tensors."""

from collections.abc import Callable
from typing import Any, NoReturn, Self

from torch import Tensor, nn

from . import _core
from ._errors import Error, ShapeError


class Member(nn.Module):
    """A connection, population, monitor or assembly inside a `Network`, which runs it."""

    def __init__(self, native: _core.Module) -> None:
        super().__init__()
        self._native = native
        self._mirror()

    def __getitem__(self, name: str | int) -> "Member":
        """The member with a dotted name, or at a position."""
        if isinstance(name, int):
            return self[list(self._modules)[name]]
        first, _, rest = name.partition(".")
        member = self._modules.get(first)
        if not isinstance(member, Member):
            raise KeyError(f"there is no member {first!r}; there are {', '.join(self._modules)}")
        return member[rest] if rest else member

    def state(self, name: str = "v") -> Tensor:
        """A copy of a population's state variable, `[B, ...]`. It passes no gradient."""
        return self._native.state(name)

    def recorded(self) -> Tensor:
        """What a monitor has recorded since `reset_state`."""
        return self._native.recorded()

    def train(self, mode: bool = True) -> Self:
        self._native.train(mode)
        for member in self._members():
            member.training = member._native.is_training()
        return self

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        raise Error("only a whole network runs; ask it for a member's output with outputs=[name]")

    def register_parameter(self, name: str, param: nn.Parameter | None) -> NoReturn:
        raise Error(
            f"the parameter {name!r} cannot be replaced, since the library holds it; "
            "under torch.no_grad(), copy_() new values into it"
        )

    def extra_repr(self) -> str:
        return "" if self._modules else str(self._native).partition("(")[2][:-1]

    def _get_name(self) -> str:
        return str(self._native).partition("(")[0].removeprefix("snn::")

    def _members(self) -> list["Member"]:
        return [member for member in self.modules() if isinstance(member, Member)]

    def _mirror(self) -> None:
        """Follows the library's tensors, members and mode."""
        self.training = self._native.is_training()
        for name, tensor in self._native.parameters():
            tensor.__class__ = nn.Parameter  # the very tensor, so that `.grad` is shared too
            assert isinstance(tensor, nn.Parameter)
            self._parameters[name] = tensor
        self._buffers.update(self._native.buffers())
        for name, child in self._native.children():
            if name in self._modules:
                self[name]._mirror()
            else:
                self._modules[name] = Member(child)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._native.move(fn(self._native.placement()))
        self._mirror()
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        for name, tensor in self._native.weights():
            kept = self._parameters.get(name, tensor)
            destination[prefix + name] = kept if keep_vars else tensor.detach()

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Tensor],
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        own = [name for name, _ in self._native.weights()]
        given = [key.removeprefix(prefix) for key in state_dict if key.startswith(prefix)]
        missing_keys += [prefix + name for name in own if name not in given]
        unexpected_keys += [
            prefix + name
            for name in given
            if name not in own and name.partition(".")[0] not in self._modules
        ]
        weights = [(name, state_dict[prefix + name]) for name in own if name in given]
        try:
            problems = self._native.load_weights(weights) if weights else []
        except ShapeError as error:  # nothing fits, and the lines after the first say how
            problems = [line.strip() for line in str(error).splitlines()[1:]]
        error_msgs += [prefix + problem for problem in problems]
