"""A whole network: building, running, saving and exporting it."""

import json
import tempfile
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, overload

import torch
from torch import Tensor

from . import _core
from ._errors import OptionError
from ._member import Member
from ._rule import Rule

FilePath = str | PathLike[str]
Inputs = Tensor | Mapping[str, Tensor] | None
CHECKPOINTS = (".pt", ".pth", ".ckpt")
CONFIGS = Path(__file__).parent / "share/snn/configs"


class Network(Member):
    """A spiking network that runs on the library's kernels, and trains like any torch module.

    `description` is a tree of types and options, as under `network` in a config; or a config's
    file; or the name of a shipped config.

    Calls go on from the present state until `reset_state`. With `auto_reset`, each `forward`
    begins with that.
    """

    auto_reset: bool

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
        inputs = named_inputs(input)
        with torch.set_grad_enabled(self._differentiates(inputs)):
            return self._native.step(inputs)

    def reset_state(self) -> None:
        """Forgets all activity, for a new sample."""
        self._native.reset_state()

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
        del self._bridge  # it covers the members that there were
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
        if self._input_shape:
            options["nir"] = {"input_shape": self._input_shape, **options.get("nir", {})}
        with tempfile.TemporaryDirectory() as folder:
            self.save(Path(folder, "network.pt"))
            _core.convert(Path(folder, "network.pt"), file, as_json({"force": True, **options}))

    def export_c(self, folder: FilePath, **options: Any) -> dict[str, Any]:
        """Writes it as plain C, with options such as `weights="int8"`. Returns files and sizes."""
        options = {"input_shape": self._input_shape, **options}
        return dict(json.loads(self._model.export_c(folder, as_json(options))))

    def __reduce__(self) -> tuple[Any, ...]:
        with tempfile.TemporaryDirectory() as folder:
            self.save(Path(folder, "network.pt"))
            return from_bytes, (Path(folder, "network.pt").read_bytes(), self._native.placement())

    def _adopt(self, model: _core.Model, settings: Mapping[str, Any]) -> None:
        super().__init__(model.network)
        self._model = model
        self._bridge = _core.Bridge(model.network)
        self.auto_reset = settings.get("auto_reset", False)
        self._input_shape: Sequence[int] | None = settings.get("input_shape")
        self._frozen = [member for member in self._members() if member._native.frozen()]
        for name, parameter in self.named_parameters():
            if name in settings.get("fixed", ()):
                parameter.requires_grad_(False)

    def _settings(self) -> dict[str, Any]:
        """What a checkpoint needs, besides the library's own state, to give this object back."""
        fixed = [name for name, value in self.named_parameters() if not value.requires_grad]
        return {"auto_reset": self.auto_reset, "input_shape": self._input_shape, "fixed": fixed}

    def _run(self, input: Inputs, steps: int | None, outputs: Sequence[str]) -> dict[str, Tensor]:
        inputs, names = named_inputs(input), [outputs] if isinstance(outputs, str) else [*outputs]
        with torch.set_grad_enabled(self._differentiates(inputs)):
            return dict(zip(names, self._native.run(inputs, names, steps), strict=True))

    def _differentiates(self, inputs: list[tuple[str, Tensor]]) -> bool:
        """Whether a call has to be recorded. A frozen member thaws if a gradient is asked of it."""
        if not torch.is_grad_enabled():
            return False
        for member in self._frozen:
            if member._native.frozen() and any(p.requires_grad for p in member.parameters(False)):
                member._native.freeze(False)
                member.train(self.training)
        return any(p.requires_grad for p in self.parameters()) or any(
            tensor.requires_grad for _, tensor in inputs
        )


def load(file: FilePath, **nir: Any) -> Network:
    """Opens a checkpoint, a network file or its folder, or a NIR file.

    Keywords such as `dt` and `reset` say what a NIR file leaves open.
    """
    model = _core.Model.load(file, as_json(nir))
    ours = Path(file).suffix in CHECKPOINTS
    network = Network.__new__(Network)
    network._adopt(model, json.loads(_core.settings_in(file)) if ours else {})
    return network


def from_bytes(checkpoint: bytes, like: Tensor) -> Network:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "network.pt").write_bytes(checkpoint)
        return load(Path(folder, "network.pt")).to(like)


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
