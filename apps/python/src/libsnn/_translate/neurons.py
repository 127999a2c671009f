"""The neurons of snnTorch and SpikingJelly in the library's terms. Neither library is imported."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import TranslationError
from .surrogates import firing_options
from .terms import Description, Shape

NEVER = 1e30  # a threshold that is not reached
# For each parameter of a neuron, the options that it may stand for, and the sign between the two.
CONSTANTS = {
    "beta": {"decay": 1},
    "alpha": {"synapse_decay": 1},
    "threshold": {"threshold": 1},
    "w": {"tau": -1, "decay": -1},  # 1 / tau = sigmoid(w)
}


@dataclass
class Cells:
    """A population. Options are numbers or tensors, and `learn` says how some are learned."""

    options: Description
    learn: dict[str, Description] = field(default_factory=dict)
    resets: bool = True
    potential: str = "membrane"  # the `output` that is the model's membrane potential


@dataclass
class Kind:
    """How to translate a class of neurons, and the state that its forward takes, in order."""

    translate: Callable[[Any], Cells]
    states: tuple[str, ...]

    @property
    def potential(self) -> str:
        return self.states[-1]


def suits_our_reset(options: Description, learn: dict[str, Description]) -> bool:
    """Our `subtract_next` divides by the decay, and expects v to start below the threshold."""
    above_zero = options["threshold"].min() >= 0 and "threshold" not in learn
    return bool(above_zero and options["decay"].min() >= 0.01)


def snntorch_cells(module: Any, options: Description, delayed: bool, drops_input: bool) -> Cells:
    """`drops_input`: whether a delayed reset to zero also clears the input of its step."""
    if module.state_quant or module.inhibition:
        option = "state_quant" if module.state_quant else "inhibition"
        raise TranslationError(f"has {option}, which has no translation; leave it out")
    options |= {"threshold": module.threshold, **firing_options(module.spike_grad)}
    learn: dict[str, Description] = {
        name: {} for name, value in options.items() if isinstance(value, nn.Parameter)
    }
    for name in ("decay", "synapse_decay"):
        if name in options and "gain" not in options:
            options[name] = options[name].clamp(0, 1)
    if module.reset_mechanism == "none":
        return Cells(options, learn, resets=False)
    if options["type"] == "SnnTorchAlpha":
        options["reset"] = module.reset_mechanism
    elif module.reset_mechanism == "zero" and delayed and drops_input and "threshold" in learn:
        options |= {"type": "SnnTorchLIF", "reset": "zero_next"}
    elif module.reset_mechanism == "zero":
        options |= {"refractory": int(delayed and drops_input), "detach_reset": delayed}
    elif "gain" in options or (delayed and suits_our_reset(options, learn)):
        options["reset"] = "subtract_next"
    else:
        reset = "subtract_next" if delayed else "subtract"
        options |= {"type": "SnnTorchLIF", "reset": reset, "detach_reset": delayed}
    return Cells(options, learn, potential="membrane" if delayed else "voltage")


def leaky(module: Any) -> Cells:
    options = {"type": "LIF", "decay": module.beta}
    return snntorch_cells(module, options, module.reset_delay, hasattr(module, "recurrent"))


def synaptic(module: Any) -> Cells:
    options = {"type": "CubaLIF", "decay": module.beta, "synapse_decay": module.alpha}
    delayed = module.reset_delay or hasattr(module, "recurrent")  # RSynaptic ignores the option
    return snntorch_cells(module, options, delayed, True)


def lapicque(module: Any) -> Cells:
    gain = module.time_step.double() / module.C.double()
    options = {"type": "LIF", "decay": 1 - gain / module.R.double(), "gain": gain}
    return snntorch_cells(module, options, True, True)


def alpha(module: Any) -> Cells:
    options = {"type": "SnnTorchAlpha", "decay": module.beta, "synapse_decay": module.alpha}
    return snntorch_cells(module, options, True, True)


def spikingjelly_cells(module: Any, options: Description) -> Cells:
    options |= {
        "threshold": min(module.v_threshold, NEVER),
        "detach_reset": module.detach_reset,
        **firing_options(module.surrogate_function),
    }
    if module.v_reset is None:
        options["reset"] = "subtract"
    elif options["type"] == "CubaLIF":  # it starts there, but leaks towards 0
        options |= {"v_reset": module.v_reset, "v_init": module.v_reset}
    else:
        options["v_rest"] = module.v_reset
    return Cells(options, potential="voltage")


def if_node(module: Any) -> Cells:
    return spikingjelly_cells(module, {"type": "IF"})


def lif_node(module: Any) -> Cells:
    gain = 1 / module.tau if module.decay_input else 1
    return spikingjelly_cells(module, {"type": "LIF", "decay": 1 - 1 / module.tau, "gain": gain})


def parametric_lif_node(module: Any) -> Cells:
    tau = 1 + math.exp(-module.w.item())
    if module.decay_input:
        cells = spikingjelly_cells(module, {"type": "PLIF", "tau": tau})
        cells.learn["tau"] = {}
    else:
        cells = spikingjelly_cells(module, {"type": "LIF", "decay": 1 - 1 / tau})
        cells.learn["decay"] = {"min": 0, "max": 1, "through": "sigmoid"}
    return cells


def cuba_lif_node(module: Any) -> Cells:
    options = {"type": "CubaLIF", "decay": module.v_decay, "synapse_decay": module.c_decay}
    return spikingjelly_cells(module, options)


def synapse_filter(module: Any) -> Cells:
    """It has no spikes; what it passes on takes their place."""
    tau = 1 + math.exp(-module.w.item()) if module.learnable else module.tau
    learn = {"tau": {"min": 1, "through": "exp"}} if module.learnable else {}
    return Cells({"type": "SynapseFilter", "tau": tau}, learn, potential="voltage")


KINDS = {
    "snntorch.Leaky": Kind(leaky, ("mem",)),
    "snntorch.Synaptic": Kind(synaptic, ("syn", "mem")),
    "snntorch.Lapicque": Kind(lapicque, ("mem",)),
    "snntorch.Alpha": Kind(alpha, ("syn_exc", "syn_inh", "mem")),
    "snntorch.RLeaky": Kind(leaky, ("spk", "mem")),
    "snntorch.RSynaptic": Kind(synaptic, ("spk", "syn", "mem")),
    "spikingjelly.IFNode": Kind(if_node, ("v",)),
    "spikingjelly.SimpleIFNode": Kind(if_node, ("v",)),
    "spikingjelly.LIFNode": Kind(lif_node, ("v",)),
    "spikingjelly.SimpleLIFNode": Kind(lif_node, ("v",)),
    "spikingjelly.ParametricLIFNode": Kind(parametric_lif_node, ("v",)),
    "spikingjelly.CUBALIFNode": Kind(cuba_lif_node, ("c", "v")),
    "spikingjelly.SynapseFilter": Kind(synapse_filter, ("out_i",)),
}
NEURON_BASES = {"snntorch.SpikingNeuron", "spikingjelly.BaseNode", "spikingjelly.SimpleBaseNode"}


def class_name(cls: type) -> str:
    return f"{cls.__module__.partition('.')[0]}.{cls.__name__}"


def library_class(module: nn.Module) -> str:
    """The name of its class, or of the base that its class only configures."""
    for cls in type(module).__mro__:
        methods = {name for name, value in vars(cls).items() if callable(value)}
        if not methods <= {"__init__", "extra_repr"} or class_name(cls) in KINDS:
            return class_name(cls)
    return ""


def is_neuron(module: nn.Module) -> bool:
    return any(class_name(cls) in {*NEURON_BASES, *KINDS} for cls in type(module).__mro__)


def kind_of(module: nn.Module) -> Kind:
    if kind := KINDS.get(library_class(module)):
        return kind
    known = ", ".join(name.partition(".")[2] for name in KINDS)
    raise TranslationError(
        f"is a neuron with no translation; use one of {known}. For a readout that never fires, give one "
        'the threshold float("inf") and read its potential'
    )


def spread(value: Any, shape: Shape, learned: bool) -> Any:
    """A constant as an option: one number, one for each channel, or one for each neuron."""
    if not isinstance(value, Tensor):
        return value
    if value.numel() == 1:
        return max(-NEVER, min(NEVER, float(value.item())))
    sizes = (1,) * (len(shape) + 1 - value.dim()) + tuple(value.shape)
    if len(shape) == 3 and sizes == (1, shape[0], 1, 1):
        return value.flatten().tolist()
    if sizes[0] != 1 or (learned and sizes[1:] != shape):
        raise TranslationError(
            f"has a constant of shape {list(value.shape)} for neurons of shape {list(shape)}; "
            "give one value, one for each channel of an image, or one for each neuron"
        )
    return torch.broadcast_to(value, (1, *shape)).flatten().tolist()


def population(options: Description, learn: dict[str, Description], shape: Shape) -> Description:
    described = {name: spread(value, shape, name in learn) for name, value in options.items()}
    if any(isinstance(value, list) for value in described.values()):
        described["shape"] = list(shape)
    if learned := [{"option": name, **how} for name, how in learn.items() if name in options]:
        described["learn"] = learned
    return described
