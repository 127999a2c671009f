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
from torch.nn.utils import prune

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
RARE_DTYPES = ["float8_e4m3fnuz", "float8_e5m2fnuz", "float8_e8m0fnu"]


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


def python_types():
    """What a tree of dictionaries and lists would blur. Default `torch.load` opens it."""
    net = nn.Linear(3, 2)
    adam = torch.optim.Adam(net.parameters())
    net(torch.rand(4, 3)).sum().backward()
    adam.step()
    weight = torch.rand(2, 3)
    return {
        "model": net.state_dict(),
        "optimizer": adam.state_dict(),
        "schedule": torch.optim.lr_scheduler.MultiStepLR(adam, [3]).state_dict(),
        "seed": 2**63 + 1,
        "keys": {1: "a", "1": "b", 0.5: "c", None: "d", (1, "x"): "e", b"k": "f"},
        "plain": [(1, 2), {3}, 1 + 2j, bytearray(b"ab"), torch.float16, torch.Size([2])],
        "tied": [weight, weight[1], nn.Parameter(torch.rand(2))],
        "quantised": torch.quantize_per_tensor(weight, 0.05, 0, torch.qint8),
    }


def parametrized(folder):
    """Each file holds a Linear(4, 3) in parts, under "model", and the weight that torch computes."""
    wrappers = {
        "weight_norm": nn.utils.weight_norm,
        "weight_norm_columns": lambda net: nn.utils.parametrizations.weight_norm(net, dim=1),
        "weight_norm_whole": lambda net: nn.utils.parametrizations.weight_norm(net, dim=None),
        "pruned": lambda net: prune.l1_unstructured(net, "weight", 0.5),
        "compiled": lambda net: torch.compile(net, backend="eager"),
        "spectral_norm": nn.utils.parametrizations.spectral_norm,
    }
    saved = {}
    for name, wrap in wrappers.items():
        net = nn.Sequential(wrap(nn.Linear(4, 3)))
        for parameter in net.parameters():
            parameter.data.uniform_(-1, 1)
        net(torch.rand(4))
        saved[name] = {"model": net.state_dict(), "weight": net[0].weight.detach().clone()}
    torch.save(saved, folder / "parametrized.pt")


def less_usual_files(folder, record):
    torch.save(python_types(), folder / "python_types.pt")
    parametrized(folder)

    small = {name: (torch.rand(2, 3) * 9).to(getattr(torch, name)) for name in RARE_DTYPES}
    torch.save(small, record("rare_dtypes.pt", small))
    safetensors.torch.save_file(small, record("rare_dtypes.safetensors", small))

    net = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2)).eval()
    net[0].weight.data = torch.rand(4, 2)[1:].t()
    program = torch.export.export(net, (torch.rand(2, 3),))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # it names the folders of this Python
    torch.export.save(program, record("exported.pt2", net))

    shards = {"shard_1.safetensors": {"a": torch.rand(2)}, "shard_2.bin": {"b": torch.rand(3)}}
    safetensors.torch.save_file(shards["shard_1.safetensors"], folder / "shard_1.safetensors")
    torch.save(shards["shard_2.bin"], folder / "shard_2.bin")
    places = {key: name for name, shard in shards.items() for key in shard}
    index = {"metadata": {"total_size": 20}, "weight_map": places}
    merged = {key: shards[name][key] for key, name in places.items()}
    record("shards.index.json", merged).write_text(json.dumps(index, indent=2) + "\n")

    fields = [
        (("title", "t"), "<u8"),
        ("place", ">f4", (2, 3)),
        ("label", "U3"),
        ("inner", [("é\\'\"", "i1"), ("pair", "<i2", 2)]),
    ]
    table = np.zeros((2, 2), fields, order="F")
    columns = {name: table[name] for name in ("t", "place")}
    columns["inner"] = {name: table["inner"][name] for name in table["inner"].dtype.names}
    for column in (columns["t"], columns["place"], *columns["inner"].values()):
        column[...] = np.arange(column.size).reshape(column.shape)
    table["label"] = "abc"
    plain = np.arange(3.0)
    path = record("nested_records.npz", {"table": columns, "plain": plain})
    np.savez(path, table=table, plain=plain, wide=np.ones(2, np.longdouble))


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

    less_usual_files(args.folder, record)

    if args.large:
        large = torch.zeros(4_500_000_000, dtype=torch.uint8)
        large[-1] = 7
        torch.save({"large": large, "after": torch.ones(3)}, args.folder / "large.pt")
    lines = [f"{json.dumps(name)}: {json.dumps(content)}" for name, content in expected.items()]
    (args.folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
