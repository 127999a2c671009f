"""Tests ./run and the search for LibTorch, on machines that are made of a few files."""

import os
import shutil
import subprocess
import tempfile
import unittest
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[2]


class Machine(unittest.TestCase):
    def setUp(self):
        self.root = Path(tempfile.mkdtemp()).resolve()
        self.addCleanup(shutil.rmtree, self.root)
        self.env = {"PATH": os.environ["PATH"], "HOME": str(self.root), "PWD": str(self.root)}

    def write(self, name, text=""):
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return path

    def call(self, *command, **env):
        """The status, and all output on one line."""
        done = subprocess.run(
            [str(word) for word in command],
            cwd=self.root,
            env={**self.env, **{name: str(value) for name, value in env.items()}},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            check=False,
        )
        return done.returncode, " ".join(done.stdout.decode().split())

    def expect(self, outcome, status, text):
        self.assertIn(text, outcome[1])
        self.assertEqual(outcome[0], status, outcome[1])


class FindingLibTorch(Machine):
    def setUp(self):
        super().setUp()
        self.write(
            "CMakeLists.txt",
            f"""cmake_minimum_required(VERSION 3.25)
            project(which NONE)
            set(CMAKE_FIND_LIBRARY_PREFIXES lib)
            set(CMAKE_FIND_LIBRARY_SUFFIXES .so)
            include("{SOURCE}/cmake/libtorch.cmake")
            message(STATUS "uses ${{SNN_TORCH_CPU}}")""",
        )
        for name in ("mine", "other", "third"):
            self.libtorch(name, 16)
        self.env["CMAKE_PREFIX_PATH"] = str(self.root / "other")

    def libtorch(self, name, minor, header="headeronly/version.h"):
        self.write(f"{name}/lib/libtorch_cpu.so")
        text = f"#define TORCH_VERSION_MAJOR 2\n\n#define TORCH_VERSION_MINOR {minor}\n"
        self.write(f"{name}/include/torch/{header}", text)

    def configure(self, *flags, **env):
        return self.call("cmake", "-G", "Ninja", "-S", ".", "-B", "build", *flags, **env)

    def expect_use(self, outcome, name):
        self.expect(outcome, 0, f"uses {self.root / name}/lib/libtorch_cpu.so")

    def test_the_variable_wins_also_when_it_comes_later_or_changes(self):
        self.expect_use(self.configure(), "other")
        self.expect_use(self.configure(SNN_TORCH_DIR=self.root / "mine"), "mine")
        self.expect_use(self.configure(), "mine")
        self.expect_use(self.configure(SNN_TORCH_DIR="third"), "third")
        flagged = self.configure(f"-DSNN_TORCH_DIR={self.root}/mine", SNN_TORCH_DIR="third")
        self.expect_use(flagged, "mine")
        self.expect(flagged, 0, "hides the environment's third")

    def test_the_download_comes_before_the_prefix_path(self):
        self.libtorch(".cache/snn/libtorch-2.16.0/torch", 16)
        self.expect_use(self.configure(), ".cache/snn/libtorch-2.16.0/torch")

    def test_a_mistyped_folder_is_an_error(self):
        self.expect_use(self.configure(), "other")
        self.expect(self.configure(SNN_TORCH_DIR="mien"), 1, "mien, which has no lib/libtorch_cpu")

    def test_another_version_is_an_error(self):
        self.libtorch("old", 1, "csrc/api/include/torch/version.h")
        self.libtorch("new", 160)
        self.expect(self.configure(SNN_TORCH_DIR="old"), 1, "old has version 2.1.")
        self.expect(self.configure(SNN_TORCH_DIR="new"), 1, "new has version 2.160.")
        self.expect_use(self.configure("-DSNN_ANY_TORCH_VERSION=ON", SNN_TORCH_DIR="new"), "new")


class Programs(Machine):
    """A machine with 64 cores, whose PATH has only basic tools and what a test puts there."""

    def setUp(self):
        super().setUp()
        self.program("nproc", 'echo "${OMP_NUM_THREADS:-64}"')
        for tool in ["awk", "bash", "cat", "dirname", "env", "grep", "mkdir", "mv", "rm"]:
            (self.root / "bin" / tool).symlink_to(shutil.which(tool))
        self.env["PATH"] = str(self.root / "bin")

    def program(self, name, script):
        self.write(f"bin/{name}", f"#!/bin/sh\n{script}\n").chmod(0o755)


class Limits(Programs):
    def jobs(self, groups, files, **env):
        self.write("proc/meminfo", "MemTotal: 500000000 kB\n")
        self.write("proc/self/cgroup", groups)
        shutil.rmtree(self.root / "sys", ignore_errors=True)
        for name, text in files.items():
            self.write(f"sys/fs/cgroup/{name}", f"{text}\n")
        script = 'set -euo pipefail; source "$0"; system_root=$1 job_count'
        return int(self.call("bash", "-c", script, SOURCE / "cmake/limits.sh", self.root, **env)[1])

    def test_version_2(self):
        free = {"cpu.max": "max 100000", "memory.max": "max"}
        self.assertEqual(self.jobs("0::/\n", free, OMP_NUM_THREADS=1), 64)
        self.assertEqual(self.jobs("0::/\n", {**free, "cpu.max": "250000 100000"}), 3)
        self.assertEqual(
            self.jobs("0::/a/b\n", {"a/memory.max": 7 << 30, "a/b/memory.max": "max"}), 2
        )
        self.assertEqual(self.jobs("0::/\n", {"memory.max": 1 << 30}), 1)
        self.assertEqual(self.jobs("0::/\n", {"memory.max": 1 << 30}, SNN_JOBS=5), 5)

    def test_version_1(self):
        groups = "4:memory:/docker/f00\n2:cpu,cpuacct:/docker/f00\n"
        quota, memory = "cpu,cpuacct/cpu.cfs_quota_us", "memory/memory.limit_in_bytes"
        free = {quota: -1, "cpu,cpuacct/cpu.cfs_period_us": 100000, memory: 2**63 - 4096}
        self.assertEqual(self.jobs(groups, free), 64)
        self.assertEqual(self.jobs(groups, {**free, quota: 400000}), 4)
        self.assertEqual(self.jobs(groups, {**free, memory: 16 << 30}), 5)

    @unittest.skipUnless(shutil.which("taskset"), "needs taskset")
    def test_affinity(self):
        self.env["PATH"] = os.environ["PATH"]
        core = min(os.sched_getaffinity(0))
        command = ["bash", "-c", 'source "$0"; job_count', SOURCE / "cmake/limits.sh"]
        self.assertEqual(self.call("taskset", "-c", core, *command), (0, "1"))


class Running(Programs):
    """./run as a user who is not root, with Python 3.8 and every package but those in $LACKS."""

    def setUp(self):
        super().setUp()
        shutil.copy(SOURCE / "run", self.root)
        shutil.copytree(SOURCE / "cmake", self.root / "cmake")
        self.write("build/bin/snn", '#!/bin/sh\necho "snn ran"\n').chmod(0o755)
        self.program("id", "echo 1000")
        self.program("apt-get", 'echo "apt-get $*"; exit 100')
        self.program("ninja", "")
        self.program(
            "dpkg-query",
            'shift 3; for p; do case " $LACKS " in *" $p "*) ;; *) echo "installed $p";; esac; done',
        )
        self.program(
            "cmake",
            'echo "cmake $* with $SNN_TORCH_DIR."; : >build/build.ninja\n'
            "echo SNN_WITH_CUDA:BOOL=OFF >build/CMakeCache.txt",
        )
        self.program(
            "python3",
            """case "$*" in
            *--version) ;;
            *"--python-version 3.11 --ignore-requires-python --only-binary=:all: --no-user --target "*)
              while [ "$1" != --target ]; do shift; done
              mkdir -p "$2/torch/lib"; : >"$2/torch/lib/libtorch_cpu.so" ;;
            *) echo "no wheel for Python 3.8"; exit 1 ;;
            esac""",
        )

    def test_an_old_python_downloads_libtorch(self):
        self.expect(self.call("./run", "list"), 0, "snn ran")
        self.assertTrue((self.root / ".cache/snn/libtorch-2.16.0/torch/lib").exists())

    def test_optional_packages_are_named_once(self):
        self.env["LACKS"] = "ccache mold libhdf5-dev libgtest-dev"
        first = self.call("./run", "list")
        self.expect(first, 0, "apt-get install libgtest-dev ccache mold libhdf5-dev")
        self.expect(first, 0, "-DSNN_BUILD_TESTS=OFF")
        self.assertEqual(self.call("./run", "list"), (0, "snn ran"))
        self.expect(self.call("./run", "test"), 1, "as root, run: apt-get install libgtest-dev")
        self.expect(self.call("./run", "list", LACKS=""), 0, "-DSNN_BUILD_TESTS=ON")

    def test_optional_packages_need_neither_a_password_nor_a_mirror(self):
        self.program("sudo", '[ "$1" = --non-interactive ] || echo "password?"; exit 1')
        outcome = self.call("./run", "list", LACKS="mold")
        self.expect(outcome, 0, "snn ran")
        self.assertNotIn("password?", outcome[1])
        self.program("id", "echo 0")
        self.expect(self.call("./run", "setup", LACKS="mold"), 0, "Going on without")

    def test_a_needed_package_stops_it_unless_its_program_is_there(self):
        self.expect(self.call("./run", "list", LACKS="libhwy-dev"), 1, "apt-get install libhwy-dev")
        self.expect(self.call("./run", "list", LACKS="cmake ninja-build"), 0, "snn ran")

    def test_a_later_libtorch_configures_again(self):
        self.call("./run", "list")
        self.expect(self.call("./run", "list", SNN_TORCH_DIR="mine"), 0, f"with {self.root}/mine.")
        self.assertEqual(self.call("./run", "list", SNN_TORCH_DIR="mine"), (0, "snn ran"))
        self.expect(self.call("./run", "list"), 0, "-USNN_TORCH_CPU with .")


if __name__ == "__main__":
    unittest.main()
