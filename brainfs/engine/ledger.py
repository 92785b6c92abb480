"""An attached folder's agreed states and swaps, in memory and in the journal."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar

import trio

from brainfs.engine.data.agreed import FolderRows, PathState, Swap
from brainfs.engine.journal.database import Journal
from brainfs.engine.journal.overlay import Overlay

T = TypeVar("T")


class Ledger:
    """The journal is written first, so after an `OSError` nothing has changed."""

    def __init__(self, journal: Journal, overlay: Overlay) -> None:
        self._journal = journal
        self._overlay = overlay
        self.agreed = journal.saved.agreed
        self.swaps = journal.saved.swaps

    @contextlib.contextmanager
    def along_with(self, rows: FolderRows, *, may_wait: bool = False) -> Iterator[None]:
        """Store `rows` in the one journal entry that the block makes. The block must not wait.

        An entry that `may_wait` is stored with the next, at the latest by `agree`. That is only for
        a new file, which is found on the disk again after a kill.
        """
        with self._journal.along_with(rows, may_wait=may_wait):
            yield
        _update(self.agreed, rows.agreed)
        _update(self.swaps, rows.swaps)

    def store(self, rows: FolderRows) -> None:
        with self.along_with(rows):
            pass

    def agree(self, states: Mapping[str, PathState | None]) -> None:
        self.store(FolderRows({p: s for p, s in states.items() if s != self.agreed.get(p)}))

    def suppose(self, states: Mapping[str, PathState | None]) -> None:
        """Like `agree` for a dry run, which leaves the journal as it is."""
        _update(self.agreed, states)

    async def harden(self, swaps: Iterable[Swap] = ()) -> None:
        """Force the journal onto the disk, with the unsent contents that these swaps displace."""
        changes = self._overlay.changes
        unsent, blobs = {change.data for change in changes.values()}, []
        for swap in swaps:
            blobs += [changes[swap.path].data] if swap.path in changes else []
            blobs += [swap.old.blob] if swap.old and swap.old.blob in unsent else []
        await trio.to_thread.run_sync(self._journal.harden, list(filter(None, blobs)))


def _update(table: dict[str, T], rows: Mapping[str, T | None]) -> None:
    for key, row in rows.items():
        if row is None:
            table.pop(key, None)
        else:
            table[key] = row
