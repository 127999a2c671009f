"""Starts the `snn` command. It stands apart from libsnn, because importing torch takes seconds."""

import importlib.metadata
import importlib.util
import os
import signal
import sys
from pathlib import Path


def folder_of(package: str) -> Path:
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        raise ImportError(f"libsnn needs {package}, which is not installed: pip install {package}")
    return Path(spec.origin).parent


def check_torch(version: str) -> None:
    """Refuses a torch whose compiled interface is not the one that the library was built for."""
    built = (folder_of("libsnn") / "torch_version").read_text().strip()
    if version.split(".")[:2] != built.split("."):
        raise ImportError(
            f"libsnn was built for torch {built}, but torch {version} is installed; "
            f"run: pip install 'torch=={built}.*'"
        )


def main() -> None:
    try:
        libraries = folder_of("torch") / "lib"
        check_torch(importlib.metadata.version("torch"))
    except ImportError as error:
        sys.exit(f"snn: {error}")
    paths = [str(libraries), os.environ.get("LD_LIBRARY_PATH")]
    os.environ["LD_LIBRARY_PATH"] = ":".join(filter(None, paths))
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, which a program inherits
    os.execv(folder_of("libsnn") / "bin/snn", ["snn", *sys.argv[1:]])
