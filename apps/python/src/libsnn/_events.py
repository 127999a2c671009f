"""Files of event cameras and cochleas, in any format that the library reads."""

from collections.abc import Iterator
from os import PathLike
from typing import Any, NamedTuple

from torch import Tensor

from . import _core


class Recording(NamedTuple):
    """Events in the order of their times `t`, in µs, and the size of the sensor."""

    t: Tensor
    x: Tensor
    y: Tensor
    polarity: Tensor
    width: int
    height: int


def read_events(file: str | PathLike[str], **hints: Any) -> Recording:
    """Reads a whole file.

    `hints` say what the file does not: `sensor=(width, height)`, `columns`, `time_unit`,
    `encoding`, `stream` and `allow_truncated`.
    """
    (t, x, y, polarity), width, height = _core.read_events(file, _core.EventHints(**hints))
    return Recording(t, x, y, polarity, width, height)


def read_frames(
    file: str | PathLike[str], step_us: int, size: tuple[int, int] | None = None, **hints: Any
) -> Iterator[Tensor]:
    """Streams event counts `[1, 2, height, width]`, each of `step_us`, for `Network.step`.

    The sensor is scaled to `size=(height, width)`, if that is given.
    """
    reader = _core.open_frames(file, _core.EventHints(**hints), step_us, size)
    while (frame := reader.next()) is not None:
        yield frame
