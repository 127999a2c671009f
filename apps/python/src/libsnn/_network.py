"""A whole network: building, running, saving and exporting it."""

import copy
import dataclasses
import json
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, overload

import torch
from torch import Tensor, nn

from . import _core
from ._errors import Error, OptionError, ShapeError
from ._member import Member
from ._rule import Rule

FilePath = str | PathLike[str]
Inputs: TypeAlias = Tensor | Mapping[str, Tensor] | None
CHECKPOINTS = (".pt", ".pth", ".ckpt")
CONFIGS = Path(__file__).parent / "share/snn/configs"


@dataclasses.dataclass
class Origin:
    """What a network knows of the torch model that it was made from."""

    input_shape: list[int]  # of one sample in one step
    steps: int | None  # for which the model holds its input, if it does
    delays: list[str]  # members that only delay, and never learn
    unused: list[str]  # the model's parameters that its output does not depend on


class Network(Member):
    """A spiking network that runs on the library's kernels, and trains like any torch module.

    `description` is a tree of types and options, as under `network` in a config; or a config's
    file; or the name of a shipped config.

    Calls go on from the present state until `reset_state`. With `auto_reset`, each `forward`
    begins with that.
    """

    auto_reset: bool
    _calls_before_a_reset: int | None
    register_forward_hook = nn.Module.register_forward_hook
    register_forward_pre_hook = nn.Module.register_forward_pre_hook

    def __init__(self, description: Mapping[str, Any] | FilePath) -> None:
        if isinstance(description, Mapping):
            self._adopt(_core.Model.create(as_json(description)), {})
            return
        shipped = CONFIGS / f"{description}.yaml"
        file = shipped if shipped.is_file() and not Path(description).is_file() else description
        if Path(file).exists() and _core.is_model_file(file):
            raise OptionError(f"{file} holds a network with its weights; open it with libsnn.load")
        self._adopt(_core.Model.from_config(file), {})

    @overload
    def forward(self, input: Inputs = None, steps: int | None = None) -> Tensor: ...
    @overload
    def forward(
        self, input: Inputs = None, steps: int | None = None, *, outputs: Sequence[str]
    ) -> dict[str, Tensor]: ...
    def forward(
        self,
        input: Inputs = None,
        steps: int | None = None,
        *,
        outputs: Sequence[str] | None = None,
    ) -> Tensor | dict[str, Tensor]:
        """Runs `[T, B, ...]`, or holds an input `[B, ...]` for `steps`, and gives `[T, B, ...]`.

        Inputs may be given by the names of members. With `outputs`, the result is a dictionary of
        those members' outputs, in which "" is the network's own.
        """
        if self.auto_reset:
            self.reset_state()
        elif self._calls_before_a_reset is not None:
            self._warn_of_a_missing_reset()
        if steps is None and self._origin and self._has_samples(input, leading=1):
            steps = self._origin.steps
            if steps is None:
                raise ShapeError(
                    "the input is one step; give [T, B, ...] or steps=T, or call step()"
                )
        named = self._run(input, steps, [""] if outputs is None else outputs)
        return named[""] if outputs is None else named

    @overload
    def step(self, input: Inputs = None) -> Tensor: ...
    @overload
    def step(self, input: Inputs = None, *, outputs: Sequence[str]) -> dict[str, Tensor]: ...
    def step(
        self, input: Inputs = None, *, outputs: Sequence[str] | None = None
    ) -> Tensor | dict[str, Tensor]:
        """Takes one step, with `[B, ...]` in and out."""
        if outputs is not None:
            return {name: values[0] for name, values in self._run(input, 1, outputs).items()}
        inputs = self._inputs(input, steps=1)
        with torch.set_grad_enabled(self._differentiates(inputs)):
            return self._native.step(inputs)

    def reset_state(self) -> None:
        """Forgets all activity, for a new sample."""
        if self._calls_before_a_reset is not None:
            self._calls_before_a_reset = None  # whoever resets once knows how
        self._native.reset_state()

    reset = reset_state  # which SpikingJelly's reset_net calls

    def describe(self) -> dict[str, Any]:
        """The description that builds it again, without its weights."""
        return dict(json.loads(self._native.describe()))

    @property
    def rules(self) -> list[Rule]:
        """Its local rules, which are saved with it."""
        return [Rule(rule) for rule in self._model.rules]

    def add_rule(self, type: str, **options: Any) -> Rule:
        """Attaches a local rule, such as `add_rule("STDP", connection="fc1")`."""
        rule = Rule(self._model.add_rule(as_json({"type": type, **options})))
        self._mirror()
        return rule

    def monitor(self, member: str, type: str = "SpikeMonitor", **options: Any) -> Member:
        """Adds a `SpikeMonitor`, `StateMonitor` or `RateMonitor` of a member, and returns it."""
        name = f"{member.replace('.', '_')}_monitor"
        while name in self._modules:
            name += "_"
        self._native.tap(name, member, as_json({"type": type, **options}))
        self._mirror()
        wanted = [(parameter, parameter.requires_grad) for parameter in self.parameters()]
        del self.__dict__["_bridge"]  # it covers the members that there were
        self._bridge: _core.Bridge = _core.Bridge(self._native)
        for parameter, flag in wanted:
            parameter.requires_grad_(flag)
        return self[name]

    def save(self, file: FilePath, **options: Any) -> None:
        """Writes a checkpoint, which `libsnn.load`, the `snn` command and `torch.load` open.

        An extension such as `.nir`, `.yml` or `.safetensors` picks another format, with the
        `options` of `snn convert`: `fold=True`, `nir={"dt": 1e-3}`.
        """
        if Path(file).suffix in CHECKPOINTS and not options:
            self._model.save(file, json.dumps(self._settings()))
            return
        if self._origin:
            options["nir"] = {"input_shape": self._origin.input_shape, **options.get("nir", {})}
        with tempfile.TemporaryDirectory() as folder:
            self.save(Path(folder, "network.pt"))
            _core.convert(Path(folder, "network.pt"), file, as_json({"force": True, **options}))

    def export_c(self, folder: FilePath, **options: Any) -> dict[str, Any]:
        """Writes it as plain C, with options such as `weights="int8"`. Returns files and sizes."""
        options = {"input_shape": self._origin and self._origin.input_shape, **options}
        return dict(json.loads(self._model.export_c(folder, as_json(options))))

    def __reduce__(self) -> tuple[Any, ...]:
        with tempfile.TemporaryDirectory() as folder:
            self.save(Path(folder, "network.pt"))
            return from_bytes, (Path(folder, "network.pt").read_bytes(), self._native.placement())

    def __deepcopy__(self, memo: dict[int, Any]) -> "Network":
        rebuild, arguments = self.__reduce__()
        twin: Network = rebuild(*arguments)
        memo[id(self)] = twin
        memo.update(zip(map(id, self.parameters()), twin.parameters(), strict=True))
        for name in vars(self).keys() - vars(twin).keys():
            twin.__dict__[name] = copy.deepcopy(vars(self)[name], memo)
        return twin

    def _may_set(self, name: str) -> bool:
        return True

    def _adopt(self, model: _core.Model, settings: Mapping[str, Any]) -> None:
        super().__init__(model.network)
        self._model = model
        self._bridge = _core.Bridge(model.network)
        self.auto_reset = settings.get("auto_reset", False)
        origin = settings.get("origin")
        self._origin = Origin(**origin) if origin else None
        self._calls_before_a_reset = 0
        members = ((path, self[path] if path else self) for path, _ in self.named_modules())
        self._with_parameters = [(path, member) for path, member in members if member._own]
        for name, parameter in self.named_parameters():
            if name in settings.get("fixed", ()):
                parameter.requires_grad_(False)

    def _settings(self) -> dict[str, Any]:
        """What a checkpoint needs, besides the library's own state, to give this object back."""
        fixed = [name for name, value in self.named_parameters() if not value.requires_grad]
        origin = self._origin and dataclasses.asdict(self._origin)
        return {"auto_reset": self.auto_reset, "origin": origin, "fixed": fixed}

    def _warn_of_a_missing_reset(self) -> None:
        if self._origin and self._calls_before_a_reset:
            warnings.warn(
                "this call goes on from the state that the last one left. For a new sample call "
                "reset_state(); snntorch.utils.reset does not reach a network",
                stacklevel=5,
            )
        self._calls_before_a_reset = None if self._calls_before_a_reset else 1

    def _has_samples(self, input: Inputs, leading: int) -> bool:
        """Whether samples like the model's follow so many axes."""
        shape = list(input.shape[leading:]) if isinstance(input, Tensor) else None
        return self._origin is not None and shape == self._origin.input_shape

    def _inputs(self, input: Inputs, steps: int | None) -> list[tuple[str, Tensor]]:
        if steps is not None and self._has_samples(input, leading=2):
            raise ShapeError(
                "the input is a sequence; give one step [B, ...], or call net(x) alone"
            )
        return named_inputs(input)

    def _run(self, input: Inputs, steps: int | None, outputs: Sequence[str]) -> dict[str, Tensor]:
        inputs = self._inputs(input, steps)
        names = [outputs] if isinstance(outputs, str) else [*outputs]
        with torch.set_grad_enabled(self._differentiates(inputs)):
            return dict(zip(names, self._native.run(inputs, names, steps), strict=True))

    def _differentiates(self, inputs: list[tuple[str, Tensor]]) -> bool:
        """Whether a call has to be recorded. A frozen member thaws if a gradient is asked of it."""
        wanted = any(tensor.requires_grad for _, tensor in inputs)
        for path, member in self._with_parameters:
            for name, parameter in member._own.items():
                if member._parameters.get(name) is not parameter:
                    raise Error("a network runs only with its own parameters; copy_() others in")
                wanted |= parameter.requires_grad
                if member._frozen and parameter.requires_grad:
                    self._thaw(path, member)
        return wanted and torch.is_grad_enabled()

    def _thaw(self, path: str, member: Member) -> None:
        if self._origin and path in self._origin.delays:
            member.requires_grad_(False)
        else:
            member._freeze(False)
            member.train(self.training)


def load(file: FilePath, keep_state: bool = False, **nir: Any) -> Network:
    """Opens a checkpoint, a network file or its folder, or a NIR file.

    With `keep_state` it goes on in mid-sample, from the activity that a checkpoint holds. Keywords
    such as `dt` and `reset` say what a NIR file leaves open.
    """
    model = _core.Model.load(file, as_json(nir))
    if not keep_state:
        model.network.reset_state()
    ours = Path(file).suffix in CHECKPOINTS
    network = Network.__new__(Network)
    network._adopt(model, json.loads(_core.settings_in(file)) if ours else {})
    return network


def from_bytes(checkpoint: bytes, like: Tensor) -> Network:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "network.pt").write_bytes(checkpoint)
        return load(Path(folder, "network.pt"), keep_state=True).to(like)


def named_inputs(input: Inputs) -> list[tuple[str, Tensor]]:
    if input is None:
        return []
    inputs = list(input.items()) if isinstance(input, Mapping) else [("", input)]
    for _, value in inputs:
        if not isinstance(value, Tensor):
            raise TypeError(f"an input must be a tensor, not {type(value).__name__}")
    return inputs


def as_json(tree: Mapping[str, Any]) -> str:
    """Tensors and NumPy's values become numbers and lists."""
    try:
        return json.dumps(dict(tree), allow_nan=False, default=lambda value: value.tolist())
    except (ValueError, AttributeError) as error:
        raise OptionError(f"options must be text, finite numbers or tensors: {error}") from None
