"""Tells background work when it is in nobody's way.

The daemon is *idle* while the thread that answers programs works for less than a twentieth of the
time.
"""

import time

import trio

_SHARE = 0.05
# In seconds: how long it takes to see that the daemon is still idle.
_GLANCE = 0.01


async def is_idle(seconds: float) -> bool:
    """Wait for so long, and say whether the daemon was idle meanwhile."""
    began = time.thread_time()
    await trio.sleep(seconds)
    return time.thread_time() - began < seconds * _SHARE


class IdleSteps:
    """Lets the steps of some work follow each other for as long as the daemon stays idle."""

    def __init__(self, calm: float) -> None:
        """Steps begin after `calm` seconds of idling."""
        self._calm = calm
        self._is_in_one = False

    async def wait(self) -> None:
        """Return when the next step may be taken."""
        self._is_in_one = self._is_in_one and await is_idle(_GLANCE)
        while not self._is_in_one:
            self._is_in_one = await is_idle(self._calm)
