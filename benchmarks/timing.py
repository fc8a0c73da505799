"""Time things against each other, so that a busy machine slows both alike."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple


class Figure(NamedTuple):
    """Figures of one `what` share a row of the manual's table, each under its `case`."""

    what: str
    value: float
    target: str = ""
    case: str = ""


# On Linux, getrusage would count the parent's peak too.
PEAK = """
import resource, sys
if sys.platform == "linux":
    print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e6)
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9)"""


def ratio(first: Callable[[], object], second: Callable[[], object], repeats: int = 9) -> float:
    """The median of first's time over second's, taken in turns."""

    def seconds(function: Callable[[], object]) -> float:
        began = time.perf_counter()
        function()
        return time.perf_counter() - began

    return statistics.median(seconds(first) / seconds(second) for _ in range(repeats))


def in_new_process(code: str) -> list[float]:
    """The numbers that `code` prints, and then its peak memory in GB."""
    return [float(word) for word in subprocess.check_output([sys.executable, "-c", code + PEAK]).split()]
