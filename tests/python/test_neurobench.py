"""NeuroBench's own harness on a model, against `snn eval` on its translation."""

import json
import subprocess

import libsnn
import numpy as np
import pytest
import snntorch as snn
import torch
from neurobench.benchmarks import Benchmark
from neurobench.metrics.static import ConnectionSparsity
from neurobench.metrics.workload import ActivationSparsity, SynapticOperations
from neurobench.models import SNNTorchModel
from test_network import SNN
from torch import nn


def leaky(**options):
    return snn.Leaky(beta=0.9, init_hidden=True, **options)


def dense():
    layers = [nn.Flatten(), nn.Linear(128, 40), leaky(), nn.Linear(40, 20), leaky(learn_beta=True)]
    return nn.Sequential(*layers, nn.Linear(20, 4), leaky(output=True))


def convolutional():
    layers = [nn.Conv2d(2, 6, 3, padding=1), nn.MaxPool2d(2), leaky(), nn.Conv2d(6, 8, 3), leaky()]
    return nn.Sequential(
        *layers, nn.AvgPool2d(2), nn.Flatten(), nn.Linear(8, 4), leaky(output=True)
    )


class Residual(nn.Module):
    """The harness resets neurons only if they are the model's own children."""

    def __init__(self):
        super().__init__()
        self.fc1, self.fc2, self.fc3 = nn.Linear(128, 30), nn.Linear(30, 30), nn.Linear(30, 4)
        self.lif1, self.lif2, self.lif3 = leaky(), leaky(), leaky(output=True)

    def forward(self, x):
        spikes = self.lif1(self.fc1(x.flatten(1)))
        return self.lif3(self.fc3(self.lif2(self.fc2(spikes)) + spikes))


@pytest.mark.parametrize("build", [dense, convolutional, Residual])
@pytest.mark.parametrize("binary", [True, False])
def test_snn_eval_counts_as_neurobench_does(build, binary, tmp_path):
    torch.manual_seed(0)
    model = build()
    for parameter in model.parameters():
        if parameter.dim() > 1:
            parameter.data *= 4 * (torch.rand_like(parameter) < 0.7)
    x, y = (torch.rand(16, 9, 2, 8, 8) < 0.2).float(), torch.arange(16) % 4
    x = x if binary else x * torch.rand_like(x)
    libsnn.from_torch(model, x[:, 0]).save(tmp_path / "model.pt")

    np.savez(tmp_path / "data.npz", x_train=x, y_train=y, x_test=x, y_test=y)
    data = {"path": "data.npz", "format": {"type": "Arrays", "layout": "tchw"}, "validation": 0}
    data["batch_size"] = 8
    (tmp_path / "config.json").write_text(json.dumps({"data": data}))
    command = [SNN, "eval", "model.pt", "--config", "config.json", "--json"]
    cost = json.loads(subprocess.check_output(command, cwd=tmp_path))["cost"]

    batches = torch.utils.data.DataLoader(list(zip(x, y, strict=True)), 8)
    metrics = [[ConnectionSparsity], [ActivationSparsity, SynapticOperations]]
    theirs = Benchmark(SNNTorchModel(model), batches, [], [], metrics).run(quiet=True)
    operations = theirs["SynapticOperations"]
    assert operations["Effective_ACs"] > 0
    assert cost["accumulates"] == operations["Effective_ACs"]
    assert cost["multiply_accumulates"] == operations["Effective_MACs"]
    assert cost["dense_operations"] == operations["Dense"]
    assert cost["activation_sparsity"] == pytest.approx(theirs["ActivationSparsity"])
    assert cost["connection_sparsity"] == pytest.approx(theirs["ConnectionSparsity"], abs=1e-3)
