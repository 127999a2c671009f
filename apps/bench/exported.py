#!/usr/bin/env python3
"""Times the exported C of the workload `stream` against ONNX Runtime, each on one thread.

Both get the same weights and frames. Run it with the Python that peers/setup makes.
"""

import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE / "peers"))

SNN = str(HERE.parents[1] / "build/bin/snn")
ROUNDS, PASSES = 5, 5
BUILDS = {"-O2": ["-O2"], "-O3 -march=native": ["-O3", "-march=native"]}
TIMER = r"""
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>
#include "model.h"
static model_state state;
static float frames[8][60][MODEL_INPUTS], outputs[8][60][MODEL_OUTPUTS];
int main(void) {
  struct timespec start, end;
  if (fread(frames, sizeof frames, 1, stdin) != 1) return 1;
  model_init(&state);
  for (int pass = -1; pass < PASSES; ++pass) {
    if (pass == 0) clock_gettime(CLOCK_MONOTONIC, &start);
    for (int clip = 0; clip < 8; ++clip) {
      for (int t = 0; t < 60; ++t) model_step(&state, frames[clip][t], outputs[clip][t]);
      model_reset(&state);
    }
  }
  clock_gettime(CLOCK_MONOTONIC, &end);
  fprintf(stderr, "%f", PASSES * 480 / (end.tv_sec - start.tv_sec + (end.tv_nsec - start.tv_nsec) / 1e9));
  return fwrite(outputs, sizeof outputs, 1, stdout) != 1;
}
"""


def as_ours(net: torch.nn.Module) -> dict[str, torch.Tensor]:
    """The peer's weights, under BIDL's names."""
    weights = {key: value for key, value in net.state_dict().items() if key.startswith("norm.")}
    for k, layer in enumerate(["clif1", "clif2", "clif3", "flif1", "flif2"]):
        for part, ours in ((f"links.{k}", "p0"), (f"norms.{k}", "lif.norm")):
            own = net.get_submodule(part).state_dict()
            weights.update({f"{layer}.{ours}.{key}": value for key, value in own.items()})
    return weights


@torch.no_grad()
def main() -> None:
    import streaming

    torch.set_num_threads(1)
    torch.manual_seed(0)
    net, frames, _ = streaming.calibrated()
    voltages, expected = net.rest(8), []
    for frame in frames[:, :8]:
        spikes, voltages = net(frame, voltages)
        expected.append(spikes[-1])
    clips = frames[:, :8].transpose(0, 1).contiguous().numpy().tobytes()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        torch.save(as_ours(net), folder / "weights.pt")
        config = {
            "network": {"type": "SeqClif3Flif2DgItout"},
            "finetune": {"load": {"strict": False}},
        }
        (folder / "config.json").write_text(json.dumps(config))
        (folder / "timer.c").write_text(TIMER)
        export = ["export", "weights.pt", "--config", "config.json", "--out", "c"]
        subprocess.run([SNN, *export], cwd=folder, check=True, stdout=sys.stderr)
        for k, flags in enumerate(BUILDS.values()):
            command = ["cc", "-std=c99", *flags, f"-DPASSES={PASSES}", "-Ic", "c/model.c"]
            subprocess.run([*command, "timer.c", "-lm", "-o", f"timer{k}"], cwd=folder, check=True)
        speeds: dict[str, list[float]] = {key: [] for key in ["ONNX Runtime", *BUILDS]}
        for _ in range(ROUNDS):
            torch.manual_seed(0)
            speeds["ONNX Runtime"].append(streaming.stream_onnx()["frames_per_s"])
            for k, key in enumerate(BUILDS):
                done = subprocess.run(
                    folder / f"timer{k}", input=clips, capture_output=True, check=True
                )
                speeds[key].append(float(done.stderr))
        outputs = torch.frombuffer(bytearray(done.stdout), dtype=torch.float32).view(8, 60, -1)
    print(f"{outputs.eq(torch.stack(expected, 1)).float().mean():.2%} of the outputs are PyTorch's")
    peer = statistics.median(speeds["ONNX Runtime"])
    for key, values in speeds.items():
        print(
            f"| {key} | {statistics.median(values):.0f} | {statistics.median(values) / peer:.2f} |"
        )


if __name__ == "__main__":
    main()
