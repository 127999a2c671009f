"""The workloads' samples, from the same data root as `snn bench` reads."""

import gzip
import io
import os
import wave
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

ROOT = Path(os.environ.get("SNN_DATA", "data"))
Labelled = tuple[Tensor, Tensor]


def mnist(count: int) -> Labelled:
    def idx(name: str, offset: int) -> Any:
        return np.frombuffer(
            gzip.decompress(files_of("mnist", name)[0][1]), np.uint8, offset=offset
        )

    images = idx("train-images-idx3-ubyte.gz", 16).reshape(-1, 784)[:count] / np.float32(255)
    return torch.tensor(images), torch.tensor(idx("train-labels-idx1-ubyte.gz", 8)[:count]).long()


def files_of(folder: str, pattern: str) -> list[tuple[str, bytes]]:
    paths = sorted((ROOT / folder).glob(pattern))
    if not paths:
        raise SystemExit(f"there is no {ROOT / folder / pattern}; name the data root in SNN_DATA")
    return [(str(path), path.read_bytes()) for path in paths]


def nmnist(count: int, steps: int = 30) -> Labelled:
    """[steps, count, 2, 34, 34]: whether a pixel had an event in each part of 300 ms."""
    files = sorted(files_of("nmnist", "Train/*/*.bin"), key=lambda f: f[0].split("/")[-1])[:count]
    frames = np.zeros((steps, count, 2, 34, 34), np.float32)
    for i, (_, raw) in enumerate(files):
        e = np.frombuffer(raw, np.uint8).reshape(-1, 5).astype(np.int64)
        step = (((e[:, 2] & 127) << 16) | (e[:, 3] << 8) | e[:, 4]) // (300_000 // steps)
        e, step = e[step < steps], step[step < steps]
        frames[step, i, e[:, 2] >> 7, e[:, 1], e[:, 0]] = 1
    return torch.tensor(frames), torch.tensor([int(name.split("/")[-2]) for name, _ in files])


def gestures() -> Labelled:
    """[60, 31, 2, 40, 40] event counts in 25 ms frames, and labels."""
    files = files_of("dvs_gesture", "*/*.npy")
    frames = np.zeros((60, len(files), 2, 40, 40), np.float32)
    for i, (_, raw) in enumerate(files):
        e = np.load(io.BytesIO(raw))
        step = ((e[:, 3] - e[0, 3]) // 25).astype(int)
        x, y, p = e[step < 60, :3].astype(int).T
        np.add.at(frames, (step[step < 60], i, p, x * 5 // 16, y * 5 // 16), 1)
    return torch.tensor(frames), torch.tensor([int(Path(name).stem) for name, _ in files])


def cifar(count: int) -> Labelled:
    raw = files_of("cifar10", "data_batch_1.bin")[0][1]
    records = np.frombuffer(raw, np.uint8).reshape(-1, 3073)[:count]
    return (torch.tensor(records[:, 1:]).view(-1, 3, 32, 32) / 255 - 0.47) / 0.25, torch.tensor(
        records[:, 0]
    ).long()


def speech(count: int) -> Labelled:
    """[80, count, 40]: standardised log-mel bands every 10 ms, cut or padded with zeros."""
    files = files_of("fsdd", "recordings/*.wav")[::11][:count]
    edges = 700 * (10 ** (np.linspace(0, np.log10(1 + 4000 / 700), 42)) - 1)[:, None]
    hz = np.arange(129) * 8000 / 256
    bank = np.minimum(
        (hz - edges[:-2]) / (edges[1:-1] - edges[:-2]), (edges[2:] - hz) / (edges[2:] - edges[1:-1])
    )
    clips = []
    for _, raw in files:
        with wave.open(io.BytesIO(raw)) as file:
            sound = torch.tensor(np.frombuffer(file.readframes(-1), "<i2") / np.float32(32768))
        power = (
            torch.stft(sound, 256, 80, 200, torch.hann_window(200), return_complex=True).abs() ** 2
        )
        clips.append((torch.tensor(bank.clip(0)).float() @ power + 1e-6).log().T[:80])
    mean, std = torch.cat(clips).mean(0), torch.cat(clips).std(0)
    frames = torch.stack(
        [nn.functional.pad((c - mean) / std, (0, 0, 0, 80 - len(c))) for c in clips], 1
    )
    return frames, torch.tensor([int(Path(name).name[0]) for name, _ in files])


def four_batches(workload: str) -> list[Labelled]:
    x, y = {
        "recurrent": lambda: nmnist(256, 100),
        "speech": lambda: speech(256),
        "deep": lambda: cifar(128),
        "backbone": lambda: nmnist(80, 12),
        "events": lambda: nmnist(256),
        "mlp": lambda: mnist(512),
    }[workload]()
    return [
        (part.contiguous(), labels)
        for part, labels in zip(x.chunk(4, 0 if workload in ("deep", "mlp") else 1), y.chunk(4))
    ]
