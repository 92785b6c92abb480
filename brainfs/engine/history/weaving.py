"""Weaves the versions that a server remembers into this history. Every call blocks.

For each path, the server's versions are lined up with those that were recorded here, by content.
One that both have gets the server's author and time, and one that was missed is put in its place.
What the server has beyond the last match waits until the replica has seen it too, so the newest
version of a path is always the one that the recorder knows.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from brainfs.engine.history import when
from brainfs.engine.history.contents import Contents
from brainfs.engine.history.database import meta, set_meta, transaction
from brainfs.engine.history.records import NO_FILE, UNSEEN, Action, ContentRef
from brainfs.engine.history.writer import byline_of
from brainfs.stores.base import Bytes
from brainfs.stores.past import Remembered
from brainfs.text.diff import differences

# By how much the server's clock may be wrong, beyond what is known of it.
_SLACK = 5 * when.SECOND
ByPath = Mapping[str, Sequence[Remembered]]


class _Row(NamedTuple):
    id: int
    time: int
    here: bool
    content: ContentRef


class _Lineup(NamedTuple):
    # The version before the first of `pairs`.
    anchor: _Row | None
    # In order. One of each pair may be missing.
    pairs: list[tuple[_Row | None, Remembered | None]]
    waiting: Sequence[Remembered]
    # What the store holds, as far as history knows.
    stored: ContentRef


class Lacking(NamedTuple):
    """A content that is to be fetched, from `offset` on."""

    version: Remembered
    offset: int


def _pinned(
    ours: Sequence[_Row], our_keys: list[str], theirs: Sequence[Remembered], their_keys: list[str]
) -> tuple[list[str], list[str]]:
    """A file may have had one content several times. Ours is the one that is nearest in time."""
    keys = our_keys.copy(), their_keys.copy()
    times: defaultdict[str, tuple[dict[int, int], dict[int, int]]] = defaultdict(lambda: ({}, {}))
    for index, key in enumerate(our_keys):
        times[key][0][index] = ours[index].time
    for index, key in enumerate(their_keys):
        times[key][1][index] = theirs[index].time

    def nearest(moments: dict[int, int], time: int) -> int:
        return min(moments, key=lambda index: abs(moments[index] - time))

    for here, there in times.values():
        for index in (index for index in here if there and ours[index].here):
            other = nearest(there, here[index])
            if nearest(here, there[other]) == index:
                keys[0][index] = keys[1][other] = f"ours {index}"
    return keys


class Weaver:
    """Weaving the same versions in again changes nothing."""

    def __init__(self, db: sqlite3.Connection, contents: Contents) -> None:
        self._db = db
        self._contents = contents

    def position(self) -> tuple[int, int]:
        """The id of the server's history, and the number up to which none of it is waiting."""
        return meta(self._db, "server"), meta(self._db, "woven")

    def begin(self, history: int, horizon: int) -> None:
        """The server's numbers start anew. With the first server, history reaches further back."""
        db = self._db
        with transaction(db):
            if not meta(db, "server"):
                set_meta(db, "horizon", min(horizon, meta(db, "horizon")))
            db.execute("UPDATE versions SET on_server = 0 WHERE on_server")
            set_meta(db, "server", history)
            set_meta(db, "woven", 0)

    def advance(self, number: int) -> None:
        if number != meta(self._db, "woven"):
            set_meta(self._db, "woven", number)

    def lacking(self, versions: ByPath, busy: Collection[str]) -> list[Lacking]:
        """What `weave` would need. Of an append, that is only what was added."""
        wanted: dict[str, Lacking] = {}
        for path, theirs in versions.items():
            for row, version in self._line_up(path, theirs, path in busy).pairs:
                if not version or not version.digest or version.digest in wanted:
                    continue
                if (row is None or row.content.is_missing) and not self._find(version.digest):
                    head = wanted[version.onto].version if version.onto in wanted else None
                    start = head or self._find(version.onto) or NO_FILE
                    wanted[version.digest] = Lacking(version, min(start.size, version.size))
        return list(wanted.values())

    def keep(self, fetched: Iterable[tuple[Lacking, bytes]]) -> None:
        """Contents are found by their own digest, so wrong bytes can pass for no version."""
        with transaction(self._db):
            for (version, offset), data in fetched:
                if not offset:
                    self._contents.put(Bytes(data))
                elif head := self._find(version.onto):
                    self._contents.extend(head, Bytes(data))

    def weave(self, versions: ByPath, busy: Collection[str]) -> dict[str, Sequence[Remembered]]:
        """Returns those that have to wait. The recorder has more to say of the `busy` paths."""
        waiting: dict[str, Sequence[Remembered]] = {}
        with transaction(self._db):
            for path, theirs in versions.items():
                lineup = self._line_up(path, theirs, path in busy)
                self._write(path, lineup)
                waiting |= {path: lineup.waiting} if lineup.waiting else {}
        return waiting

    def _find(self, digest: str) -> ContentRef | None:
        return self._contents.find(bytes.fromhex(digest)) if digest else None

    def _line_up(self, path: str, theirs: Sequence[Remembered], is_busy: bool) -> _Lineup:
        anchor, ours, woven = self._unmatched(path)
        theirs = self._within_the_horizon([one for one in theirs if one.version > woven])
        head = self._db.execute("SELECT stream, size, unsent FROM paths WHERE path = ?", (path,))
        stream, size, is_ahead = head.fetchone() or (*NO_FILE, False)
        stored = ContentRef(stream, size)
        while theirs and ours[1:] and ours[1].time < theirs[0].time - _SLACK:
            anchor = ours.pop(0)
        (*our_keys, stored_key), keys = self._keys([*(r.content for r in ours), stored], theirs)
        pairs: list[tuple[_Row | None, Remembered | None]] = []
        done = given = 0
        for start, end, first, last in differences(*_pinned(ours, our_keys, theirs, keys)):
            pairs += zip(ours[done:start], theirs[given:first], strict=True)
            # Without a match to end on, they are safe only if they come back to what is stored.
            comes_back = start == end and keys[-1] == stored_key and not (is_busy or is_ahead)
            if end == len(ours) and last == len(theirs) and not comes_back:
                pairs += [(row, None) for row in ours[start:]]
                return _Lineup(anchor, pairs, theirs[first:], stored)
            pairs += [(row, None) for row in ours[start:end]]
            pairs += [(None, version) for version in theirs[first:last]]
            done, given = end, last
        return _Lineup(anchor, [*pairs, *zip(ours[done:], theirs[given:], strict=True)], (), stored)

    def _unmatched(self, path: str) -> tuple[_Row | None, list[_Row], int]:
        """The last version that was matched, those after it, and the server's number for it."""
        rows: list[_Row] = []
        for number, time, here, stream, size, on_server in self._db.execute(
            "SELECT v.id, time, here, v.stream, v.size, on_server FROM paths p "
            "JOIN versions v ON v.path = p.id WHERE p.path = ? ORDER BY time DESC",
            (path,),
        ):
            row = _Row(number, time, bool(here), ContentRef(stream, size))
            if on_server is not None:
                return row, rows[::-1], on_server
            rows.append(row)
        return None, rows[::-1], 0

    def _within_the_horizon(self, versions: list[Remembered]) -> list[Remembered]:
        horizon = meta(self._db, "horizon")
        return versions[max(sum(version.time <= horizon for version in versions) - 1, 0) :]

    def _keys(
        self, ours: Sequence[ContentRef], theirs: Sequence[Remembered]
    ) -> tuple[list[str], list[str]]:
        """Equal contents get equal keys. Where one side lacks the bytes, the size has to do."""
        kept = {content.size: str(content) for content in ours if content.is_kept}

        def key(version: Remembered) -> str:
            if version.exists and not version.digest:
                return kept.get(version.size, str(version.size))
            return str(self._find(version.digest) or version.digest or NO_FILE)

        keys = list(map(key, theirs))
        by_size = {one.size: key for one, key in zip(theirs, keys, strict=True) if one.exists}
        return [by_size.get(c.size, "") if c.is_missing else str(c) for c in ours], keys

    def _write(self, path: str, lineup: _Lineup) -> None:
        anchor, pairs, _, stored = lineup
        time, before = (anchor.time, anchor.content) if anchor else (-1, NO_FILE)
        # What was made here keeps its time, so nothing before it may be put after it.
        limits, limit = [], when.now()
        for row, _ in reversed(pairs):
            limits.append(limit := row.time if row and row.here else limit)
        for (row, version), limit in zip(pairs, reversed(limits), strict=True):
            content = row.content if row else NO_FILE
            if version and (row is None or content.is_missing):
                # The newest version's bytes are the recorder's to fill in.
                is_newest = version is pairs[-1][1]
                content = (content if row else stored) if is_newest else self._content_of(version)
            if row is None and content == before:
                continue
            wanted = row.time if row and (row.here or not version) else version and version.time
            time, is_first = max(min(wanted or 0, limit), time + 1), time < 0
            number = row.id if row else self._insert(path)
            self._db.execute(
                "UPDATE versions SET time = ?, stream = ?, size = ?, on_server = ? WHERE id = ?",
                (time, *content, version and version.version, number),
            )
            if version and not (row and (row.here or version.action == "found")):
                self._describe(number, version, before, is_first=is_first)
            elif row and row.here and version and before.is_kept:
                update = "UPDATE versions SET old_stream = ?, old_size = ? WHERE id = ?"
                self._db.execute(update, (*before, number))
            before = content

    def _content_of(self, version: Remembered) -> ContentRef:
        missing = ContentRef(UNSEEN, version.size) if version.exists else NO_FILE
        return self._find(version.digest) or missing

    def _path_id(self, path: str) -> int:
        self._db.execute("INSERT OR IGNORE INTO paths (path) VALUES (?)", (path,))
        return int(self._db.execute("SELECT id FROM paths WHERE path = ?", (path,)).fetchone()[0])

    def _insert(self, path: str) -> int:
        blank = "INSERT INTO versions VALUES (NULL, ?, 0, 0, 0, 0, 0, 0, 0, NULL, NULL, NULL)"
        return self._db.execute(blank, (self._path_id(path),)).lastrowid or 0

    def _describe(
        self, number: int, version: Remembered, before: ContentRef, *, is_first: bool
    ) -> None:
        action = Action[version.action.upper()]
        if is_first and action in (Action.EDIT, Action.APPEND):
            action = Action.FOUND
        elif action is Action.FOUND and not is_first:
            action = Action.EDIT if before.exists else Action.CREATE
        other = self._path_id(version.other) if version.other else None
        self._db.execute(
            "UPDATE versions SET action = ?, old_stream = ?, old_size = ?, other = ?, byline = ? "
            "WHERE id = ?",
            (action, *before, other, byline_of(self._db, version.author, version.reason), number),
        )
