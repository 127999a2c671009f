"""Writes tests/data/datasets: tiny data sets in each layout, made by h5py, NumPy, Pillow and pickle.

Gesture k of a session lasts from 1000 k to 1000 k + 500 µs, and has the events
t = 1000 k + 100 i, x = 10 k + i, y = 127 - i, polarity = i % 2 for i < 5.
"""

import pathlib
import pickle
import struct
import wave

import h5py
import numpy as np
from PIL import Image

ROOT = pathlib.Path(__file__).parents[1] / "data/datasets"
SESSIONS = {"train": ("user03_led", [3, 11]), "test": ("user24_lab", [1])}


def events(k, count=5):
    i = np.arange(count)
    return np.stack([10 * k + i, 127 - i, i % 2, 1000 * k + 100 * i], 1)


def folder(name):
    (ROOT / name).mkdir(parents=True, exist_ok=True)
    return ROOT / name


with h5py.File(folder("gesture_hdf5") / "dvs_gestures_events.hdf5", "w") as file:
    for split, (user, classes) in SESSIONS.items():
        spans = [(c, 1000 * k, 1000 * k + 500) for k, c in enumerate(classes, 1)]
        session = np.concatenate([events(k, 8) for k in range(len(classes) + 1)])
        group = file.create_group(f"{split}/0")
        group["time"] = session[:, 3].astype(np.uint32)
        group["data"] = session[:, :3].astype(np.uint8)
        group["labels"] = np.array(spans, np.uint32)

        packet = struct.pack("<HH6I", 1, 1, 8, 4, 0, *[len(session)] * 3)
        for x, y, p, t in session:
            packet += struct.pack("<II", x << 17 | y << 2 | p << 1 | 1, t)
        header = b"#!AER-DAT3.1\r\n#Format: RAW\r\n#Source 1: DVS128\r\n#!END-HEADER\r\n"
        (folder("gesture_aedat") / f"{user}.aedat").write_bytes(header + packet)
        rows = ["class,startTime_usec,endTime_usec"] + [",".join(map(str, s)) for s in spans]
        (folder("gesture_aedat") / f"{user}_labels.csv").write_text("\r\n".join(rows))

        for k, c in enumerate(classes, 1):
            np.save(folder(f"gesture_npy/{user}") / f"{c - 1}.npy", events(k) / [1, 1, 1, 1000])

for name in ["shd_train.h5", "shd_test.h5"]:
    with h5py.File(folder("shd") / name, "w") as file:
        times = file.create_dataset("spikes/times", (2,), h5py.vlen_dtype(np.float16))
        units = file.create_dataset("spikes/units", (2,), h5py.vlen_dtype(np.uint16))
        times[0], units[0] = [0.25, 0.5, 0.75], [0, 699, 5]
        times[1], units[1] = [0.125], [42]
        file["labels"] = np.array([19, 2], np.uint16)

clips = np.arange(2 * 3 * 2 * 4 * 4, dtype=np.uint8).reshape(2, 3, 2, 4, 4)
for name in ["train.pkl", "val.pkl"]:
    (folder("rgb_gesture") / name).write_bytes(pickle.dumps((clips, np.array([10, 4], np.uint8))))

Image.fromarray(np.array([[0, 51, 255]], np.uint8)).convert("RGB").save(ROOT / "grey.png")

# Twenty-four samples of two classes, in each layout for a user's own data.
random = np.random.default_rng(0)
labels = np.arange(24) % 2
signals = np.cumsum(random.normal(labels[:, None, None] - 0.5, 1, (24, 12, 2)), 1).astype("f4")
np.savez(
    folder("arrays") / "steps.npz",
    x=signals,
    y=(signals > 0).astype("f4"),
    lengths=6 + np.arange(24) % 7,
)
np.savetxt(folder("series") / "walk.csv", signals[:4].reshape(-1, 2), "%.3f", ",")
rows = ["size,kind,y"]
for i, (label, signal) in enumerate(zip(labels, signals, strict=True)):
    rows.append(f"{signal[3, 0]:.3f},{'abc'[i % 3] if i % 5 else ''},{signal[4, 0]:.3f}")
    np.save(folder(f"array_folder/{label}") / f"{i}.npy", signal[: 8 + i % 5])
    pixels = random.integers(0, 128, (4 + i % 3, 5, 3), np.uint8) + np.uint8(100 * label)
    Image.fromarray(pixels).save(folder("images") / f"{'ab'[label]}_{i}.png")
    with wave.open(str(folder(f"sounds/{label}") / f"{i}.wav"), "wb") as sound:
        sound.setparams((1, 2, 1000 * (1 + i % 3), 0, "NONE", ""))
        sound.writeframes((9000 * np.sin(np.arange(100) * (0.3 + label + i / 50))).astype("<i2"))
(folder("table") / "rows.csv").write_text("\n".join(rows))
for name, count in [("data_batch_1.bin", 20), ("test_batch.bin", 2)]:
    records = [bytes([i % 10, *[20 * (i % 10) + i // 10] * 3072]) for i in range(count)]
    (folder("cifar") / name).write_bytes(b"".join(records))
