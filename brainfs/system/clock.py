"""The clock for file times. It is the kernel's, so that a write and a `touch` keep their order."""

import time

from brainfs.system import is_linux

# CLOCK_REALTIME_COARSE, from which Linux takes file times.
_COARSE = 5
# Elsewhere, file times are taken to lag the ordinary clock by at most this much.
_LAG_NS = 20_000_000
_latest = 0


def file_clock() -> int:
    """A time that no later write to a file can be dated before."""
    return time.clock_gettime_ns(_COARSE) if is_linux() else time.time_ns() - _LAG_NS


def tick() -> float:
    """The seconds that it takes `file_clock` to pass the time of a write."""
    return time.clock_getres(_COARSE) if is_linux() else _LAG_NS / 1e9


def now_ns() -> int:
    """The time to give a file that is written now."""
    if not is_linux():
        return time.time_ns()
    coarse = time.clock_gettime_ns(_COARSE)
    return _latest if coarse < _latest <= time.time_ns() else coarse


def observe(time_ns: int) -> None:
    """The kernel has set this time. Newer kernels can be a little ahead of the coarse clock."""
    global _latest
    if now_ns() < time_ns <= time.time_ns():
        _latest = time_ns
