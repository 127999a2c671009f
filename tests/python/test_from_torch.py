"""Translations against the two libraries themselves, in float32 and on the kernels."""

import contextlib
import copy

import libsnn
import pytest
import snntorch as snn
import torch
import torch.nn.functional as F
from models import BATCH, MODELS, STEPS, LoopInForward, by_step, lively, reset
from snntorch import surrogate
from spikingjelly.activation_based import encoding, functional, layer, neuron
from torch import nn


def convert(case, model, x):
    with pytest.warns(match=case.warns) if case.warns else contextlib.nullcontext():
        return libsnn.from_torch(model, x[0])


def gradients_as_the_models(fast, case):
    """Each gradient takes its parameter's place, and goes back by the way that weights do."""
    twin = copy.deepcopy(fast)
    for theirs, ours in zip(twin.parameters(), fast.parameters(), strict=True):
        if ours.grad is not None:
            theirs.data.copy_(ours.grad)
    return dict(libsnn.to_torch(twin, case.build()).named_parameters())


def assert_close(ours, theirs, tolerance=1e-4):
    torch.testing.assert_close(
        ours, theirs, rtol=0, atol=tolerance * theirs.abs().max().item() + 1e-6
    )


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_spikes_and_gradients_are_the_models(name, training):
    case = MODELS[name]
    model, x = lively(case)
    fast = convert(case, model.train(training), x)
    expected = case.run(model, x)
    found = (case.finish or torch.clone)(fast(x))
    assert expected.std() > 0
    if set(expected.unique().tolist()) <= {0, 1}:
        assert found.equal(expected)
    assert_close(found, expected, 1e-5)

    direction = torch.randn_like(expected)
    expected.backward(direction)
    found.backward(direction)
    gradients = gradients_as_the_models(fast, case)
    largest = max(p.grad.abs().max() for p in model.parameters() if p.grad is not None)
    for key, parameter in model.named_parameters():
        if parameter.grad is not None and parameter.grad.abs().max() > 1e-5 * largest:
            assert_close(gradients[key].detach(), parameter.grad, 1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_what_was_trained_and_saved_goes_back(name, tmp_path):
    case = MODELS[name]
    model, x = lively(case)
    fast = convert(case, model, x)
    before = fast(x)
    (before * torch.randn_like(before)).sum().backward()
    torch.optim.Adam(fast.parameters(), 0.02).step()
    fast.save(tmp_path / "model.pt")
    loaded = libsnn.load(tmp_path / "model.pt").eval()
    loaded.reset_state()
    after = (case.finish or torch.clone)(loaded(x))
    assert not torch.allclose(after, case.run(model.eval(), x))
    assert_close(after, case.run(libsnn.to_torch(loaded, model), x), 1e-5)


def test_the_model_is_left_as_it_was():
    case = MODELS["BatchFirstWithOwnRecurrence"]  # its forward resets every neuron that exists
    model, x = lively(case)
    case.run(model, x)
    potential, weights = model.cells.mem, copy.deepcopy(model.state_dict())
    generator = torch.get_rng_state()
    convert(case, model.eval(), x)
    assert model.cells.mem is potential and not model.training
    assert all(value.equal(weights[key]) for key, value in model.state_dict().items())
    assert all(parameter.grad is None for parameter in model.parameters())
    assert torch.get_rng_state().equal(generator)
    assert model.cells in snn.SpikingNeuron.instances


def test_members_keep_their_names_and_a_chain_stays_one():
    model, x = lively(MODELS["RepeatedInput"])
    fast = convert(MODELS["RepeatedInput"], model, x)
    assert list(fast.state_dict()) == list(model.state_dict())
    assert fast.describe()["type"] == "Sequential"


def test_a_forward_that_starts_afresh_still_does():
    model, x = lively(MODELS["LoopInForward"])
    fast = libsnn.from_torch(model, x[0])
    assert fast.auto_reset and fast(x).equal(fast(x[0], STEPS)) and fast(x[0]).equal(model(x[0])[0])
    model, x = lively(MODELS["recurrent_kinds"])
    fast = libsnn.from_torch(model, x[0])
    with pytest.warns(match="utils.reset does not reach"):
        assert torch.cat([fast(x[:5]), fast(x[5:])]).equal(by_step(model, x))
    functional.reset_net(fast)
    assert fast(x).equal(by_step(model, x))


def test_steps_are_not_taken_for_samples():
    model, x = lively(MODELS["single_layer"])
    fast = libsnn.from_torch(model, x[0])
    with pytest.raises(libsnn.ShapeError, match="one step"):
        fast(x[0])
    with pytest.raises(libsnn.ShapeError, match="a sequence"):
        fast.step(x)


def test_a_threshold_may_be_learned_below_zero():
    torch.manual_seed(0)
    model = Around(lambda net, s: s, snn.Leaky(0.9, learn_threshold=True, init_hidden=True))
    x = torch.randn(STEPS, 50, 6)
    fast = libsnn.from_torch(model, x[0])
    fast.cells.learned_threshold.data.fill_(-0.2)
    assert fast(x).equal(by_step(libsnn.to_torch(fast, model), x))


def test_constants_and_parameters_are_added_and_multiplied():
    torch.manual_seed(0)
    model = Around(lambda net, s: (s - net.mean) / net.std * net.gain + net.shift)
    model.mean, model.std = torch.rand(6), torch.rand(6) + 1
    model.gain, model.shift = nn.Parameter(torch.rand(6)), nn.Parameter(torch.rand(6))
    x = torch.randn(STEPS, BATCH, 6) * 3
    assert_close(libsnn.from_torch(model, x[0])(x), by_step(model, x))


def test_two_calls_of_one_dropout_draw_twice():
    model = Around(lambda net, s: net.drop(s + 1) - net.drop(s + 1))
    model.drop = nn.Dropout()
    assert libsnn.from_torch(model, torch.ones(1, 6))(torch.ones(STEPS, BATCH, 6)).any()


@pytest.mark.parametrize("momentum", [0.0, 0.3, None])
def test_a_norm_before_the_loop_keeps_the_models_statistics(momentum):
    case = MODELS["CountsItsSpikes"]
    model, x = lively(case)
    model.encoder[1].momentum = momentum
    fast = convert(case, model, x)
    for scale in 1, 3:
        fast.reset_state()
        fast(x * scale)
        case.run(model, x * scale)
    assert_close(fast["encoder.1"].running_var, model.encoder[1].running_var)


@pytest.mark.parametrize("options", [{}, {"learn_beta": True}, {"reset_delay": False}])
def test_the_potential_is_a_named_output_with_a_gradient(options):
    torch.manual_seed(0)
    model, x = LoopInForward(**options), torch.rand(BATCH, 36) * 9
    fast = libsnn.from_torch(model, x, outputs=["spikes", "potential"])
    found = fast(x, STEPS, outputs=["spikes", "potential"])
    spikes, potential = model(x)
    assert spikes.any() and found["spikes"].equal(spikes) and fast(x, STEPS).equal(spikes)
    assert_close(found["potential"], potential)
    (potential.square().sum() + spikes.sum()).backward()
    (found["potential"].square().sum() + found["spikes"].sum()).backward()
    assert_close(fast.fc1.weight.grad, model.fc1.weight.grad)


def test_what_is_fixed_stays_fixed():
    model, x = lively(MODELS["LoopInForward"])
    model.fc1.requires_grad_(False)
    fast = libsnn.from_torch(model, x[0])
    fast(x).sum().backward()
    assert fast.fc1.weight.grad is None and fast.fc2.weight.grad.any()


def test_random_layers_draw_as_the_models_do():
    x = torch.ones(STEPS, BATCH, 500)
    each_step = libsnn.from_torch(nn.Sequential(nn.Dropout(0.25)), x[0])(x)
    each_sample = libsnn.from_torch(nn.Sequential(layer.Dropout(0.25)), x[0])(x)
    assert not each_step[0].equal(each_step[1]) and each_sample[0].equal(each_sample[1])
    for out in each_step, each_sample:
        assert (out == 0).float().mean() == pytest.approx(0.25, abs=0.04)
        assert out.max() == pytest.approx(4 / 3)
    encoded = libsnn.from_torch(nn.Sequential(encoding.PoissonEncoder()), x[0])(0.3 * x)
    assert encoded.mean() == pytest.approx(0.3, abs=0.02)


class Around(nn.Module):
    """A layer, and then anything."""

    def __init__(self, rest, cells=None):
        super().__init__()
        self.fc, self.rest, self.total = nn.Linear(6, 6), rest, 0
        self.cells = cells or snn.Leaky(0.9, init_hidden=True)

    def forward(self, x):
        return self.rest(self, self.cells(self.fc(x)))


def accumulates(net, spikes):
    net.total = 0.9 * net.total + spikes
    return net.total


def changes_late(net, spikes):
    net.total += 1
    return spikes if net.total < 50 else 2 * spikes


class Doubled(neuron.LIFNode):
    def forward(self, x):
        return super().forward(2 * x)


@pytest.mark.parametrize(
    ("rest", "cells", "message"),
    [
        (lambda net, s: s.softmax(1), None, r"\(Around\) calls softmax"),
        (lambda net, s: s[:, :3], None, "getitem within each sample"),
        (lambda net, s: s.detach(), None, "calls detach"),
        (lambda net, s: s - s.mean(0), None, "across the samples"),
        (lambda net, s: s if s.sum() > 0 else -s, None, "branches on the values"),
        (lambda net, s: net.fc(s), None, "'fc' is used in two places"),
        (lambda net, s: net.cells(s * 2), None, "neurons of its own"),
        (lambda net, s: s + torch.randn_like(s), None, "calls randn_like"),
        (lambda net, s: F.dropout(s), None, "training=self.training"),
        (lambda net, s: s if net.training else 2 * s, None, "differs in eval mode"),
        (lambda net, s: s * s.sum().item(), None, "reads or branches"),
        (lambda net, s: s * (torch.rand(()) < 0.999), None, "draws random numbers with rand"),
        (lambda net, s: s + 0 * net.fc.weight.data.clamp_(0, 1).sum(), None, "changes 'fc.weight'"),
        (changes_late, None, "something else for 130 steps"),
        (accumulates, None, "carries a value of its own"),
        (lambda net, s: s, neuron.QIFNode(), r"'cells' \(QIFNode\) is a neuron with no"),
        (lambda net, s: s, Doubled(), r"'cells' \(Doubled\)"),
        (lambda net, s: s[0], nn.LSTMCell(6, 6), r"'cells' \(LSTMCell\) calls lstm_cell"),
        (
            lambda net, s: s,
            snn.Leaky(0.9, spike_grad=surrogate.triangular(), init_hidden=True),
            r"'cells' \(Leaky\) has the surrogate gradient triangular",
        ),
    ],
)
def test_what_has_no_translation_is_refused_by_name(rest, cells, message):
    with pytest.raises(libsnn.TranslationError, match=message):
        libsnn.from_torch(Around(rest, cells), torch.rand(BATCH, 6))


def test_the_check_sees_a_wrong_neuron_even_if_the_example_is_silent():
    cells = snn.Leaky(0.9, threshold=8.0, init_hidden=True)
    cells.state_function = cells._base_zero  # its options still say that it subtracts
    with pytest.raises(libsnn.TranslationError, match="differs? in eval mode"):
        libsnn.from_torch(Around(lambda net, s: s, cells), torch.zeros(1, 6))


def test_the_check_sees_a_wrong_gradient():
    model = Around(lambda net, s: s)
    model.fc.register_forward_hook(lambda _, x, y: y.register_hook(lambda g: 2 * g) and None)
    with pytest.raises(libsnn.TranslationError, match="gradient of 'fc.bias' differs"):
        libsnn.from_torch(model, torch.rand(BATCH, 6))


def test_weights_go_back_only_to_their_model():
    model, x = lively(MODELS["LoopInForward"])
    fast, other = libsnn.from_torch(model, x[0]), LoopInForward()
    other.fc2 = nn.Linear(30, 11)
    before = other.fc1.weight.clone()
    with pytest.raises(libsnn.TranslationError, match="'fc2.weight' is"):
        libsnn.to_torch(fast, other)
    assert other.fc1.weight.equal(before)
    with pytest.raises(libsnn.TranslationError, match="no place for 'fc1.weight'"):
        libsnn.to_torch(fast, nn.Linear(3, 3))
    assert libsnn.to_torch(fast, other, strict=False).fc1.weight.equal(fast.fc1.weight)
    model.norm = nn.BatchNorm1d(3, affine=False)
    with pytest.raises(libsnn.TranslationError, match="nothing for .'norm.running_mean'"):
        libsnn.to_torch(fast, model)
    libsnn.to_torch(libsnn.from_torch(model, x[0]), model)  # which knows that it is unused


def test_a_model_in_mid_run_converts():
    model, x = lively(MODELS["single_layer"])
    model(x[0])
    fast = libsnn.from_torch(model, x[0, :1])
    reset(model)
    assert fast(x).equal(by_step(model, x))
