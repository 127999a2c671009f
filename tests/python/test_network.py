"""`libsnn.Network` as a torch module, and what else the package reaches."""

import copy
import json
import math
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import libsnn
import pytest
import torch
from torch import nn

SNN = Path(sys.executable).with_name("snn")


def linear(inputs, outputs, name, **options):
    return {
        "type": "Linear",
        "in_features": inputs,
        "out_features": outputs,
        "name": name,
    } | options


def two_layers(inputs=8, hidden=16, **cells):
    torch.manual_seed(0)
    layers = [linear(inputs, hidden, "fc1"), {"type": "LIF", "name": "cells", **cells}]
    layers += [linear(hidden, 3, "fc2"), {"type": "LI", "name": "readout"}]
    return libsnn.Network({"type": "Sequential", "layers": layers})


@pytest.fixture
def x():
    torch.manual_seed(1)
    return torch.rand(10, 4, 8) * 3


def fresh(net, x):
    net.reset_state()
    return net(x)


def in_torch(weights, x):
    """`two_layers`, with an arctan surrogate and a reset that passes no gradient."""
    v, out, steps = 0, 0, []
    for step in x:
        v = 0.9 * v + step @ weights["fc1.weight"].T + weights["fc1.bias"]
        smooth = torch.atan(math.pi * (v - 1)) / math.pi
        spikes = (v > 1).to(x) + smooth - smooth.detach()
        v = v * (1 - spikes.detach())
        out = 0.9 * out + spikes @ weights["fc2.weight"].T + weights["fc2.bias"]
        steps.append(out)
    return torch.stack(steps)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("by_step", [False, True])
def test_gradients_are_autograds(x, dtype, by_step):
    net, x = two_layers().to(dtype), x.to(dtype).requires_grad_()
    weights = dict(net.named_parameters())
    out = torch.stack([net.step(step) for step in x]) if by_step else net(x)
    found = torch.autograd.grad(out.square().sum(), [x, *weights.values()])
    assert all(parameter.grad is None for parameter in net.parameters())
    expected = torch.autograd.grad(in_torch(weights, x).square().sum(), [x, *weights.values()])
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-3)


def test_gradients_add_up_and_hooks_see_them(x):
    net, seen = two_layers(), []
    net.fc1.weight.register_hook(lambda gradient: seen.append(gradient.clone()))
    for _ in range(2):
        fresh(net, x).sum().backward()
    assert seen[0].any() and net.fc1.weight.grad.equal(seen[0] + seen[1])


@pytest.mark.parametrize("options", [{}, {"fused": True}, {"foreach": True}])
def test_the_kernels_see_what_an_optimiser_writes(x, options):
    net = two_layers()
    twin = {name: p.detach().contiguous().requires_grad_() for name, p in net.named_parameters()}
    twin = copy.deepcopy(twin)
    for weights, run in (net.parameters(), fresh), (twin.values(), lambda _, x: in_torch(twin, x)):
        optimiser = torch.optim.Adam(weights, 0.01, **options)
        for _ in range(3):
            optimiser.zero_grad()
            run(net, x).square().mean().backward()
            optimiser.step()
    torch.testing.assert_close(dict(net.named_parameters()), twin, rtol=0, atol=1e-4)
    net.fc1.weight.data.mul_(-1)
    torch.testing.assert_close(fresh(net, x), in_torch(net.state_dict(), x), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"amsgrad": True}, {"weight_decay": 0.1, "decoupled_weight_decay": True}]
)
def test_our_adam_is_torchs_and_takes_over_its_state(options):
    convolution = {"type": "Conv2d", "in_channels": 2, "out_channels": 3, "kernel_size": [2, 4]}
    ours = [*two_layers().parameters(), *libsnn.Network(convolution).parameters()]
    theirs = [nn.Parameter(p.detach().clone(memory_format=torch.contiguous_format)) for p in ours]
    adams = [libsnn.Adam(ours, 0.01, **options), torch.optim.Adam(theirs, 0.01, **options)]
    schedules = [torch.optim.lr_scheduler.OneCycleLR(adam, 0.1, 9) for adam in adams]
    for step in range(6):
        for mine, other in zip(ours, theirs, strict=True):
            mine.grad = other.grad = torch.randn_like(other)
        for part in *adams, *schedules:
            part.step()
        if step == 2:
            adams[0].load_state_dict(copy.deepcopy(adams[1].state_dict()))
    torch.testing.assert_close(ours, theirs)


def test_it_trains_between_torch_layers(x):
    whole = nn.Sequential(nn.Linear(8, 8), two_layers(), nn.Linear(3, 2))
    whole(x).sum().backward()
    assert all(parameter.grad.any() for parameter in whole.parameters())
    other = nn.Sequential(nn.Linear(8, 8), two_layers(), nn.Linear(3, 2))
    other[1].fc1.weight.data.zero_()
    other.load_state_dict(whole.state_dict())
    whole[1].reset_state()
    assert other(x).equal(whole(x))


def test_a_state_dict_holds_sparse_wiring_and_names_what_does_not_fit(x):
    description = {"type": "Sparse", "in_features": 8, "out_features": 9, "probability": 0.5}
    first, second = libsnn.Network(description), libsnn.Network(description)
    assert not first(x).equal(second(x))
    second.load_state_dict(first.state_dict())
    assert fresh(first, x).equal(fresh(second, x))
    weights = two_layers(hidden=5).state_dict() | {"fc1.extra": x, "fc3.weight": x}
    del weights["fc2.bias"]
    with pytest.raises(RuntimeError) as refusal:
        two_layers().load_state_dict(weights)
    for key in "fc1.weight", "fc1.extra", "fc3.weight", "fc2.bias":
        assert key in str(refusal.value)


@pytest.mark.parametrize(
    "change",
    [
        lambda net: setattr(net.fc1, "weight", nn.Parameter(torch.zeros(16, 8))),
        lambda net: setattr(net, "fc2", nn.Linear(16, 7)),
        lambda net: setattr(net.cells, "threshold", 100),
        lambda net: delattr(net, "fc2"),
        lambda net: net.cells.register_forward_hook(print),
        lambda net: net.share_memory(),
        lambda net: torch.func.functional_call(
            net, {"fc1.bias": torch.ones(16)}, torch.ones(1, 1, 8)
        ),
    ],
)
def test_changes_that_the_kernels_would_not_see_are_refused(change):
    with pytest.raises(libsnn.Error):
        change(two_layers())


def test_a_copy_of_an_optimiser_trains_the_copy_of_its_network():
    net = two_layers()
    net.notes = ["mine"]
    twin, optimiser = copy.deepcopy((net, torch.optim.SGD(net.parameters())))
    assert optimiser.param_groups[0]["params"][0] is twin.fc1.weight and twin.notes == ["mine"]


def test_modes_reach_the_library(x):
    net = libsnn.Network({"type": "Sequential", "layers": [{"type": "Dropout"}]})
    assert not fresh(net, x).equal(x)
    assert fresh(nn.Sequential(net).eval()[0], x).equal(x) and not net[0].training


def test_outputs_by_name(x):
    net = two_layers()
    named = net(x, outputs=["", "fc1", "cells"])
    torch.testing.assert_close(named["fc1"], x @ net.fc1.weight.T + net.fc1.bias)
    assert named[""].equal(fresh(net, x))
    net.reset_state()
    assert net.step(x[0], outputs=["cells"])["cells"].equal(named["cells"][0])


def test_copies_and_files_carry_on_alike(x, tmp_path):
    net = two_layers()
    net.fc1.bias.requires_grad_(False)
    net(x[:5])
    net.save(tmp_path / "net.pt")
    assert torch.load(tmp_path / "net.pt")["state_dict"]["fc1.weight"].equal(net.fc1.weight)
    others = [
        copy.deepcopy(net),
        pickle.loads(pickle.dumps(net)),
        libsnn.load(tmp_path / "net.pt", True),
    ]
    rest = net(x[5:])
    for other in others:
        assert other(x[5:]).equal(rest) and not other.fc1.bias.requires_grad
        assert other.fc1.weight.data_ptr() != net.fc1.weight.data_ptr()
    net.save(tmp_path / "text/net.yml")
    with pytest.warns(match="other tools"):
        net.save(tmp_path / "net.nir")
    for name in "text/net.yml", "net.nir", "net.pt":
        torch.testing.assert_close(libsnn.load(tmp_path / name)(x), fresh(net, x))
    assert libsnn.Network(net.describe()).describe() == net.describe()


def test_a_shipped_config_brings_its_local_rules():
    net = libsnn.Network("mnist_stdp")
    before = net["input"].weight.clone()
    net(torch.rand(1, 784), steps=50)
    assert repr(net.rules) == "[Rule(STDP)]" and not net["input"].weight.equal(before)


def pair_with(rule, **options):
    """One synapse. Its source fires in step 0, and its target in step 3, driven by another."""
    layers = [linear(2, 1, "link", bias=False, weight=[[0.1, 2]]), {"type": "LIF"}]
    net = libsnn.Network({"type": "Sequential", "layers": layers})
    x = torch.zeros(4, 1, 2)
    x[0, 0, 0] = x[3, 0, 1] = 1
    return net, net.add_rule(rule, pre_trace={"tau": 10}, **options), x


def test_stdp_follows_its_window():
    net, rule, x = pair_with("STDP", a_plus=0.5)
    net(x)
    assert net.link.weight[0, 0].item() == pytest.approx(0.1 + 0.5 * math.exp(-3 / 10))
    rule.learning, before = False, net.link.weight.clone()
    fresh(net, x)
    assert net.link.weight.equal(before)


def test_weights_are_normalised_and_clipped_between_samples():
    net, _, x = pair_with("STDP", normalize=1, w_min=0, w_max=0.7)
    net(x)
    net.reset_state()
    assert net.link.weight[0, 1].item() == pytest.approx(0.7) and net.link.weight.sum() <= 1


def test_a_reward_comes_later():
    net, rule, x = pair_with("MSTDPET", lr=0.1)
    net(x)
    assert net.link.weight[0, 0].item() == pytest.approx(0.1)
    rule.reward(-2)
    assert net.link.weight[0, 0].item() == pytest.approx(0.1 - 0.2 * math.exp(-3 / 10))


def test_monitors_record_and_training_goes_on(x):
    net = two_layers()
    net.fc2.bias.requires_grad_(False)
    raster, trace = net.monitor("cells"), net.monitor("cells", "StateMonitor", neurons=[2])
    named = net(x, outputs=["", "cells"])
    assert len(raster.recorded()) > 0 and raster.recorded().equal(named["cells"].nonzero())
    assert trace.recorded()[-1, :, 0].equal(net.cells.state("v")[:, 2])
    named[""].sum().backward()
    assert net.fc1.weight.grad.any() and net.fc2.bias.grad is None


def test_event_files(tmp_path):
    (tmp_path / "events.csv").write_text("t,x,y,p\n0,1,2,1\n400,3,0,0\n1500,1,2,1\n")
    events = libsnn.read_events(tmp_path / "events.csv", sensor=(4, 3))
    assert (events.t.tolist(), events.x.tolist()) == ([0, 400, 1500], [1, 3, 1])
    assert (events.y.tolist(), events.polarity.tolist()) == ([2, 0, 2], [1, 0, 1])
    frames = torch.cat(list(libsnn.read_frames(tmp_path / "events.csv", 1000, sensor=(4, 3))))
    assert frames.shape == (2, 2, 3, 4)
    assert frames.nonzero().tolist() == [[0, 0, 0, 3], [0, 1, 2, 1], [1, 1, 2, 1]]


def test_exported_c_gives_the_same_outputs(x, tmp_path):
    net = two_layers()
    sources = [name for name in net.export_c(tmp_path / "c")["files"] if name.endswith(".c")]
    subprocess.run(["cc", *sources, "-lm", "-o", tmp_path / "model"], check=True)
    frames = x[:, 0].contiguous().numpy().tobytes()
    answer = subprocess.run(tmp_path / "model", input=frames, capture_output=True, check=True)
    found = torch.frombuffer(bytearray(answer.stdout), dtype=torch.float32)
    torch.testing.assert_close(found, net(x)[:, 0].flatten())


def test_other_threads_run_during_a_call():
    """Only a thread that runs in mid-call can find the network in use."""
    net, refusals = two_layers(hidden=2000).requires_grad_(False), []

    def call_until_refused():
        for _ in range(200):
            try:
                net(torch.rand(4, 8), 1000, outputs=[])
            except libsnn.Error as error:
                refusals.append(str(error))
            if refusals:
                return

    other = threading.Thread(target=call_until_refused)
    other.start()
    call_until_refused()
    other.join()
    assert "in use by another thread" in refusals[0]


@pytest.mark.parametrize(
    ("misuse", "error", "message"),
    [
        (lambda: two_layers(decya=0.5), libsnn.OptionError, "did you mean 'decay'"),
        (lambda: two_layers(decay=math.nan), libsnn.OptionError, "finite"),
        (lambda: two_layers()(torch.zeros(3, 2, 7)), libsnn.ShapeError, "layer 'fc1'"),
        (lambda: two_layers()([1.0]), TypeError, "must be a tensor"),
        (lambda: two_layers().fc1(torch.zeros(2, 8)), libsnn.Error, "whole network"),
        (lambda: two_layers().add_rule("BPTT"), libsnn.Error, "backward"),
        (lambda: two_layers().monitor("cell"), libsnn.OptionError, "did you mean 'cells'"),
        (lambda: libsnn.load("nowhere.pt"), libsnn.FileError, "nowhere.pt"),
        (lambda: libsnn.load("\udcff.pt"), OSError, "xff"),
    ],
)
def test_errors_are_pythons(misuse, error, message):
    with pytest.raises(error, match=message):
        misuse()


def test_warnings_are_pythons():
    source = {"type": "PoissonSource", "neurons": 4, "rate": 234}
    with pytest.warns(UserWarning, match="counts"):
        libsnn.Network(source)(steps=2)


def test_another_torch_is_named_at_import():
    program = "import torch; torch.__version__ = '2.9.1+cpu'; import libsnn"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=False)
    assert b"built for torch 2.16, but torch 2.9.1+cpu is installed" in done.stderr


def test_the_command_comes_with_its_configs(tmp_path):
    two_layers().save(tmp_path / "net.pt")
    assert b"fc1" in subprocess.check_output([SNN, "inspect", tmp_path / "net.pt"])
    run = [SNN, "simulate", "cuba", "--set", "steps=10", "--json"]
    assert json.loads(subprocess.check_output(run, cwd=tmp_path))
