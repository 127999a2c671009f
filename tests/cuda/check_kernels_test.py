"""Shows that each fault that check_kernels.py looks for makes it fail. Takes the path of nvcc."""

import pathlib
import subprocess
import sys
import tempfile
import unittest

from check_kernels import SKIPPED, find_cuobjdump, problems_of

ROOT = pathlib.Path(__file__).resolve().parents[2]
NVCC = sys.argv.pop()
# Without naming the launcher, as the first release had it.
BARE_MACRO = """
#undef SNN_COMPILE_KERNEL
#define SNN_COMPILE_KERNEL(...) template struct snn::device::Compiled<__VA_ARGS__>
"""
MANY_VALUES = """
    float v[400];
    _Pragma("unroll") for (int k = 0; k < 400; ++k) v[k] = x[i + k];
    for (int pass = 0; pass < x[0]; ++pass) {
      _Pragma("unroll") for (int k = 0; k < 400; ++k) v[k] = v[k] * v[(k + 7) % 400] + 1;
    }
    _Pragma("unroll") for (int k = 0; k < 400; ++k) x[i + k] = v[k];
"""


def problems(body, macro="", architectures=("75",)):
    with tempfile.TemporaryDirectory() as folder:
        source, built = pathlib.Path(folder, "kernel.cu"), pathlib.Path(folder, "kernel.o")
        source.write_text(f"""#include <snn/core/launch.cuh>
            {macro}
            struct Kernel {{ float* x; __device__ void operator()(int64_t i) const {{ {body} }} }};
            SNN_COMPILE_KERNEL(Kernel);""")
        command = [NVCC, "-std=c++17", "-arch=sm_75", f"-I{ROOT}/snn/include", "-c", source]
        subprocess.run([*command, "-o", built], check=True)
        return "\n".join(problems_of(find_cuobjdump(NVCC), built, architectures))


class CheckKernels(unittest.TestCase):
    def test_a_sound_kernel_passes(self):
        self.assertEqual(problems("x[i] = 1;"), "")

    def test_a_launcher_without_a_kernel_fails(self):
        self.assertEqual(problems("x[i] = 1;", BARE_MACRO), "Kernel has no kernel for sm_75")

    def test_a_missing_architecture_fails(self):
        found = problems("x[i] = 1;", architectures=("75", "90"))
        self.assertEqual(found, "Kernel has no kernel for sm_90")

    def test_a_spill_fails(self):
        self.assertIn("bytes in local memory on sm_75", problems(MANY_VALUES))

    def test_an_atomic_fails(self):
        self.assertEqual(problems("atomicAdd(x, 1.0F);"), "a kernel uses an atomic operation")


if __name__ == "__main__":
    if not find_cuobjdump(NVCC):
        sys.exit(SKIPPED)
    unittest.main()
