"""Has a store drop what it keeps on this machine of the time before the period of history."""

import trio

from brainfs.daemon.parts import Part
from brainfs.engine.journal.database import Journal
from brainfs.engine.opening import Opened
from brainfs.stores.errors import StoreError

# In seconds: how often the store is asked, and how long the end of a daemon waits for it.
_PERIOD, _LAST = 60.0, 5.0


class Trimming(Part):
    """It waits until the journal cannot ask about an earlier commit or bookmark again."""

    def __init__(self, opened: Opened, journal: Journal) -> None:
        self._connection = opened.replica.connection
        self._overlay = opened.view.overlay
        self._journal = journal
        self._seconds = opened.view.settings.history

    async def run(self) -> None:
        while True:
            await trio.sleep(_PERIOD)
            await self._trim()

    async def finish(self) -> None:
        with trio.move_on_after(_LAST):
            await self._trim()

    async def _trim(self) -> None:
        store = self._connection.store
        try:
            if not self._overlay.flight and (surplus := store.surplus(self._seconds)):
                self._journal.write_position()
                await trio.to_thread.run_sync(self._journal.harden)
                await store.trim(surplus)
        except (StoreError, OSError) as error:
            self._connection.record_error(error)
