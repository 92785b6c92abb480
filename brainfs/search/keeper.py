"""The index for async code: it is used in a thread, and built anew if it is damaged."""

import logging
import sqlite3
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import trio

from brainfs.search.index import Edit, Index, OtherFormat, Remove, Stamp, erase
from brainfs.search.ranking import Results, Search, rank
from brainfs.stores.base import MIB, Entry, in_groups
from brainfs.stores.errors import ServerFault
from brainfs.system.sqlite import is_corruption, primary_code

log = logging.getLogger(__name__)
T = TypeVar("T")

BATCH_BYTES = MIB
BATCH_FILES = 256
_DISK_FAULTS = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN)


def version_of(entry: Entry) -> str:
    return entry.tag or f"{entry.size} {entry.mtime_ns}"


def batches(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    return in_groups(entries, BATCH_FILES, BATCH_BYTES)


class IndexKeeper:
    """Opens an index when it is first needed, and gives those who use it a turn each.

    A fault of SQLite's never gets past it: a damaged index is built anew, and any other fault
    becomes a `ServerFault`.
    """

    def __init__(self, file: Path | None, on_open: Callable[[], None]) -> None:
        """`on_open` is called whenever the index has been opened, and so may lack anything."""
        self._file, self._on_open = file, on_open
        self._index: Index | None = None
        self._turn = trio.StrictFIFOLock()
        # What the index holds, by path.
        self.stamps: dict[str, Stamp] = {}
        # Set at the next change to `stamps`, and then replaced.
        self.changed = trio.Event()

    def announce_change(self) -> None:
        self.changed.set()
        self.changed = trio.Event()

    async def use(self, work: Callable[[], Awaitable[T]]) -> T:
        """Run `work`, which alone may call `apply`, `read` and `search`."""
        async with self._turn:
            try:
                return await self._attempt(work)
            except sqlite3.Error as error:
                log.info("building the search index anew: %s", error)
            try:
                return await self._attempt(work)
            except sqlite3.Error as error:
                raise ServerFault(f"the search index cannot be used: {error}") from None

    async def _attempt(self, work: Callable[[], Awaitable[T]]) -> T:
        try:
            if self._index is None:
                with trio.CancelScope(shield=True):
                    self._index = await trio.to_thread.run_sync(Index, self._file)
                    self.stamps = await trio.to_thread.run_sync(self._index.stamps)
                self._on_open()
                self.announce_change()
            return await work()
        except sqlite3.Error as error:
            if is_corruption(error) or isinstance(error, OtherFormat):
                self._discard()
                raise
            self.close()
            advice = "; make room" if primary_code(error) in _DISK_FAULTS else ""
            verb = "written" if advice else "used"
            raise ServerFault(f"the search index cannot be {verb}: {error}{advice}") from None

    async def apply(self, edits: Sequence[Edit]) -> None:
        assert self._index
        if edits:
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(self._index.apply, edits)
        for edit in edits:
            if isinstance(edit, Remove):
                self.stamps.pop(edit.path, None)
            else:
                self.stamps[edit.path] = edit.stamp
        if edits:
            self.announce_change()

    async def read(self, path: str) -> tuple[int, str] | None:
        """The checksum and the text of a file that the index has."""
        assert self._index
        if (stamp := self.stamps.get(path)) is None:
            return None
        return stamp.checksum, await trio.to_thread.run_sync(self._index.text, path)

    async def search(self, search: Search) -> Results:
        assert self._index
        if search.closeness:  # The index may have changed while the query was compared.
            for path in search.closeness.scores.keys() - self.stamps:
                del search.closeness.scores[path]
        return await trio.to_thread.run_sync(rank, self._index, search)

    async def erase(self) -> None:
        """Remove it from the disk. Words that were taken out of it stay in its file until then."""
        async with self._turn:
            self._discard()

    def _discard(self) -> None:
        self.close()
        if self._file:
            erase(self._file)

    def close(self) -> None:
        if self._index:
            self._index.close()
        self._index, self.stamps = None, {}
