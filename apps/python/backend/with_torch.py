"""scikit-build-core, building against the torch that is installed.

pip hides the installed packages from a build. Naming torch as a requirement of the build would
download it once more, so that is done only where the right version is missing.
"""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from scikit_build_core import build

ROOT = Path(__file__).resolve().parents[3]
TORCH = re.findall(r'"torch==([0-9.]+)\*"', (ROOT / "apps/python/pyproject.toml").read_text())[0]
FIND = """import importlib.metadata as m
torch = m.distribution("torch")
print(torch.version, torch.locate_file("torch"))"""

prepare_metadata_for_build_wheel = build.prepare_metadata_for_build_wheel


def torch_folder(hidden: bool) -> str | None:
    """Torch's folder among the build's own packages, or among those that pip has hidden."""
    hiding = ("PYTHONPATH", "PYTHONNOUSERSITE") if hidden else ()
    environment = {name: value for name, value in os.environ.items() if name not in hiding}
    found = output_of([sys.executable, "-c", FIND], environment)
    version, _, folder = found.partition(" ")
    return folder if version.startswith(TORCH) else None


def output_of(command: list[str], environment: dict[str, str] | None = None) -> str:
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    return done.stdout.strip()


def job_count() -> str:
    """As many compilers as the machine's cores and memory allow, or SNN_JOBS."""
    return output_of(["bash", "-c", 'source "$0"; job_count', str(ROOT / "cmake/limits.sh")])


def missing_packages() -> str:
    script = 'source "$0"; missing_packages "${build_packages[@]}" python3-dev | xargs'
    return output_of(["bash", "-c", script, str(ROOT / "cmake/packages.sh")])


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    torch = [] if torch_folder(hidden=True) else [f"torch=={TORCH}*"]
    return [*build.get_requires_for_build_wheel(config_settings), *torch]


def build_wheel(
    wheel_directory: str, config_settings: Any = None, metadata_directory: str | None = None
) -> str:
    folder = torch_folder(hidden=False) or torch_folder(hidden=True)
    if not folder:
        raise SystemExit(f"libsnn is built against torch; first: pip install 'torch=={TORCH}*'")
    os.environ["SNN_TORCH_DIR"] = folder
    os.environ.setdefault("CMAKE_BUILD_PARALLEL_LEVEL", job_count())
    try:
        return str(build.build_wheel(wheel_directory, config_settings, metadata_directory))
    except (Exception, SystemExit):
        if missing := missing_packages():
            print(f"\nThe build may need, as root: apt-get install {missing}", file=sys.stderr)
        raise


def build_sdist(sdist_directory: str, config_settings: Any = None) -> str:
    raise SystemExit("libsnn is built from the whole repository; use `pip wheel ./apps/python`")
