"""Models in the styles of the snnTorch and SpikingJelly tutorials, and how their users run them."""

import math
from dataclasses import dataclass, field

import snntorch as snn
import torch
import torch.nn.functional as F
from snntorch import surrogate, utils
from spikingjelly.activation_based import functional, layer, neuron
from spikingjelly.activation_based import surrogate as sj_surrogate
from torch import nn

STEPS, BATCH = 12, 4
MODELS = {}


@dataclass
class Case:
    build: object
    shape: tuple
    run: object  # of the model and [T, B, ...]; gives what the model returns
    static: bool = False
    finish: object = None  # what is left to do with the network's steps
    warns: str = ""
    options: dict = field(default_factory=dict)


def reset(model):
    for module in model.modules():
        if hasattr(module, "reset_mem"):
            module.reset_mem()
    functional.reset_net(nn.ModuleList(m for m in model.modules() if hasattr(m, "_memories")))


def first(result):
    return result[0] if isinstance(result, tuple) else result


def by_step(model, x):
    reset(model)
    return torch.stack([first(model(step)) for step in x])


def whole(model, x):
    reset(model)
    return first(model(x))


def held(model, x):
    return whole(model, x[0])


def model(shape, run=by_step, **rest):
    def register(build):
        MODELS[build.__name__] = Case(build, shape, run, run is held, **rest)
        return build

    return register


@model((1, 6, 6), held)
class LoopInForward(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.fc1, self.lif1 = nn.Linear(36, 30), snn.Leaky(beta=0.95)
        self.fc2, self.lif2 = nn.Linear(30, 10), snn.Leaky(beta=0.95, **options)

    def forward(self, x):
        mem1, mem2 = self.lif1.init_leaky(), self.lif2.init_leaky()
        spikes, potentials = [], []
        for _ in range(STEPS):
            spk1, mem1 = self.lif1(self.fc1(x.flatten(1)), mem1)
            spk2, mem2 = self.lif2(self.fc2(spk1), mem2)
            spikes.append(spk2)
            potentials.append(mem2)
        return torch.stack(spikes, dim=0), torch.stack(potentials, dim=0)


@model((2, 16, 16))
def convolutions_with_hidden_state():
    options = {"beta": 0.5, "spike_grad": surrogate.fast_sigmoid(slope=25), "init_hidden": True}
    return nn.Sequential(
        nn.Conv2d(2, 6, 5),
        nn.MaxPool2d(2),
        snn.Leaky(**options),
        nn.Conv2d(6, 8, 3),
        snn.Leaky(**options),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Linear(32, 10),
        snn.Leaky(output=True, **options),
    )


@model((1, 10, 10), warns="in every step")
class ResetInEveryStep(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv1, self.lif1 = nn.Conv2d(1, 4, 3), snn.Leaky(beta=0.5)
        self.fc1, self.lif2 = nn.Linear(64, 10), snn.Leaky(beta=0.5)

    def forward(self, x):
        mem1, mem2 = self.lif1.init_leaky(), self.lif2.init_leaky()
        spk1, mem1 = self.lif1(F.max_pool2d(self.conv1(x), 2), mem1)
        return self.lif2(self.fc1(spk1.view(BATCH, -1)), mem2)


@model((3,), whole)
class Regression(nn.Module):
    def __init__(self):
        super().__init__()
        self.timesteps = STEPS
        self.fc_in, self.fc_out = nn.Linear(3, 40), nn.Linear(40, 1)
        self.lif_in = snn.Leaky(
            beta=torch.rand(40), threshold=torch.rand(40), learn_beta=True, learn_threshold=True
        )
        self.li_out = snn.Leaky(beta=torch.rand(1), learn_beta=True, reset_mechanism="none")

    def forward(self, x):
        mem1, mem2, record = self.lif_in.init_leaky(), self.li_out.init_leaky(), []
        for step in range(self.timesteps):
            spikes, mem1 = self.lif_in(self.fc_in(x[step, :, :]), mem1)
            _, mem2 = self.li_out(self.fc_out(spikes), mem2)
            record.append(mem2)
        return torch.stack(record)


@model((12,), whole)
class SynapticAndRecurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.fc1, self.fc2 = nn.Linear(12, 20), nn.Linear(20, 5, bias=False)
        self.lif1 = snn.RSynaptic(alpha=0.7, beta=0.8, linear_features=20, learn_alpha=True)
        self.lif2 = snn.Synaptic(alpha=0.5, beta=0.9, spike_grad=surrogate.sigmoid(5))

    def forward(self, x):
        spk1, syn1, mem1 = self.lif1.init_rsynaptic()
        syn2, mem2 = self.lif2.init_synaptic()
        out = torch.zeros(x.size(0), x.size(1), 5)
        for step, frame in enumerate(x):
            spk1, syn1, mem1 = self.lif1(self.fc1(frame), spk1, syn1, mem1)
            out[step], syn2, mem2 = self.lif2(self.fc2(spk1), syn2, mem2)
        return out


@model((12,))
def recurrent_kinds():
    return nn.Sequential(
        nn.Linear(12, 16),
        snn.RLeaky(beta=0.9, linear_features=16, init_hidden=True, reset_mechanism="zero"),
        nn.Linear(16, 16),
        snn.RLeaky(beta=0.8, all_to_all=False, V=0.5, init_hidden=True),
        nn.Linear(16, 8),
        snn.RLeaky(beta=0.8, all_to_all=False, V=torch.randn(8), init_hidden=True),
    )


@model((2, 6, 6))
def recurrent_convolution():
    cells = snn.RLeaky(beta=0.9, conv2d_channels=4, kernel_size=3, init_hidden=True)
    return nn.Sequential(nn.Conv2d(2, 4, 3, padding="same"), cells, nn.AvgPool2d(2))


@model((12,))
def every_reset():
    layers = [nn.Linear(12, 16), snn.Lapicque(beta=0.9, threshold=0.1, init_hidden=True)]
    for cells in [
        snn.Leaky(0.9, reset_delay=False, threshold=0.3, learn_threshold=True, init_hidden=True),
        snn.Leaky(0.9, reset_delay=False, reset_mechanism="zero", init_hidden=True),
        snn.Leaky(0.9, reset_mechanism="zero", graded_spikes_factor=1.5, init_hidden=True),
        snn.Leaky(0.0, threshold=0.5, init_hidden=True),
        snn.Synaptic(0.6, 0.8, reset_mechanism="zero", init_hidden=True),
        snn.Synaptic(0.6, 0.8, reset_mechanism="zero", learn_threshold=True, init_hidden=True),
        snn.Synaptic(0.6, 0.8, reset_delay=False, learn_beta=True, init_hidden=True),
        snn.Synaptic(0.6, 0.8, reset_mechanism="none", init_hidden=True),
    ]:
        layers += [nn.Linear(16, 16), cells]
    return nn.Sequential(*layers)


@model((12,))
def alpha_neurons():
    return nn.Sequential(
        nn.Linear(12, 16),
        snn.Alpha(alpha=0.9, beta=0.8, learn_beta=True, init_hidden=True),
        nn.Linear(16, 16),
        snn.Alpha(0.7, 0.4, threshold=0.5, reset_mechanism="subtract", init_hidden=True),
    )


class OwnSpike(torch.autograd.Function):
    @staticmethod
    def forward(ctx, margin):
        ctx.save_for_backward(margin)
        return (margin > 0).float()

    @staticmethod
    def backward(ctx, gradient):
        return gradient / (1 + (math.pi * ctx.saved_tensors[0]) ** 2)


@model((12,), lambda net, x: net(x.transpose(0, 1)).transpose(0, 1), warns="transpose")
class BatchFirstWithOwnRecurrence(nn.Module):
    def __init__(self):
        super().__init__()
        self.fc, self.back, self.norm = nn.Linear(12, 16), nn.Linear(16, 16), nn.LayerNorm(16)
        self.cells = snn.Leaky(beta=0.9, spike_grad=OwnSpike.apply, init_hidden=True)

    def forward(self, x):
        utils.reset(self)
        currents, spikes, record = self.fc(x), torch.zeros(len(x), 16), []
        for step in range(x.shape[1]):
            spikes = self.cells(self.norm(currents[:, step] + self.back(spikes)))
            record.append(spikes)
        return torch.stack(record, 1)


@model((3, 8, 8))
class Branches(nn.Module):
    def __init__(self):
        super().__init__()
        self.wide, self.narrow = nn.Conv2d(3, 4, 3, padding=1), nn.Conv2d(3, 2, 1)
        self.norm, self.mix = nn.BatchNorm2d(6), nn.Conv2d(6, 6, 3, padding=1, groups=2)
        beta = torch.rand(6, 1, 1)
        self.lif1 = snn.Leaky(beta=beta, learn_beta=True, init_hidden=True)
        self.lif2, self.lif3 = (snn.Leaky(beta=0.8, init_hidden=True) for _ in range(2))
        self.head = nn.Linear(6, 5)

    def forward(self, x):
        a = self.lif1(self.norm(torch.cat([self.wide(x), self.narrow(x)], dim=1)))
        b = self.lif2(self.mix(a) + 0.5 * a)
        return self.lif3(self.head((b * (1 - a) + a).mean((2, 3)) * 4))


@model((1, 6, 6))
def single_layer():
    cells = neuron.LIFNode(tau=2.0, surrogate_function=sj_surrogate.ATan())
    return nn.Sequential(layer.Flatten(), layer.Linear(36, 10, bias=False), cells)


@model((1, 8, 8), held, finish=lambda out: out.mean(0), warns=r"out\.mean\(0\)")
class RepeatedInput(nn.Module):
    def __init__(self):
        super().__init__()
        self.T = STEPS
        self.conv_fc = nn.Sequential(
            layer.Conv2d(1, 4, kernel_size=3, padding=1, bias=False),
            layer.BatchNorm2d(4),
            neuron.IFNode(surrogate_function=sj_surrogate.ATan()),
            layer.MaxPool2d(2, 2),
            layer.Flatten(),
            layer.Linear(64, 10, bias=False),
            neuron.IFNode(surrogate_function=sj_surrogate.ATan()),
        )
        functional.set_step_mode(self, step_mode="m")

    def forward(self, x):
        return self.conv_fc(x.unsqueeze(0).repeat(self.T, 1, 1, 1, 1)).mean(0)


@model((2, 8, 8), whole)
def gestures_with_voting():
    cells = {"surrogate_function": sj_surrogate.ATan(), "detach_reset": True}
    net = nn.Sequential(
        layer.Conv2d(2, 4, 3, padding=1, bias=False),
        layer.BatchNorm2d(4),
        neuron.ParametricLIFNode(init_tau=2.5, **cells),
        layer.MaxPool2d(2, 2),
        layer.Flatten(),
        layer.Dropout(0.0),
        layer.Linear(64, 30),
        neuron.ParametricLIFNode(decay_input=False, **cells),
        layer.VotingLayer(10),
    )
    functional.set_step_mode(net, "m")
    return net


class Residual(nn.Module):
    def __init__(self, channels):
        super().__init__()
        convolution = nn.Conv2d(channels, channels, 3, padding=1, bias=False)
        self.body = layer.SeqToANNContainer(convolution, nn.BatchNorm2d(channels))
        self.sn = neuron.IFNode(v_reset=None, step_mode="m")

    def forward(self, x):
        out = self.sn(self.body(x))
        out += x.clone()
        return out


class NotInPlace(Residual):
    def forward(self, x):
        return self.sn(self.body(x)) + x


@model((3, 6, 6), whole, finish=lambda out: out[-1], warns=r"out\[-1\]")
class SewResNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem = layer.Conv2d(3, 4, 3, step_mode="m")
        self.sn = neuron.LIFNode(decay_input=False, v_reset=-0.2, step_mode="m")
        self.blocks = nn.Sequential(Residual(4), NotInPlace(4))
        self.pool, self.fc = layer.AdaptiveAvgPool2d((1, 1), step_mode="m"), nn.Linear(4, 5)

    def forward(self, x):
        x = self.pool(self.blocks(self.sn(self.stem(x))))
        return self.fc(torch.flatten(x, 2).mean(0))


@model((10,), whole)
def recurrent_containers():
    return nn.Sequential(
        layer.Linear(10, 12),
        layer.LinearRecurrentContainer(neuron.IFNode(detach_reset=True), 12, 12, step_mode="m"),
        layer.Linear(12, 6),
        layer.ElementWiseRecurrentContainer(
            neuron.LIFNode(v_threshold=0.3, surrogate_function=sj_surrogate.Erf()),
            lambda y, x: x - y,
            step_mode="m",
        ),
        layer.Delay(2, step_mode="m"),
    )


@model((10,), whole)
def stateful_synapses():
    net = nn.Sequential(
        layer.Linear(10, 12),
        neuron.IFNode(surrogate_function=sj_surrogate.ATan(), detach_reset=True),
        layer.SynapseFilter(tau=2.0, learnable=True),
        layer.Linear(12, 6),
        neuron.IFNode(surrogate_function=sj_surrogate.ATan(), detach_reset=True),
        layer.SynapseFilter(tau=5.0),
    )
    functional.set_step_mode(net, "m")
    return net


@model((2, 12), whole, finish=lambda out: out[-1], warns=r"out\[-1\]")
class PotentialAsOutput(nn.Module):
    def __init__(self):
        super().__init__()
        self.features = nn.Sequential(
            nn.Conv1d(2, 4, 3),
            nn.MaxPool1d(2),
            neuron.CUBALIFNode(),
            nn.Flatten(),
            nn.Linear(20, 3),
        )
        self.readout = neuron.LIFNode(tau=4.0, v_threshold=float("inf"))

    def forward(self, x):
        for frame in x:
            self.readout(self.features(frame))
        return self.readout.v


@model((12,), held, finish=lambda out: out.mean(0), warns=r"out\.mean\(0\)")
class CountsItsSpikes(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(12, 20), nn.BatchNorm1d(20, affine=False))
        spike = sj_surrogate.PiecewiseQuadratic()
        self.rest = nn.Sequential(
            neuron.IFNode(surrogate_function=spike), nn.Linear(20, 5), neuron.LIFNode(tau=3.0)
        )

    def forward(self, x):
        x, count = self.encoder(x), 0.0
        for _ in range(STEPS):
            count += self.rest(x)
        return count / STEPS


def lively(case, seed=0):
    """The model, with weights that make all its layers fire, and an input."""
    torch.manual_seed(seed)
    built = case.build()
    with torch.no_grad():
        for name, parameter in built.named_parameters():
            if name.endswith("weight") and parameter.dim() > 1:
                parameter.mul_(3)
    x = torch.rand(STEPS, BATCH, *case.shape) * 2
    return built, x[:1].expand_as(x) if case.static else x
