"""Reads the GPU code in built files, and fails unless it is whole.

Every launcher needs a kernel for every architecture, no kernel may keep values in local memory,
as it does when it spills registers, and none may use an atomic operation.
"""

import argparse
import collections
import os
import pathlib
import re
import shutil
import subprocess
import sys

SKIPPED = 77


def output_of(*command, given=None):
    done = subprocess.run(command, input=given, capture_output=True, text=True, check=False)
    return done.stdout


def find_cuobjdump(nvcc):
    cache = pathlib.Path(os.environ.get("XDG_CACHE_HOME") or pathlib.Path.home() / ".cache")
    folders = [pathlib.Path(nvcc).parent, cache / "snn/cuobjdump/nvidia/cu13/bin"]
    return shutil.which("cuobjdump", path=os.pathsep.join(map(str, folders)))


def launchers_in(file):
    """The kernel types that host code may launch."""
    symbols = output_of("nm", "--demangle", file)
    found = re.findall(r" snn::device::cuda_launcher<(.*)>$", symbols, re.MULTILINE)
    return {name.strip() for name in found}


def kernels_in(cuobjdump, file):
    """For each architecture, each kernel type with its bytes of local memory."""
    kernels = collections.defaultdict(dict)
    listing = output_of("c++filt", given=output_of(cuobjdump, "-res-usage", file))
    for part in listing.split("Fatbin elf code:")[1:]:
        architecture = re.search(r"arch = sm_(\d+)", part)[1]
        pattern = (
            r"Function void snn::device::run_grid<(.*), \d+ul>\(.*\n.*STACK:(\d+).*LOCAL:(\d+)"
        )
        for name, stack, local in re.findall(pattern, part):
            kernels[architecture][name] = int(stack) + int(local)
    return kernels


def problems_of(cuobjdump, file, architectures):
    launchers, kernels = launchers_in(file), kernels_in(cuobjdump, file)
    if not launchers:
        yield "it has no launchers"
    for architecture in architectures or kernels or ["any"]:
        built = kernels[architecture]
        print(f"{pathlib.Path(file).name}: {len(built)} kernels for sm_{architecture}")
        for name in sorted(launchers - built.keys()):
            yield f"{name} has no kernel for sm_{architecture}"
        for name, size in built.items():
            if size > 0:
                yield f"{name} keeps {size} bytes in local memory on sm_{architecture}"
    if re.search(r"^\s*(atom|red)\.", output_of(cuobjdump, "-ptx", file), re.MULTILINE):
        yield "a kernel uses an atomic operation"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--architectures", required=True, help="as CMAKE_CUDA_ARCHITECTURES")
    parser.add_argument("--nvcc", default="nvcc")
    parser.add_argument("files", nargs="+")
    arguments = parser.parse_args()
    cuobjdump = find_cuobjdump(arguments.nvcc)
    if not cuobjdump:
        print("this needs cuobjdump, which `./run --cuda test` installs")
        return 1 if os.environ.get("CI") == "true" else SKIPPED
    architectures = re.findall(r"\b(\d+)[af]?(?:-real)?(?![\w-])", arguments.architectures)
    problems = [
        f"{file}: {problem}"
        for file in arguments.files
        for problem in problems_of(cuobjdump, file, architectures)
    ]
    print("\n".join(problems))
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
