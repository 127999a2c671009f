"""Writes tests/data/own_data, with what other libraries make of it.

It needs Pillow, soundfile, torchaudio, librosa, NeuroBench, snnTorch, h5py and safetensors.
"""

import pathlib

import h5py
import librosa
import numpy as np
import snntorch
import soundfile
import torch
import torchaudio
from neurobench.benchmarks import Benchmark
from neurobench.metrics.static import ConnectionSparsity
from neurobench.metrics.workload import ActivationSparsity, SynapticOperations
from neurobench.models import SNNTorchModel
from PIL import Image, ImageOps
from safetensors.numpy import save_file

ROOT = pathlib.Path(__file__).parents[1] / "data/own_data"
random = np.random.default_rng(0)
expected = {}


def path(name):
    (ROOT / name).parent.mkdir(parents=True, exist_ok=True)
    return ROOT / name


def planes(image):
    return np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)


def images():
    coarse = Image.fromarray(random.integers(0, 256, (4, 6, 3), np.uint8))
    picture = coarse.resize((19, 13), Image.BICUBIC)
    picture.save(path("images/a/plain.png"))
    picture.convert("L").save(path("images/a/grey.png"))
    picture.quantize(16).save(path("images/a/palette.png"))
    picture.convert("RGBA").save(path("images/a/alpha.png"))
    picture.save(path("images/b/progressive.jpg"), progressive=True, subsampling=0)
    picture.convert("L").save(path("images/b/grey.jpg"))
    picture.convert("CMYK").save(path("images/b/inks.jpg"))
    for orientation in range(1, 9):
        exif = Image.Exif()
        exif[0x112] = orientation
        picture.save(path(f"images/b/turned{orientation}.jpg"), exif=exif, optimize=True)
    for file in ROOT.glob("images/*/*"):
        upright = ImageOps.exif_transpose(Image.open(file)).convert("RGB")
        expected[f"colour/{file.name}"] = planes(upright)
        expected[f"grey/{file.name}"] = planes(upright.convert("L"))
    Image.fromarray(np.array([[0, 1, 258, 65535]], np.uint16)).save(path("deep.png"))
    expected["smaller"] = planes(picture.resize((7, 5), Image.BILINEAR))
    expected["larger"] = planes(picture.resize((23, 20), Image.BILINEAR))


def sounds():
    time = np.arange(700) / 11025
    left = 0.4 * np.sin(2 * np.pi * (300 + 20000 * time) * time) + random.normal(0, 0.05, 700)
    stereo = np.stack([left, 0.5 * left[::-1]], 1)
    soundfile.write(path("sounds/a/short.wav"), left, 11025, "PCM_16")
    soundfile.write(path("sounds/a/bytes.wav"), left, 8000, "PCM_U8")
    soundfile.write(path("sounds/b/stereo.wav"), stereo, 44100, "PCM_24")
    soundfile.write(path("sounds/b/stereo.flac"), stereo, 48000)
    for file in ROOT.glob("sounds/*/*"):
        expected[f"sound/{file.name}"] = soundfile.read(file, dtype="float32", always_2d=True)[0]
    sound = torch.from_numpy(expected["sound/short.wav"][:, 0])
    for rate in 8000, 16000:
        expected[f"at_{rate}"] = torchaudio.functional.resample(sound.double(), 11025, rate)
    mel = torchaudio.transforms.MelSpectrogram(11025, n_fft=128, hop_length=110, n_mels=12)
    expected["mel"] = mel(sound).T
    # torchaudio misplaces the bins of an odd window.
    bands = {"n_mels": 9, "fmin": 200, "fmax": 4000, "htk": True, "norm": None}
    expected["narrow_mel"] = librosa.feature.melspectrogram(
        y=sound.numpy(), sr=11025, n_fft=255, hop_length=64, pad_mode="reflect", **bands
    ).T


def arrays():
    """Sample i is [i, -i, 1], of the class i % 2. The last two are the test."""
    x = np.array([[i, -i, 1] for i in range(8)], np.float32)
    y = np.arange(8) % 2
    named = {"x_train": x[:6], "y_train": y[:6], "x_test": x[6:], "y_test": y[6:]}
    np.savez_compressed(path("arrays/keras.npz"), **named)
    save_file(named, path("arrays/all.safetensors"))
    torch.save(
        {
            split: {"data": torch.tensor(x[rows]), "labels": torch.eye(2)[y[rows]]}
            for split, rows in {"train": slice(6), "test": slice(6, 8)}.items()
        },
        path("arrays/one_hot.pt"),
    )
    with h5py.File(path("arrays/groups.h5"), "w") as file:
        for name, values in named.items():
            file.create_dataset(f"{name[2:]}/{name[0].upper()}", data=values, compression="gzip")
    for name, values in named.items():
        stored = np.asfortranarray(values, np.float64) if name[0] == "x" else values.astype(str)
        np.save(path(f"arrays/loose/{name[2:]}_{name[0]}.npy"), stored)


class Perceptron(torch.nn.Module):
    def __init__(self):
        super().__init__()
        leaky = {"beta": 0.5, "reset_mechanism": "zero", "reset_delay": False, "init_hidden": True}
        self.layers = torch.nn.Sequential(
            torch.nn.Conv2d(2, 3, 3, padding=1, bias=False),
            snntorch.Leaky(**leaky),
            torch.nn.Flatten(),
            torch.nn.Linear(48, 5, bias=False),
            snntorch.Leaky(**leaky, output=True),
        )

    def forward(self, x):
        return self.layers(x)


def cost():
    torch.manual_seed(0)
    net = Perceptron()
    for index in 0, 3:
        weight = net.layers[index].weight.data
        weight *= 6 * (torch.rand_like(weight) < 0.7)
        expected[f"cost/weight{index}"] = weight
    x = torch.rand(4, 6, 2, 4, 4) * (torch.rand(4, 6, 2, 4, 4) < 0.5)
    metrics = [[ConnectionSparsity], [ActivationSparsity, SynapticOperations]]
    data = torch.utils.data.DataLoader(list(zip(x, range(4), strict=True)), 4)
    results = Benchmark(SNNTorchModel(net), data, [], [], metrics).run(quiet=True)
    expected["cost/input"] = x
    for name, value in {**results.pop("SynapticOperations"), **results}.items():
        expected[f"cost/{name}"] = np.array([value], np.float64)


images()
sounds()
arrays()
cost()
save_file(
    {name: np.ascontiguousarray(values) for name, values in expected.items()},
    path("expected.safetensors"),
)
