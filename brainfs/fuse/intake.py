"""How pyfuse3's workers wait for the kernel's next request.

Left alone, a worker goes through trio's scheduler two or three times for each request, which costs
more than answering most of them. A program that reads many files sends its next request within
microseconds, so here a worker looks for that itself first.

pyfuse3 reaches its event loop through the name `trio` in its module, which is also how its own
asyncio support puts another one in.
"""

import contextlib
import os
import select
import time
from types import SimpleNamespace

import pyfuse3
import trio

# In seconds: how long a worker looks for the next request, and how long workers may keep all other
# tasks from running.
_GLANCE = 0.0002
_TURN = 0.002
# `select` takes no descriptor from this one up.
_MOST_DESCRIPTORS = 1024


class _Intake:
    def __init__(self) -> None:
        self._lock = trio.Lock()
        self._turn_ends = 0.0

    async def wait_readable(self, descriptor: int) -> None:
        if (now := time.monotonic()) < self._turn_ends:
            # It does not sleep, since being woken takes longer than the wait itself.
            while time.monotonic() < now + _GLANCE:
                if select.select([descriptor], [], [], 0)[0]:
                    return
                os.sched_yield()
        async with self._lock:
            await trio.lowlevel.wait_readable(descriptor)
            if descriptor < _MOST_DESCRIPTORS:
                # Another worker may have taken the request since, and then a read would block.
                while not select.select([descriptor], [], [], 0)[0]:
                    await trio.lowlevel.wait_readable(descriptor)
                self._turn_ends = time.monotonic() + _TURN


def take_requests_directly() -> None:
    """Call it before `pyfuse3.main`."""
    lowlevel = vars(trio.lowlevel) | {"wait_readable": _Intake().wait_readable}
    # The workers' own lock would send each of them through the scheduler, so `_Intake` has one.
    changes = {"lowlevel": SimpleNamespace(**lowlevel), "Lock": contextlib.nullcontext}
    vars(pyfuse3)["trio"] = SimpleNamespace(**(vars(trio) | changes))
