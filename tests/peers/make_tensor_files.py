"""Writes tests/data/tensor_files: what Python saves, and what it sees in each file.

Needs torch, numpy and safetensors. Usage: make_tensor_files.py FOLDER [--large]
`--large` adds a 4.5 GB file, which is for a manual check and not for the repository.
"""

import argparse
import collections
import json
import pickle
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import safetensors.torch
import torch
from torch import nn

DTYPES = [
    "float32",
    "float64",
    "float16",
    "bfloat16",
    "int64",
    "int32",
    "int16",
    "int8",
    "uint8",
    "uint16",
    "uint32",
    "uint64",
    "bool",
    "complex64",
    "complex128",
    "float8_e4m3fn",
    "float8_e5m2",
]


class Settings:
    def __init__(self):
        self.rate = 0.1
        self.class_weights = torch.rand(3)
        self.itself = self


class Trap:
    def __reduce__(self):
        return (open, ("executed.txt", "w"))


def model():
    net = nn.Sequential(nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.Sequential(nn.Linear(2, 3)))
    net.register_buffer("scratch", torch.ones(2), persistent=False)
    return net


def tensors_of(value, name=""):
    if isinstance(value, np.ndarray):
        value = torch.from_numpy(value.astype(value.dtype.newbyteorder("=")))
    if isinstance(value, nn.Module):
        value = value.state_dict()
    if isinstance(value, Settings):
        value = {"class_weights": value.class_weights}
    if isinstance(value, (list, tuple, collections.deque)):
        value = dict(enumerate(value))
    if isinstance(value, torch.Tensor):
        yield name, value
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from tensors_of(item, f"{name}.{key}" if name else str(key))


def summary(tensor):
    """`moment` weighs each element by its position, so that it tells a wrong order too."""
    values = tensor.detach().to_dense().resolve_conj()
    values = values.real + values.imag if values.is_complex() else values
    values = values.double().flatten()
    return {
        "shape": list(tensor.shape),
        "dtype": str(tensor.dtype).removeprefix("torch."),
        "sum": values.sum().item(),
        "moment": (values * torch.arange(len(values))).sum().item(),
    }


def training_checkpoint():
    net = nn.Linear(3, 2)
    adam = torch.optim.Adam(net.parameters())
    net(torch.rand(4, 3)).sum().backward()
    adam.step()
    grid = np.arange(24, dtype=np.float32).reshape(2, 3, 4)
    return {
        "state_dict": net.state_dict(),
        "optimizer": adam.state_dict(),
        "schedule": torch.optim.lr_scheduler.MultiStepLR(adam, [3, 5]).state_dict(),
        "plain": [None, True, -7, 2**40, 2**70, 0.25, "zażółć", b"\x00\xff", {1}, frozenset([2])],
        "scalars": [np.float32(1.5), np.int64(-3), np.bool_(True)],
        "numpy": {
            "c": grid,
            "fortran": np.asfortranarray(grid),
            "permuted": grid.transpose(1, 0, 2),
            "sliced": grid[:, ::2],
            "big_endian": grid.astype(">f8"),
            "empty": np.zeros((0, 2), np.int16),
        },
        "recent": collections.deque([torch.rand(2)], maxlen=3),
        "groups": collections.defaultdict(list, a=[torch.rand(2)]),
        "settings": Settings(),
        "trap": Trap(),
        "device": torch.device("cpu"),
    }


def views():
    base = torch.rand(4, 6)
    tagged = torch.rand(2)
    tagged.note = "has an attribute"
    return {
        "base": base,
        "same": base,
        "transposed": base.t(),
        "sliced": base[1:, ::2],
        "expanded": base[0].expand(3, 6),
        "scalar": base[2, 2],
        "empty": base[4:],
        "channels_last": torch.rand(1, 3, 2, 2).to(memory_format=torch.channels_last),
        "parameter": nn.Parameter(torch.rand(2)),
        "tagged": tagged,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--large", action="store_true")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    expected = {}

    def record(name, value):
        expected[name] = {key: summary(tensor) for key, tensor in tensors_of(value)}
        return args.folder / name

    def save(name, value, **options):
        torch.save(value, record(name, value), **options)

    legacy = {"_use_new_zipfile_serialization": False}
    typed = {name: (torch.rand(2, 3) * 9).to(getattr(torch, name)) for name in DTYPES}
    save("dtypes.pt", typed | {"conjugate": torch.randn(3, dtype=torch.complex64).conj()})
    save("dtypes_legacy.pt", typed, **legacy)
    save("views.pt", views())
    save("views_legacy.pt", views(), **legacy)
    save("bare_tensor.pt", torch.rand(3))
    for protocol in range(2, 6):
        save(f"protocol{protocol}.pt", training_checkpoint(), pickle_protocol=protocol)
    save("checkpoint_legacy.pt", training_checkpoint(), **legacy)
    save("whole_model.pt", model())
    save("whole_model_legacy.pt", {"model": model()}, **legacy)

    dense = torch.rand(4, 4) * (torch.rand(4, 4) < 0.4)
    sparse = {"coo": dense.to_sparse(), "csr": dense.to_sparse_csr(), "csc": dense.to_sparse_csc()}
    sparse["bsr"] = dense.to_sparse_bsr((2, 2))
    sparse["repeated"] = torch.sparse_coo_tensor([[1, 0, 1]], [1.0, 2.0, 4.0], (3,))
    save("sparse.pt", sparse)

    # A file from a GPU differs only in the device that it names.
    with mock.patch("torch.serialization.location_tag", return_value="cuda:1"):
        save("gpu.pt", model().state_dict())
    torch.serialization.set_crc32_options(False)
    save("no_checksums.pt", {"weight": torch.rand(3)})
    torch.serialization.set_crc32_options(True)

    expected["deflated.pt"] = expected["views.pt"]
    with (
        zipfile.ZipFile(args.folder / "views.pt") as source,
        zipfile.ZipFile(args.folder / "deflated.pt", "w", zipfile.ZIP_DEFLATED) as target,
    ):
        for name in source.namelist():
            target.writestr(name, source.read(name))

    plain = {"tensor": torch.rand(2, 2), "array": np.arange(3)}
    record("plain.pkl", plain).write_bytes(pickle.dumps(plain))
    del typed["complex128"]
    safetensors.torch.save_file(typed, record("dtypes.safetensors", typed), {"note": "metadata"})

    arrays = training_checkpoint()["numpy"]
    np.savez(record("arrays.npz", arrays), **arrays)
    np.savez_compressed(record("compressed.npz", arrays), **arrays)
    np.save(record("fortran.npy", arrays["fortran"]), arrays["fortran"])
    fields = np.dtype([("x", "<u2"), ("p", "?"), ("t", ">i8")], align=True)
    events = np.array([(1, True, 10), (2, False, 2**40)], fields)
    np.save(record("records.npy", {name: events[name] for name in fields.names}), events)

    if args.large:
        large = torch.zeros(4_500_000_000, dtype=torch.uint8)
        large[-1] = 7
        torch.save({"large": large, "after": torch.ones(3)}, args.folder / "large.pt")
    lines = [f"{json.dumps(name)}: {json.dumps(content)}" for name, content in expected.items()]
    (args.folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
