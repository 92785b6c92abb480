"""Whether the store is there, and how long anyone waits for it."""

import contextlib
import logging
import math
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import TypeVar

import trio

from brainfs.stores.errors import (
    BrainMissing,
    Busy,
    Closed,
    Forbidden,
    Garbled,
    StoreError,
    Unauthorized,
    Unavailable,
    printable,
)
from brainfs.stores.interface import Store
from brainfs.system.waking import Signal

log = logging.getLogger(__name__)
T = TypeVar("T")

# Seconds without a sign of life: until a probe goes out, until those with a cached answer take
# it, and until those without one give up.
_PROBE_AFTER = 0.5
_STALLED_AFTER = 2.0
_GIVE_UP_AFTER = 10.0
_LONGEST_RETRY = 2.0
_ROUND_TRIP_LASTS = 10.0


class Connection:
    """Every request to the store goes through here, so that all agree on whether it is away.

    Nobody waits for long on a store that has gone silent. While it is away it is probed, and
    `restored` fires when it answers again.
    """

    def __init__(self, store: Store) -> None:
        self.store = store
        # Why the store cannot be used, or None.
        self.problem: StoreError | None = None
        self.last_error: str | None = None
        # Requests get no answer, so it is not worth waiting for one.
        self.stalled = False
        # The change feed is attached.
        self.following = False
        self.restored = Signal()
        # In seconds: the shortest time that the store has lately taken over a listing.
        self.round_trip = 0.0
        self._round_trip_until = -math.inf
        self._heard = 0.0
        self._working = 0
        self._suspicion = trio.Event()

    async def call(
        self, request: Callable[..., Awaitable[T]], *args: object, heard: bool = True
    ) -> T:
        """Without `heard`, a result is no sign of life, since it may need no request."""
        try:
            result = await request(*args)
        except (Busy, Closed):
            raise
        except Forbidden:
            if request != self.store.check:  # It may be the token itself, whatever the path.
                await self.call(self.store.check)
            raise
        except (Unavailable, Unauthorized, BrainMissing, Garbled) as error:
            self.lost(error)
            raise
        if not heard:
            return result
        self.heard()
        if self.problem:
            log.info("the store is back")
            self.problem = None
            self.restored.fire()
        return result

    def record_listing(self, seconds: float) -> None:
        """A run of large or delayed listings must not pass for a longer round trip."""
        now = trio.current_time()
        if now > self._round_trip_until:
            seconds = min(seconds, 1.5 * self.round_trip or seconds)
        elif seconds > self.round_trip:
            return
        self.round_trip, self._round_trip_until = seconds, now + _ROUND_TRIP_LASTS

    def heard(self) -> None:
        self._heard = trio.current_time()
        self.stalled = False

    def lost(self, error: StoreError) -> None:
        if self.problem is None:
            log.info("the store cannot be used: %s", printable(str(error)))
        self.problem = error
        self.record_error(error)
        self.suspect()

    def record_error(self, error: Exception) -> None:
        self.last_error = f"{time.strftime('%Y-%m-%d %H:%M:%S')} {printable(str(error), 500)}"

    def suspect(self) -> None:
        """Have the store probed."""
        self._suspicion.set()

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """The store has been given work, over which some servers answer nothing else."""
        self._working += 1
        try:
            yield
        finally:
            self._working -= 1

    async def wait(
        self, done: trio.Event, *, has_fallback: bool = False, for_work: bool = False
    ) -> None:
        """Wait for background work on the store, but not for a store that has gone silent.

        A wait `for_work` that has no fallback leaves it to the request in hand to time out.
        """
        began = trio.current_time()
        if has_fallback:
            patience = 0.0 if self.stalled else _STALLED_AFTER
        else:
            patience = _STALLED_AFTER if self.stalled else _GIVE_UP_AFTER
        while not done.is_set():
            now = trio.current_time()
            silence = now - max(began, self._heard)
            if for_work and self._working and not (has_fallback or self.stalled):
                began = now
            elif silence >= patience:
                error = Unavailable(f"{self.store.location} does not answer")
                if not self.stalled:
                    self.stalled = True
                    self.lost(error)
                raise error
            if has_fallback and now - began > _GIVE_UP_AFTER:
                raise Unavailable(f"{self.store.location} is too slow")
            if silence >= _PROBE_AFTER:
                self.suspect()
            with trio.move_on_after(_PROBE_AFTER):
                await done.wait()

    async def run(self) -> None:
        """Probe when asked to, and for as long as the store is away."""
        while True:
            await self._suspicion.wait()
            pause = 0.1
            while not await self._probe():
                await self.restored.wait(trio.current_time() + pause)
                pause = min(pause * 2, _LONGEST_RETRY)
            self._suspicion = trio.Event()

    async def _probe(self) -> bool:
        try:
            with trio.move_on_after(_GIVE_UP_AFTER) as scope:
                await self.call(self.store.check)
        except Busy:
            return self.problem is None
        except StoreError as error:
            self.lost(error)
            return False
        return not scope.cancelled_caught
