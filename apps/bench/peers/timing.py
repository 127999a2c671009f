"""How the peers are measured."""

import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

Result = dict[str, Any]


def resident_mib(key: str) -> float:
    return int(re.findall(key + r":\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def timed(key: str, amount: float, work: Callable[[], object], repeats: int = 5) -> Result:
    """The best rate of `work`, which does `amount`, and the memory that it adds to the process."""
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident_mib("VmRSS")
    work()  # warm-up, and compilation where there is any
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return {key: amount / min(times), "added_memory_mib": resident_mib("VmHWM") - before}
