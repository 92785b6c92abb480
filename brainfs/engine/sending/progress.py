"""Keeps the sending tasks going through outages, and lets programs follow how they fare."""

import logging
from collections.abc import Awaitable, Callable
from typing import Literal, NamedTuple

import trio

from brainfs.engine.replica.connection import Connection
from brainfs.stores.errors import Busy, StoreError
from brainfs.system.waking import Signal

log = logging.getLogger(__name__)

Lane = Literal["commits", "uploads", "leftovers"]
_LONGEST_PAUSE = 3.0


class Setback(NamedTuple):
    """Why a round of work stopped, if it was no one change's fault, and when the round began."""

    error: Exception
    began: float


class Progress:
    """Runs each lane of sending again after a failure, and keeps the reason for waiters."""

    def __init__(self, connection: Connection) -> None:
        # Fires whenever any lane has got somewhere, or has failed.
        self.made = Signal()
        self.setbacks: dict[Lane, Setback] = {}
        self._connection = connection
        self._pauses: dict[Lane, trio.CancelScope] = {}

    def poke(self) -> None:
        """Somebody is waiting, so try now even if the store was away."""
        for pause in self._pauses.values():
            pause.cancel()

    async def keep_going(
        self, lane: Lane, wait: Callable[[], Awaitable[None]], work: Callable[[], Awaitable[None]]
    ) -> None:
        pause = 0.0
        while True:
            await wait()
            began = trio.current_time()
            try:
                await work()
            except Exception as error:
                if not isinstance(error, StoreError | OSError):
                    log.exception("sending failed")
                self._connection.record_error(error)
                self.setbacks[lane] = Setback(error, began)
                self.made.fire()
                pause = min(max(pause * 2, 0.1), _LONGEST_PAUSE)
                if isinstance(error, Busy):
                    await trio.sleep(error.retry_after)
                with trio.move_on_after(pause) as self._pauses[lane]:
                    await self._connection.restored.wait()
                await trio.sleep(0.02)
            else:
                self.setbacks.pop(lane, None)
                pause = 0.0
                self.made.fire()
                await trio.lowlevel.checkpoint()
