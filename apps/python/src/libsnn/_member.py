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

    def __setattr__(self, name: str, value: Any) -> None:
        held = "_native" in vars(self) and (name in self._modules or name in self._buffers)
        if held or isinstance(value, nn.Module) or not self._may_set(name):
            self._refuse_change(name)
        super().__setattr__(name, value)

    def _may_set(self, name: str) -> bool:
        return name.startswith("_") or name == "training"

    def _refuse_change(self, name: str, *args: Any, **kwargs: Any) -> NoReturn:
        raise Error(
            f"{name!r} cannot be set, since the library would not see it. Under torch.no_grad(), "
            "copy_() new values into a tensor; for other layers or constants, change the model or "
            "description and build the network again"
        )

    __delattr__ = add_module = register_buffer = register_parameter = _refuse_change
    register_forward_hook = register_forward_pre_hook = forward

    def __reduce__(self) -> tuple[Any, ...]:
        raise Error("only a whole network can be copied or pickled; use a member's state_dict()")

    def share_memory(self) -> NoReturn:
        raise Error("a network cannot be shared among processes; give each a copy")

    def extra_repr(self) -> str:
        return "" if self._modules else str(self._native).partition("(")[2][:-1]

    def _get_name(self) -> str:
        return str(self._native).partition("(")[0].removeprefix("snn::")

    def _members(self) -> list["Member"]:
        return [member for member in self.modules() if isinstance(member, Member)]

    def _freeze(self, on: bool) -> None:
        self._native.freeze(on)
        self._mirror()

    def _mirror(self) -> None:
        """Follows the library's tensors, members and mode."""
        self.training, self._frozen = self._native.is_training(), self._native.frozen()
        self._own = dict(self._native.parameters())
        for name, tensor in self._own.items():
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
