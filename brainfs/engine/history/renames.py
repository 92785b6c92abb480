"""Joins a deletion and a new version into a rename. Every call blocks.

A rename is named by its commit or its event. One that was made elsewhere may only show in its
bytes or its lines. Its halves can be noticed one after the other, so each is remembered a while.
"""

import contextlib
import sqlite3
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cachetools import TTLCache

from brainfs.engine.history import likeness
from brainfs.engine.history.contents import Contents
from brainfs.engine.history.records import Action, ContentRef, HistoryError
from brainfs.stores.base import MIB
from brainfs.stores.paths import split
from brainfs.text import when

# For how many seconds a half waits for the other, if their rename is named.
_NAMED_WAIT = 60.0
# Versions that are noticed within this time may be parts of one change.
AT_ONCE = 3 * when.SECOND
_MOST_NAMED, _MOST_UNNAMED = 10_000, 20
_MOST_COMPARISONS, _LARGEST_COMPARED = 400, MIB // 4
_CAN_ARRIVE = Action.CREATE, Action.EDIT, Action.MERGE


class Half(NamedTuple):
    """A version that may turn out to be half of a rename."""

    id: int
    path: str
    path_id: int
    time: int
    action: Action
    here: bool
    # What a deletion deleted, and otherwise the new content.
    content: ContentRef
    # The name that it is said to have had.
    source: str | None


class Renames:
    """Pairs versions that are in the database already, and changes none of their contents."""

    def __init__(self, db: sqlite3.Connection, contents: Contents) -> None:
        self._db = db
        self._contents = contents
        self._deleted: TTLCache[str, Half] = TTLCache(_MOST_NAMED, _NAMED_WAIT)
        # By their old names, the renamed files whose old name's deletion has not come yet.
        self._renamed: TTLCache[str, Half] = TTLCache(_MOST_NAMED, _NAMED_WAIT)
        self._unexplained: deque[Half] = deque(maxlen=_MOST_UNNAMED)
        self._batch: set[int] = set()
        self._paired: set[int] = set()

    def pair(self, batch: Sequence[Half]) -> None:
        """`batch` has all the versions that the open transaction has added or filled in."""
        self._batch, self._paired = {half.id for half in batch}, set()
        self._pair_named(batch)
        unexplained = [
            half
            for half in batch
            if half.action in (Action.CREATE, Action.DELETE) and half.content.is_kept
            if not (half.here or half.source or half.id in self._paired)
        ]
        if unexplained:
            start = min(half.time for half in unexplained) - AT_ONCE
            earlier = (half for half in self._unexplained if half.time >= start)
            halves = [*filter(self._is_loose, earlier), *unexplained]
            self._pair_by_bytes(*self._sides(halves))
            self._pair_by_lines(*self._sides(halves))
            self._unexplained += unexplained

    def _is_loose(self, half: Half) -> bool:
        """Whether it is unpaired and still in history, and, if it is a deletion, still holds."""
        query = "SELECT 1 FROM versions WHERE id = ? AND time = ? AND action = ?"
        if half.action is Action.DELETE and not self._is_latest(half):
            return False
        return bool(self._db.execute(query, (half.id, half.time, half.action)).fetchone())

    def _is_latest(self, half: Half) -> bool:
        query = "SELECT 1 FROM versions WHERE path = ? AND time > ?"
        return not self._db.execute(query, (half.path_id, half.time)).fetchone()

    def _pair_named(self, batch: Sequence[Half]) -> None:
        gone = {half.path: half for half in batch if half.action is Action.DELETE}
        # A name that has had another version since is no longer that of the renamed file.
        reused = {half.path for half in batch if half.action is not Action.DELETE}
        earlier = [self._renamed.pop(path, None) for path in (*reused, *gone)][len(reused) :]
        for new in [*filter(self._is_loose, filter(None, earlier)), *batch]:
            source = new.source
            if not source or source == new.path or new.action not in _CAN_ARRIVE:
                continue
            before = self._deleted.pop(source, None)
            if old := gone.pop(source, before if before and self._is_loose(before) else None):
                self._join(old, new)
            elif source not in reused:
                self._renamed[source] = new
        self._deleted.update(gone)

    def _sides(self, halves: Sequence[Half]) -> tuple[dict[str, Half], dict[str, Half]]:
        """The deletions and the creations that are not paired yet, by path.

        A file that has come and gone is in neither, since its like may just be a sibling.
        """
        loose = [half for half in halves if half.id not in self._paired]
        gone = {half.path: half for half in loose if half.action is Action.DELETE}
        made = {half.path: half for half in loose if half.action is Action.CREATE}
        for path in gone.keys() & made.keys():
            del gone[path], made[path]
        return gone, made

    def _pair_by_bytes(self, gone: dict[str, Half], made: Mapping[str, Half]) -> None:
        by_content: defaultdict[ContentRef, list[str]] = defaultdict(list)
        for path, half in gone.items():
            by_content[half.content].append(path)
        for path, half in made.items():
            twins = [twin for twin in by_content[half.content] if twin in gone]
            twins = [twin for twin in twins if split(twin)[1] == split(path)[1]] or twins
            if len(twins) == 1 and half.content.size:
                self._join(gone.pop(twins[0]), half)

    def _pair_by_lines(self, gone: Mapping[str, Half], made: Mapping[str, Half]) -> None:
        def texts(halves: Mapping[str, Half]) -> dict[str, bytes]:
            return {
                path: self._contents.read(half.content, 0, half.content.size)
                for path, half in halves.items()
                if half.content.size <= _LARGEST_COMPARED
            }

        if 0 < len(gone) * len(made) <= _MOST_COMPARISONS:
            with contextlib.suppress(HistoryError):
                for path, source in likeness.moves(texts(gone), texts(made)).items():
                    self._join(gone[source], made[path])

    def _join(self, old: Half, new: Half) -> None:
        together = all(half.id in self._batch and self._is_latest(half) for half in (old, new))
        for half, action, other in ((old, Action.MOVED, new), (new, Action.RENAME, old)):
            time = max(old.time, new.time) if together else half.time
            update = "UPDATE versions SET action = ?, other = ?, time = ? WHERE id = ?"
            self._db.execute(update, (action, other.path_id, time, half.id))
            self._paired.add(half.id)
