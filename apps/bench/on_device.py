#!/usr/bin/env python3
"""Measures the accuracies of learning on the device, and prints the tables of docs/results.md.

N-MNIST's are over five folds of all its recordings, each with a network trained on the other four.
"""

import argparse
import json
import statistics
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

FOLDS = 5
FRAMES = "{type: Frames, steps: 12, step_us: 25000}"
HOT = "{type: RandomNoise, level: 0.4}"
SHIFTS = {
    "none": [FRAMES],
    "hot pixels": [FRAMES, HOT],
    "noise in every frame": [FRAMES, "{type: RandomNoise, level: 0.4, per_frame: true}"],
    "turned by 30 degrees": ["{type: Rotate, degrees: 30}", FRAMES],
}
BACKPROPAGATION = ["rules=[{type: BPTT}]", "loss={type: CrossEntropy, over_time: last}"]
OWN_HEAD = [
    *BACKPROPAGATION,
    "optimizer={type: SGD}",
    "finetune={freeze: true}",
    "loss.over_time=mean",
    "train={epochs: 0}",
]
NO_NORMS = "finetune.adapt_norms=0"
# Changes to finetune_rstdp.
PARTS = {
    "nothing": OWN_HEAD,
    "filter": OWN_HEAD,
    "norms": [*OWN_HEAD, "finetune.adapt_norms=300"],
    "R-STDP": [NO_NORMS],
    "norms, R-STDP": [],
    "norms, backpropagation": [
        *BACKPROPAGATION,
        "finetune.head=[{type: MeanDecoder}, {type: Linear, in_features: 1600, out_features: 10}]",
        "optimizer={type: Adam, lr: 0.01}",
        "schedule={type: CosineAnnealingLR, t_max: 40}",
        "train={epochs: 40}",
        "data.batch_size=16",
    ],
}
WITHOUT = {
    "no baseline_tau": ["rules.0.baseline_tau=null"],
    "no anneal_ms": ["rules.0.anneal_ms=null"],
}
GRADIENT_HEAD = ["loss={type: CrossEntropy}", "optimizer={type: SGD, lr: 0.1}", "train.epochs=20"]
# Changes to finetune_new_classes.
MEMORIES = {
    "Prototypes": [],
    "without the correction": ["rules.0.correction=0"],
    "without the covariance": ["rules.0.ridge=1e5"],
    "BPTT with Replay": ["rules=[{type: BPTT}, {type: Replay}]", *GRADIENT_HEAD],
    "BPTT alone": ["rules=[{type: BPTT}]", *GRADIENT_HEAD],
}
CONVOLUTIONS = [f"conv{n}" for n in range(1, 6)]
FORWARD = {
    "mnist_forward": ("mnist_forward", []),
    "from losses": ("mnist_forward", ["rules.0.reads=losses"]),
    "mnist_forward_spiking": ("mnist_forward_spiking", []),
    "mnist_zo": ("mnist_zo", []),
}


class Runs:
    """Runs the command on one thread, with its results in one folder."""

    def __init__(self, snn: str, folder: Path) -> None:
        self.snn, self.folder = snn, folder

    def __call__(self, out: str, *words: str, sets: Iterable[str] = ()) -> dict[str, Any]:
        command = [self.snn, *words, "--out", str(self.folder / out), "--overwrite", "--json"]
        command += ["--threads", "1", *(word for value in sets for word in ("--set", value))]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            raise SystemExit(done.stderr)
        return json.loads(done.stdout)

    def last(self, out: str) -> str:
        return str(self.folder / out / "last.pt")


def in_fold(fold: int) -> list[str]:
    return [f"data.folds={FOLDS}", f"data.fold={fold}", "data.validation=0"]


def spread(shares: list[float]) -> str:
    return f"{100 * statistics.mean(shares):.1f} ± {100 * statistics.stdev(shares):.1f}"


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def train_folds(run: Runs, config: str) -> list[float]:
    return [run(f"{config}{k}", "train", config, sets=in_fold(k))["accuracy"] for k in range(FOLDS)]


def forward(run: Runs) -> None:
    import torch  # only this table reads checkpoints

    row("", "Accuracy", "Seconds", "Convolutions frozen", "Cosine of each kernel with its start")
    for name, (config, sets) in FORWARD.items():
        result = run("all", "train", config, sets=sets)
        frozen = run("frozen", "train", config, sets=[*sets, f"freeze={CONVOLUTIONS}"])
        end, start = (torch.load(run.last(out))["state_dict"] for out in ("all", "frozen"))
        kernels = ((w[f"{c}.weight"].flatten() for w in (start, end)) for c in CONVOLUTIONS)
        cosines = " ".join(f"{torch.cosine_similarity(*pair, dim=0):.2f}" for pair in kernels)
        accuracy, control = (f"{100 * r['accuracy']:.2f}" for r in (result, frozen))
        row(name, accuracy, round(result["train_seconds"]), control, cosines)


def new_classes(run: Runs) -> None:
    row("nmnist_eight", spread(train_folds(run, "nmnist_eight")))
    row("", "Old classes", "Lost", "New classes", "New classes, by draw")
    for name, sets in MEMORIES.items():
        results = defaultdict(list)
        for fold in range(FOLDS):
            for draw in range(5):
                start = ["--from", run.last(f"nmnist_eight{fold}"), "--seed", str(draw)]
                found = run(
                    "new", "finetune", "finetune_new_classes", *start, sets=in_fold(fold) + sets
                )["new_classes"]
                found["lost"] = found["old_accuracy_before"] - found["old_accuracy"]
                for key in ("old_accuracy", "lost", "new_accuracy"):
                    results[key].append(found[key])
        draws = (statistics.mean(results["new_accuracy"][draw::5]) for draw in range(5))
        row(name, *map(spread, results.values()), " ".join(f"{100 * d:.1f}" for d in draws))


def tuned(run: Runs, config: str, sets: list[str]) -> str:
    starts = (["--from", run.last(f"nmnist_backbone{fold}")] for fold in range(FOLDS))
    return spread(
        [
            run("tuned", "finetune", config, *start, sets=in_fold(fold) + sets)["accuracy"]
            for fold, start in enumerate(starts)
        ]
    )


def shifts(run: Runs) -> None:
    row("nmnist_backbone", spread(train_folds(run, "nmnist_backbone")))
    row("finetune_zo", tuned(run, "finetune_zo", []))
    row("", *SHIFTS)
    for name, sets in PARTS.items():
        extra = ["{type: HotPixelFilter}"] if name == "filter" else []
        pipelines = (f"data.transforms=[{', '.join(steps + extra)}]" for steps in SHIFTS.values())
        row(name, *(tuned(run, "finetune_rstdp", [*sets, pipeline]) for pipeline in pipelines))
    for name, sets in WITHOUT.items():
        row(f"hot pixels, {name}", tuned(run, "finetune_rstdp", sets))


def networks(run: Runs) -> None:
    for config in ("nmnist_mlp", "nmnist_conv"):
        row(config, spread(train_folds(run, config)))


def main() -> None:
    tables = {table.__name__: table for table in (forward, new_classes, shifts, networks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--snn", default=str(Path(__file__).parents[2] / "build/bin/snn"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        tables[arguments.table](Runs(arguments.snn, Path(folder)))


if __name__ == "__main__":
    main()
