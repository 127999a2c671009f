"""The snn library for Python: spiking networks as torch modules, on event-driven kernels.

fast = libsnn.from_torch(model, example)  # example: one step, [B, ...]
out = fast(x)  # x: [T, B, ...]
fast.save("model.pt")
"""

import torch  # loads LibTorch, which the library needs
from _libsnn_launcher import check_torch

check_torch(torch.__version__)
try:
    from . import _core
except ImportError as error:
    raise ImportError(
        f"libsnn cannot load its library beside torch {torch.__version__} ({error}). Build it on "
        "this machine, for this torch: pip install --force-reinstall --no-deps ./apps/python"
    ) from error

from ._adam import Adam
from ._errors import Error, FileError, OptionError, RunError, ShapeError, TranslationError
from ._events import Recording, read_events, read_frames
from ._member import Member
from ._network import Network, load
from ._rule import Rule
from ._translate import from_torch, to_torch

__version__: str = _core.version
__all__ = [
    "Adam",
    "Error",
    "FileError",
    "Member",
    "Network",
    "OptionError",
    "Recording",
    "Rule",
    "RunError",
    "ShapeError",
    "TranslationError",
    "from_torch",
    "load",
    "read_events",
    "read_frames",
    "to_torch",
]
