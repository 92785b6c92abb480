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
# Many busy programs keep the kernel's queue from ever being empty, so catching up has limits.
_LONGEST_QUEUE = 2000
_LONGEST_CATCH_UP = 2.0


class Intake:
    """Hands requests to pyfuse3's workers, and lets other tasks run every two milliseconds."""

    def __init__(self) -> None:
        self._lock = trio.Lock()
        self._queue = select.poll()
        self._turn_ends = 0.0
        self._taken = 0

    async def wait_readable(self, descriptor: int) -> None:
        if (now := time.monotonic()) < self._turn_ends:
            # It does not sleep, since being woken takes longer than the wait itself.
            while time.monotonic() < now + _GLANCE:
                if self._queue.poll(0):
                    self._taken += 1
                    return
                os.sched_yield()
        async with self._lock:
            self._queue.register(descriptor, select.POLLIN)
            await trio.lowlevel.wait_readable(descriptor)
            # Another worker may have taken the request since, and then a read would block.
            while not self._queue.poll(0):
                await trio.lowlevel.wait_readable(descriptor)
            self._turn_ends = time.monotonic() + _TURN
            self._taken += 1

    async def catch_up(self) -> None:
        """Wait until the workers have taken the requests that the kernel holds now.

        `close` returns before its last request is answered. Whoever then asks by another way than
        the kernel, as `brainfs sync` does, must not find the file still open.
        """
        last = self._taken + _LONGEST_QUEUE
        with trio.move_on_after(_LONGEST_CATCH_UP):
            while self._taken < last and any(e == select.POLLIN for _, e in self._queue.poll(0)):
                await trio.sleep(_TURN)


def take_requests_directly(intake: Intake) -> None:
    """Call it before `pyfuse3.main`."""
    lowlevel = vars(trio.lowlevel) | {"wait_readable": intake.wait_readable}
    # The workers' own lock would send each of them through the scheduler, so `Intake` has one.
    changes = {"lowlevel": SimpleNamespace(**lowlevel), "Lock": contextlib.nullcontext}
    vars(pyfuse3)["trio"] = SimpleNamespace(**(vars(trio) | changes))
