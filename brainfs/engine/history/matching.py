"""Brings the versions of a server's log into this history. Every call blocks.

The log is the truth about order, authors and contents. A version that was recorded here too is
known by its tag, or by its digest where a tag is lacking, and keeps its number. The others are
added. A path's newest version is always the one that the recorder knows, so those that the replica
has not reached yet wait. What only this machine saw stays, such as offline work.
"""

import heapq
import itertools
import math
import sqlite3
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from operator import itemgetter
from typing import NamedTuple

from msgspec.structs import replace

from brainfs.engine.history.contents import Contents
from brainfs.engine.history.database import (
    blank_version,
    byline_id,
    meta,
    path_id,
    set_meta,
    skip_numbers,
    transaction,
)
from brainfs.engine.history.reader import below
from brainfs.engine.history.records import DROPPED, NO_FILE, UNSEEN, Action, ContentRef
from brainfs.stores.base import Bytes
from brainfs.stores.past import Remembered
from brainfs.text import when

ByPath = Mapping[str, Sequence[Remembered]]


class _Row(NamedTuple):
    id: int
    time: int
    here: bool
    content: ContentRef
    tag: str | None


# A version as it was recorded here and as the server has it. One of the two may be missing.
_Pair = tuple[_Row | None, Remembered | None]


class _Line(NamedTuple):
    """A path's versions in their order, after the last one that was matched before."""

    anchor: _Row | None
    pairs: list[_Pair]
    waiting: Sequence[Remembered]


class Lacking(NamedTuple):
    """A content that is to be fetched, from `offset` on."""

    version: Remembered
    offset: int


class Matcher:
    """Matching the same versions again changes nothing.

    The server's log was read after the version numbered `covered` had been recorded here, so it
    has that one and those before, if it ever will. The `unsent` paths may have a commit in flight.
    """

    def __init__(self, db: sqlite3.Connection, contents: Contents) -> None:
        self._db = db
        self._contents = contents

    def position(self) -> tuple[int, int]:
        """The id of the server's history, and the number up to which none of it is waiting."""
        return meta(self._db, "server"), meta(self._db, "matched")

    def begin(self, history: int, horizon: int) -> None:
        """The server's numbers start anew. With the first server, history reaches further back."""
        db = self._db
        with transaction(db):
            if not meta(db, "server"):
                set_meta(db, "horizon", min(horizon, meta(db, "horizon")))
            db.execute("UPDATE versions SET on_server = 0 WHERE on_server")
            set_meta(db, "server", history)
            set_meta(db, "matched", 0)

    def reserve(self, count: int) -> int:
        """Set so many numbers aside for `match`, and return the first."""
        query = "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'versions'"
        [last] = self._db.execute(query).fetchone()
        skip_numbers(self._db, last + count)
        return int(last + 1)

    def sent(self) -> dict[tuple[str, str], int]:
        """When the latest changes from here were recorded, by their paths and tags."""
        rows = self._db.execute(
            "SELECT p.path, tag, time FROM (SELECT * FROM versions ORDER BY id DESC LIMIT 1000) v "
            "JOIN paths p ON p.id = v.path WHERE here AND tag IS NOT NULL"
        )
        return {(path, tag): time for path, tag, time in rows}

    def unmatch(self, top: str) -> None:
        """Let the server's versions at and below `top` go before those that are left of it here."""
        with transaction(self._db):
            self._db.execute(
                "UPDATE versions SET on_server = NULL, here = 0 WHERE on_server AND path IN "
                "(SELECT id FROM paths WHERE path = ? OR path > ? AND path < ?)",
                (top, *below(top)),
            )
            set_meta(self._db, "matched", 0)

    def advance(self, number: int) -> None:
        if number != meta(self._db, "matched"):
            set_meta(self._db, "matched", number)

    def lacking(self, versions: ByPath, covered: int) -> list[Lacking]:
        """What `match` would need. Of an append, that is only what was added."""
        wanted: dict[str, Lacking] = {}
        for path, theirs in versions.items():
            for _, version in self._line(path, theirs, covered, ()).pairs:
                if version and version.digest and self._content_of(version).stream == UNSEEN:
                    head = wanted[version.onto].version if version.onto in wanted else None
                    start = head or self._find(version.onto) or NO_FILE
                    wanted.setdefault(
                        version.digest, Lacking(version, min(start.size, version.size))
                    )
        return list(wanted.values())

    def keep(self, fetched: Iterable[tuple[Lacking, bytes]]) -> None:
        """Contents are found by their own digest, so wrong bytes can pass for no version."""
        with transaction(self._db):
            for (version, offset), data in fetched:
                if not offset:
                    self._contents.put(Bytes(data))
                elif head := self._find(version.onto):
                    self._contents.extend(head, Bytes(data))

    def match(
        self, versions: ByPath, covered: int, unsent: Collection[str], numbers: Mapping[int, int]
    ) -> ByPath:
        """Returns those that have to wait. `numbers` has those that are reserved for some."""
        waiting: dict[str, Sequence[Remembered]] = {}
        with transaction(self._db):
            for path, theirs in versions.items():
                line = self._line(path, theirs, covered, unsent)
                self._write(path, line, numbers)
                waiting |= {path: line.waiting} if line.waiting else {}
        return waiting

    def _find(self, digest: str) -> ContentRef | None:
        return self._contents.find(bytes.fromhex(digest)) if digest else None

    def _content_of(self, version: Remembered) -> ContentRef:
        missing = UNSEEN if version.size <= self._contents.largest else DROPPED
        return self._find(version.digest) or (
            ContentRef(missing, version.size) if version.exists else NO_FILE
        )

    def _line(
        self, path: str, theirs: Sequence[Remembered], covered: int, unsent: Collection[str]
    ) -> _Line:
        anchor, ours, matched = self._unmatched(path)
        horizon = meta(self._db, "horizon")
        theirs = listed = [version for version in theirs if version.version > matched]
        if anchor and not matched:
            theirs = self._split(theirs, [anchor])[1]
        theirs = theirs[max(sum(version.time <= horizon for version in theirs) - 1, 0) :]
        logged = list(itertools.takewhile(lambda row: row.id <= covered, ours))
        pairs: list[_Pair] = []
        begin = 0
        for end in self._lost(logged, theirs):
            old, theirs = self._split(theirs, ours[begin : end + 1])
            same, done, given = self._pair(ours[begin:end], old)
            pairs += [*same, *_by_time(ours[begin + done : end], old[given:]), (ours[end], None)]
            begin = end + 1
        same, done, given = self._pair(logged[begin:], theirs)
        pairs, left, rest = pairs + same, ours[begin + done :], theirs[given:]
        if rest and not left and path not in unsent and self._leads_back(path, rest[-1]):
            return _Line(anchor, pairs + _by_time([], rest), ())
        if rest and rest[0] not in listed:  # The step back can be found only from all of them.
            return _Line(anchor, [], listed)
        return _Line(anchor, pairs + _by_time(left, []), rest)

    def _pair(
        self, ours: Sequence[_Row], theirs: Sequence[Remembered]
    ) -> tuple[list[_Pair], int, int]:
        """Up to the last version that both have, and how many of ours and of theirs that is."""
        pairs: list[_Pair] = []
        done = given = 0
        for index, number in _same(ours, theirs, list(map(self._content_of, theirs))):
            pairs += _by_time(ours[done:index], theirs[given:number])
            pairs.append((ours[index], theirs[number]))
            done, given = index + 1, number + 1
        return pairs, done, given

    def _lost(self, ours: Sequence[_Row], theirs: Sequence[Remembered]) -> list[int]:
        """The places of the versions that the server once had, and its log has lost.

        If the log does not tell of a loss, the sign is that an earlier content has come back.
        """
        tags = {version.tag for version in theirs}
        times = {self._content_of(version): version.time for version in theirs}
        lost, back = [], 0 if any(one.follows_loss is not None for one in theirs) else math.inf
        for number, row in reversed(list(enumerate(ours))):
            if row.content in times and not row.content.is_missing:
                back = back if row.here else min(back, times[row.content])
            elif (row.tag or not row.content.exists) and row.tag not in tags and back < row.time:
                lost.append(number)
        return lost[::-1]

    def _split(
        self, theirs: list[Remembered], ours: Sequence[_Row]
    ) -> tuple[list[Remembered], list[Remembered]]:
        """What the log has from before the last of `ours`, which it may have lost, and the rest.

        The rest begins with the step back. That is nobody's change, and no part of the next one.
        """
        last, tags, count = ours[-1], {row.tag for row in ours}, 0
        for number, one in enumerate(theirs, 1):
            is_old = not one.follows_loss or self._content_of(one) == last.content
            if (is_old and one.time <= last.time) or (one.tag and one.tag in tags):
                count = number
        old, new = theirs[:count], theirs[count:]
        if not new:
            return old, new
        first = new[0]
        if old:
            start = replace(old[-1], action="found" if old[-1].exists else "delete")
        elif first.follows_loss and first.action == "create":
            if self._content_of(first) == last.content:
                return old, new
            start = Remembered(first.version - 1, first.path, 0, "delete")
        else:
            return old, new
        start = replace(start, time=first.time - 1, follows_loss=first.follows_loss)
        return old, [replace(start, other=None, author=None, reason=None), *new]

    def _leads_back(self, path: str, last: Remembered) -> bool:
        """Whether the file ends as history has it, so that the recorder will see no change."""
        query = "SELECT stream, size, unsent OR id IN (SELECT path FROM appends) FROM paths"
        row = self._db.execute(f"{query} WHERE path = ?", (path,)).fetchone() or (*NO_FILE, False)
        return not row[2] and ContentRef(*row[:2]) == self._content_of(last)

    def _unmatched(self, path: str) -> tuple[_Row | None, list[_Row], int]:
        """The last version that was matched, those after it, and the server's number for it."""
        rows: list[_Row] = []
        for number, time, here, stream, size, tag, on_server in self._db.execute(
            "SELECT v.id, time, here, v.stream, v.size, tag, on_server FROM paths p "
            "JOIN versions v ON v.path = p.id WHERE p.path = ? ORDER BY time DESC",
            (path,),
        ):
            row = _Row(number, time, bool(here), ContentRef(stream, size), tag)
            if on_server is not None:
                return row, rows[::-1], on_server
            rows.append(row)
        return None, rows[::-1], 0

    def _write(self, path: str, line: _Line, numbers: Mapping[int, int]) -> None:
        db, (anchor, pairs, _) = self._db, line
        time, before = (anchor.time, anchor.content) if anchor else (-1, NO_FILE)
        # What was made here keeps its time, so nothing before it may be put after it.
        limits, limit = [], when.now()
        for row, _ in reversed(pairs):
            limits.append(limit := row.time if row and row.here else limit)
        last = max((n for n, (_, version) in enumerate(pairs) if version), default=-1)
        for index, ((row, version), limit) in enumerate(zip(pairs, reversed(limits), strict=True)):
            content = self._content_of(version) if version else NO_FILE
            if row and not (version and content.is_kept and row.content.is_missing):
                content = row.content
            if row and not (version or row.here) and content.is_missing and index < last:
                db.execute("DELETE FROM versions WHERE id = ?", (row.id,))
                continue
            if row is None and content == before and not content.is_missing:
                continue
            wanted = row.time if row and (row.here or not version) else version and version.time
            time, is_first = max(min(wanted or 0, limit), time + 1), time < 0
            number = row.id if row else blank_version(db, path_id(db, path))
            if version and (reserved := numbers.get(version.version)):
                update = (
                    "UPDATE OR IGNORE versions SET id = ? WHERE id = ? AND NOT (action OR here)"
                )
                number = reserved if db.execute(update, (reserved, number)).rowcount else number
            db.execute(
                "UPDATE versions SET time = ?, stream = ?, size = ?, on_server = ? WHERE id = ?",
                (time, *content, version and version.version, number),
            )
            is_ours = row and row.here and version and self._sign(row, version)
            if version and not is_ours and not (row and version.action == "found"):
                self._describe(number, version, before, is_first=is_first)
            elif not (version or is_first):  # What was found here has turned out to be a change.
                update = "UPDATE versions SET action = ? WHERE id = ? AND NOT action"
                db.execute(update, (Action.EDIT if before.exists else Action.CREATE, number))
            if before.is_kept or (version and not (row and row.here)):
                update = "UPDATE versions SET old_stream = ?, old_size = ? WHERE id = ?"
                db.execute(update, (*before, number))
            if row and content != row.content and index == len(pairs) - 1:
                update = "UPDATE paths SET stream = ? WHERE path = ? AND stream = ? AND size = ?"
                db.execute(update, (content.stream, path, *row.content))
            before = content

    def _sign(self, row: _Row, version: Remembered) -> bool:
        """Note the server's name for this machine. False if another writer made the change first.

        The last such name also stands for changes made here that the server has not named.
        """
        alias = byline_id(self._db, version.author) or 0
        if row.tag == version.tag:
            set_meta(self._db, "alias", alias)
        elif version.author and meta(self._db, "alias") not in (0, alias):
            return False
        self._db.execute("UPDATE versions SET alias = ? WHERE id = ?", (alias, row.id))
        return True

    def _describe(
        self, number: int, version: Remembered, before: ContentRef, *, is_first: bool
    ) -> None:
        db, action = self._db, Action[version.action.upper()]
        if is_first and action in (Action.EDIT, Action.APPEND):
            action = Action.FOUND
        elif action is Action.FOUND and not is_first:
            action = Action.EDIT if before.exists else Action.CREATE
        other = path_id(db, version.other) if version.other else None
        db.execute(
            "UPDATE versions SET here = 0, action = ?, other = ?, byline = ? WHERE id = ?",
            (action, other, byline_id(db, version.author, version.reason), number),
        )


def _same(
    ours: Sequence[_Row], theirs: Sequence[Remembered], contents: Sequence[ContentRef]
) -> Iterator[tuple[int, int]]:
    """The places, in `ours` and in `theirs`, of the versions that both have."""
    by_tag = {row.tag: index for index, row in reversed(list(enumerate(ours)))}
    # The last place at which the log has each tag, and each content that has none.
    places = {version.tag or contents[n]: n for n, version in enumerate(theirs)}
    done = 0
    for number, (version, content) in enumerate(zip(theirs, contents, strict=True)):
        found = by_tag.get(version.tag, -1)
        for index in range(done, len(ours)) if found < done else ():
            row = ours[index]
            if places.get(row.tag or "", -1) > number:
                break
            if _has_content(row, version, content):
                found = index
                break
            if places.get(row.content, -1) > number:
                break
        if found >= done:
            yield found, number
            done = found + 1


def _has_content(row: _Row, version: Remembered, content: ContentRef) -> bool:
    """A file gets a new tag when it is only touched, which the log does not tell of."""
    if row.tag and version.tag:
        return not row.here and row.content.is_kept and row.content == content
    if row.content.is_missing or not version.digest:
        return (row.content.exists, row.content.size) == (version.exists, version.size)
    return row.content == content


def _by_time(ours: Iterable[_Row], theirs: Iterable[Remembered]) -> list[_Pair]:
    """Versions that only one side has. Each side's stay in their order."""
    sides = [(r.time, (r, None)) for r in ours], [(v.time, (None, v)) for v in theirs]
    return [pair for _, pair in heapq.merge(*sides, key=itemgetter(0))]
