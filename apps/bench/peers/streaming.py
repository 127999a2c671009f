"""stream and rstdp: the gesture network, a frame at a time."""

from typing import Any

import numpy as np
import torch
from data import gestures
from timing import Result, timed
from torch import Tensor, nn


class Gesture(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.norm = nn.BatchNorm2d(2)
        self.links = nn.ModuleList(
            [
                nn.Conv2d(2, 64, 3, 2, 1),
                nn.Conv2d(64, 128, 3, 2, 1),
                nn.Conv2d(128, 256, 3, 2, 1),
                nn.Linear(6400, 256),
                nn.Linear(256, 11),
            ]
        )
        self.norms = nn.ModuleList(
            [*map(nn.BatchNorm2d, (64, 128, 256)), *map(nn.BatchNorm1d, (256, 11))]
        )

    @staticmethod
    def rest(batch: int) -> list[Tensor]:
        return [
            torch.zeros(batch, *s)
            for s in ((64, 20, 20), (128, 10, 10), (256, 5, 5), (256,), (11,))
        ]

    def forward(self, x: Tensor, voltages: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        x, spikes, carried = self.norm(x), [], []
        for link, norm, v in zip(self.links, self.norms, voltages):
            u = norm(v + link(x.flatten(1) if isinstance(link, nn.Linear) else x))
            x = (u > 0.5).float()
            spikes.append(x)
            carried.append(0.3 * u * (1 - x))
        return spikes, carried


@torch.no_grad()
def calibrated() -> tuple[Gesture, Tensor, Tensor]:
    frames, labels = gestures()
    net = Gesture()
    for (
        module
    ) in net.modules():  # untrained weights; the norms' statistics are those of the real clips
        if hasattr(module, "momentum"):
            module.momentum = None
    voltages = net.rest(len(labels))
    for frame in frames:
        _, voltages = net(frame, voltages)
    return net.eval(), frames, labels


@torch.no_grad()
def stream(learn: bool, compiled: bool) -> Result:
    net, frames, labels = calibrated()
    weight, decay = torch.rand(256, 77) * 0.04 - 0.015, float(np.exp(-1 / 20))

    def step(frame: Any, voltages: Any, head: Any, target: Any) -> Any:
        spikes, voltages = net(frame, voltages)
        if learn:
            (v, a, b), p = head, spikes[3]
            u = v + p @ weight
            q = (u > 0.5).float()
            reward = (target - q.view(11, 7).mean(1)).repeat_interleave(7)
            a, b = decay * a + p, decay * b + q
            weight.add_(reward * (1e-3 * a.T @ q - 1e-4 * p.T @ b))
            head = 0.3 * u * (1 - q), a, b
        return spikes, voltages, head

    if compiled:
        torch._inductor.config.freezing = not learn
        torch._inductor.config.cpp_wrapper = True
    advance = torch.compile(step) if compiled else step
    targets, totals = nn.functional.one_hot(labels, 11).float(), np.zeros(5)

    def work(count: bool = False) -> None:
        for i in range(8):
            voltages, head = (
                net.rest(1),
                (torch.zeros(1, 77), torch.zeros(1, 256), torch.zeros(1, 77)),
            )
            for frame in frames[:, i : i + 1]:
                spikes, voltages, head = advance(frame, voltages, head, targets[i])
                if count:
                    totals[:] += [s.mean().item() / 480 for s in spikes]

    result = timed("frames_per_s", 480, work)
    work(count=True)
    return {**result, "firing": totals.round(3).tolist()}


@torch.no_grad()
def stream_onnx() -> Result:
    """One step as an ONNX graph, with folded norms and the voltages passed in and out."""
    import onnxruntime
    from onnx import helper, numpy_helper

    onnxruntime.disable_telemetry_events()
    net, frames, _ = calibrated()
    nodes: list[Any] = []
    constants: list[Any] = []
    rest = [v.numpy() for v in net.rest(1)]

    def op(kind: str, *inputs: Any, name: Any = None, **attributes: Any) -> str:
        for value in inputs:
            if not isinstance(value, str):
                constants.append(
                    numpy_helper.from_array(np.asarray(value, np.float32), f"c{len(constants)}")
                )
            attributes.setdefault("inputs", []).append(
                value if isinstance(value, str) else constants[-1].name
            )
        nodes.append(helper.make_node(kind, outputs=[name or f"n{len(nodes)}"], **attributes))
        return nodes[-1].output[0]

    def affine(norm: Any) -> Any:
        scale = norm.weight / (norm.running_var + norm.eps).sqrt()
        return scale, norm.bias - norm.running_mean * scale

    scale, shift = affine(net.norm)
    x = op("Add", op("Mul", "x", scale.view(-1, 1, 1)), shift.view(-1, 1, 1))
    for k, (link, norm) in enumerate(zip(net.links, net.norms)):
        (scale, shift), conv = affine(norm), isinstance(link, nn.Conv2d)
        folded = (
            link.weight * scale.view(-1, *[1] * (link.weight.dim() - 1)),
            link.bias * scale + shift,
        )
        u = op(
            "Add",
            f"v{k}",
            op("Conv", x, *folded, strides=[2, 2], pads=[1] * 4)
            if conv
            else op("Gemm", op("Flatten", x), *folded, transB=1),
        )
        x = op("Cast", op("Greater", u, 0.5), to=1, name=f"s{k}")
        op(
            "Mul",
            op("Sub", u, op("Mul", u, x)),
            0.3 * scale.view(-1, *[1] * (2 * conv)),
            name=f"w{k}",
        )
    declare = lambda prefix: [
        helper.make_tensor_value_info(f"{prefix}{k}", 1, v.shape) for k, v in enumerate(rest)
    ]
    graph = helper.make_graph(
        nodes,
        "step",
        [helper.make_tensor_value_info("x", 1, (1, 2, 40, 40)), *declare("v")],
        declare("w") + declare("s")[-1:],
        constants,
    )
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=9)
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)

    def work() -> None:
        for i in range(8):
            voltages = rest
            for frame in frames.numpy()[:, i : i + 1]:
                *voltages, _ = session.run(
                    None, {"x": frame, **{f"v{k}": v for k, v in enumerate(voltages)}}
                )

    return timed("frames_per_s", 480, work)
