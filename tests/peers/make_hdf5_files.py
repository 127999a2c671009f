"""Writes tests/data/hdf5 with h5py, hdf5plugin and nir."""

from pathlib import Path

import h5py
import hdf5plugin
import nir
import numpy as np

FOLDER = Path(__file__).resolve().parents[1] / "data" / "hdf5"
INDEX = np.arange(300)
COLUMNS = {
    "t": (10 * INDEX).astype("u4"),
    "x": (INDEX % 7).astype("u2"),
    "y": (INDEX // 50).astype("u2"),
    "p": (INDEX % 2).astype("u1"),
}
FILTERS = {
    "gzip": {"compression": "gzip", "shuffle": True, "fletcher32": True},
    "lzf": {"compression": "lzf", "shuffle": True},
    "scaled": {"compression": "lzf", "scaleoffset": 0},
    "blosc": hdf5plugin.Blosc("zstd", 1, hdf5plugin.Blosc.BITSHUFFLE),
    "lz4": hdf5plugin.LZ4(nbytes=256),
    "zstd": hdf5plugin.Zstd(),
    "bzip2": hdf5plugin.BZip2(),
}


def create(name, **options):
    return h5py.File(FOLDER / name, "w", libver=("v110", "v110"), **options)


def write_events():
    with create("dsec.h5") as file:
        for name, values in COLUMNS.items():
            file.create_dataset(f"events/{name}", data=values, **FILTERS["blosc"])
        file["t_offset"] = 50_000_000_000
        file["ms_to_idx"] = [0, 100, 200]

    record = np.dtype([("x", "u2"), ("y", "u2"), ("p", "i2"), ("t", "i8")], align=True)
    records = np.rec.fromarrays([COLUMNS[name] for name in record.names], record)
    with h5py.File(FOLDER / "prophesee.hdf5", "w") as file:
        file.attrs["geometry"] = "640x480"
        file["CD/events"] = records
        file["EXT_TRIGGER/events"] = np.zeros(1, [("p", "i2"), ("t", "i8"), ("id", "i2")])

    with create("streams.h5", userblock_size=2048, track_order=True) as file:
        for stream, options in FILTERS.items():
            for name, values in COLUMNS.items():
                file.create_dataset(f"{stream}/{name}", data=values, chunks=(256,), **options)
        file["types/ts"] = h5py.SoftLink("/gzip/t")
        file["types/xs"] = COLUMNS["x"].astype("f2")
        file["types/ys"] = COLUMNS["y"].astype(">i2")
        file["types/ps"] = COLUMNS["p"].astype(bool)
        file["array"] = np.stack([COLUMNS[name] for name in "xytp"], 1).astype("i2")
        file["empty"] = h5py.Empty("f")

    with create("cameras.h5") as file:
        for group in ("left/events", "right", "slow"):
            for name, values in COLUMNS.items():
                file[f"{group}/{name}"] = values[:2]
        file["left/t_offset"], file["right/t_offset"], file["t_offset"] = 1000, 2000, 3000
        file["slow/t"].attrs["units"] = "ms"

    with create("links.h5") as file:
        file["outside"] = h5py.ExternalLink("dsec.h5", "/t_offset")
        file["detour"] = h5py.SoftLink("/outside")
        file["named_type"] = np.dtype("i4")
        file["imu/time_s"] = file["imu/time_ns"] = [0]
        file["alias"] = h5py.SoftLink("/events")
        for name, values in COLUMNS.items():
            file[f"events/{name}"] = values


def write_graph():
    ones = np.ones(32)
    graph = nir.NIRGraph.from_list(
        nir.Linear(np.arange(32 * 4).reshape(32, 4) % 3 / 2),
        nir.LIF(tau=ones / 100, r=ones, v_leak=0 * ones, v_threshold=ones),
    )
    nir.write(FOLDER / "lzf.nir", graph, compression="lzf")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    write_events()
    write_graph()
