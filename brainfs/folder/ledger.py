"""The agreed states and the swaps, in memory and in the journal."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import TypeVar

from brainfs.engine.journal.agreed import FolderRows, PathState
from brainfs.engine.journal.database import Journal
from brainfs.stores.base import Payload, pieces, sha256_of

T = TypeVar("T")

FOLDER = PathState("folder")


def digest_of(content: Payload) -> bytes:
    return sha256_of(pieces(content)).digest()[:18]


class Ledger:
    """The journal is written first, so after an `OSError` nothing has changed."""

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self.agreed = journal.saved.agreed
        self.swaps = journal.saved.swaps

    @contextlib.contextmanager
    def along_with(self, rows: FolderRows) -> Iterator[None]:
        """Store `rows` in the one journal entry that the block makes. The block must not wait."""
        with self.journal.along_with(rows):
            yield
        _update(self.agreed, rows.agreed)
        _update(self.swaps, rows.swaps)

    def store(self, rows: FolderRows) -> None:
        with self.along_with(rows):
            pass

    def agree(self, states: Mapping[str, PathState | None]) -> None:
        self.store(FolderRows({p: s for p, s in states.items() if s != self.agreed.get(p)}))


def _update(table: dict[str, T], rows: Mapping[str, T | None]) -> None:
    for key, row in rows.items():
        if row is None:
            table.pop(key, None)
        else:
            table[key] = row
