"""The clock for file times. It is the kernel's, so that a write and a `touch` keep their order."""

import time

# CLOCK_REALTIME_COARSE, from which the kernel takes the time for `touch`.
_COARSE = 5
_latest = 0


def now_ns() -> int:
    coarse = time.clock_gettime_ns(_COARSE)
    return _latest if coarse < _latest <= time.time_ns() else coarse


def observe(time_ns: int) -> None:
    """The kernel has set this time. Newer kernels can be a little ahead of the coarse clock."""
    global _latest
    if now_ns() < time_ns <= time.time_ns():
        _latest = time_ns
