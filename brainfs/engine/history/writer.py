"""Turns observations into versions. Every call blocks.

For each path, `paths` has what the store held when last seen. That is the content of the path's
newest version too, unless a change that is still unsent has been recorded.
"""

import sqlite3
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import msgspec

from brainfs.engine.history.contents import Contents, Stored
from brainfs.engine.history.database import set_meta, transaction
from brainfs.engine.history.records import (
    NO_FILE,
    UNSEEN,
    Action,
    ContentRef,
    Detail,
    HistoryError,
    Kind,
    ModeObservation,
    NonFile,
    Observation,
    Source,
)
from brainfs.engine.history.renames import Half, Renames
from brainfs.engine.replica.versions import same_version
from brainfs.stores.base import Bytes, Entry, Payload
from brainfs.stores.paths import split

decode_entry = msgspec.msgpack.Decoder(Entry).decode
_LONGEST_BYLINE = 1000


@dataclass(slots=True)
class _Head:
    id: int
    entry: Entry | None = None
    stored: ContentRef = NO_FILE
    newest: ContentRef = NO_FILE
    time: int = -1


def _marks(one: NonFile, target: bytes) -> list[tuple[str, bytes]]:
    """What a move leaves as it was: the name, or a link's folder."""
    folder, name = split(one.path)
    return [(name, target), (f"{folder}/", target)] if target else [(name, target)]


def byline_of(db: sqlite3.Connection, author: str | None, reason: str | None) -> int | None:
    """The number under which these two are kept."""
    if not (author or reason):
        return None
    # JSON from a server can hold half of a surrogate pair, which SQLite does not take.
    row = [(t or "")[:_LONGEST_BYLINE].encode(errors="replace").decode() for t in (author, reason)]
    if found := db.execute(
        "SELECT id FROM bylines WHERE author = ? AND reason = ?", row
    ).fetchone():
        return int(found[0])
    return db.execute("INSERT INTO bylines VALUES (NULL, ?, ?)", row).lastrowid


class HistoryWriter:
    """Adds a version for each observation that changes a file, and decides its action."""

    def __init__(
        self, db: sqlite3.Connection, contents: Contents, user: str, rename_wait: float = 0
    ) -> None:
        self._db = db
        self._contents = contents
        self._user = user
        self._heads: dict[str, _Head] = {}
        self._made: list[Half] = []
        self._renames = Renames(db, contents, rename_wait)

    def write(
        self,
        observations: Sequence[Observation],
        details: Sequence[Detail],
        meta: Mapping[str, int],
    ) -> list[Entry]:
        """Record all of these or none. Returns the stored files whose bytes are still unknown."""
        self._heads, self._made = {}, []
        with transaction(self._db):
            for observation in observations:
                self._take(observation)
            self._renames.pair(self._made)
            for head in self._heads.values():
                entry = msgspec.msgpack.encode(head.entry) if head.entry else None
                self._db.execute(
                    "UPDATE paths SET entry = ?, stream = ?, size = ?, unsent = ? WHERE id = ?",
                    (entry, *head.stored, head.newest != head.stored, head.id),
                )
            self._take_nonfiles([detail for detail in details if isinstance(detail, NonFile)])
            for detail in details:
                if isinstance(detail, ModeObservation):
                    self._take_mode(detail)
            for name, value in meta.items():
                set_meta(self._db, name, value)
        heads, self._heads, self._made = self._heads, {}, []
        return [head.entry for head in heads.values() if head.entry and head.stored[0] == UNSEEN]

    def _head(self, path: str) -> _Head:
        if head := self._heads.get(path):
            return head
        db = self._db
        query = "SELECT id, entry, stream, size FROM paths WHERE path = ?"
        if row := db.execute(query, (path,)).fetchone():
            head = _Head(row[0], decode_entry(row[1]) if row[1] else None, ContentRef(*row[2:]))
            query = "SELECT time, stream, size FROM versions WHERE path = ? ORDER BY time DESC"
            if row := db.execute(f"{query} LIMIT 1", (head.id,)).fetchone():
                head.time, head.newest = row[0], ContentRef(*row[1:])
        else:
            head = _Head(db.execute("INSERT INTO paths (path) VALUES (?)", (path,)).lastrowid or 0)
        self._heads[path] = head
        return head

    def _take(self, observation: Observation) -> None:
        head, entry, source = self._head(observation.path), observation.entry, observation.source
        if source is Source.TRACE:
            self._take_trace(head, observation)
            return
        if source is Source.WITHDRAWN:
            self._withdraw(head, observation)
            return
        if source is Source.UNSENT:
            stored = self._keep(observation, head.newest)
            if stored.content != head.newest:
                self._add(head, observation, stored, head.newest, here=True)
            return
        if entry and observation.tails:
            self._take_tails(head, observation, entry)
        elif source is Source.SENT:
            self._sent(
                head, observation, self._keep(observation, head.stored), observation.overtaken
            )
        elif not (entry and same_version(head.entry, entry)):
            self._seen(head, observation, self._keep(observation, head.stored))
        elif observation.data and head.stored.is_missing:
            self._fill(head, observation)
        elif observation.data and (stored := self._keep(observation, head.stored)).content.is_kept:
            self._seen(head, observation, stored)
        head.entry = entry

    def _take_trace(self, head: _Head, observation: Observation) -> None:
        db, content = self._db, self._keep(observation, head.newest).content
        # A save that is sent again is merged again.
        same = "path = ? AND action = ? AND stream = ? AND size = ? AND version IS NULL"
        db.execute(f"DELETE FROM traces WHERE {same}", (head.id, observation.action, *content))
        # Traces and versions are numbered together.
        blank = "INSERT INTO versions VALUES (NULL, 0, 0, 0, 0, 0, 0, 0, 0, NULL, NULL, NULL)"
        number = db.execute(blank).lastrowid
        db.execute("DELETE FROM versions WHERE id = ?", (number,))
        row = number, head.id, observation.time, observation.action, *content
        db.execute("INSERT INTO traces VALUES (?, ?, ?, ?, ?, ?, NULL)", row)

    def _withdraw(self, head: _Head, observation: Observation) -> None:
        """Nothing is unsent any more. A save that was merged to no effect is a version too."""
        standing = "path = ? AND stream = ? AND size = ? AND stream > 0 AND version IS NULL"
        self._db.execute(f"DELETE FROM traces WHERE {standing}", (head.id, *head.stored))
        if head.newest != head.stored or (
            head.stored.exists and self._merged_into(head, head.stored)
        ):
            self._add(head, observation, Stored(head.stored), head.newest, here=True)

    def _merged_into(self, head: _Head, content: ContentRef) -> list[int]:
        """The traces of what was written here, if the path's next own version is `content`."""
        query = "SELECT id, stream, size FROM traces WHERE path = ? AND action = ?"
        rows = self._db.execute(f"{query} AND version IS NULL", (head.id, Action.WRITTEN))
        return [row[0] for row in rows if row[1:] != content]

    def _keep(self, observation: Observation, previous: ContentRef) -> Stored:
        if observation.entry is None:
            return Stored(NO_FILE)
        data, size = observation.data, observation.entry.size
        try:
            if observation.onto is not None:
                start = self._head(observation.onto).stored
                if start.size + (data.size if data else 0) == size and (data or start.exists):
                    content = self._contents.extend(start, data) if data else start
                    return Stored(content, grew=observation.onto == observation.path)
            elif data:
                if not previous.is_missing:
                    return self._contents.put(data, previous)
                return Stored(self._contents.put(data, self._last_kept(observation.path)).content)
        except (OSError, HistoryError):  # The cache has lost the bytes, or history those before.
            pass
        return Stored(ContentRef(UNSEEN, size))

    def _last_kept(self, path: str) -> ContentRef:
        """A log that history has missed a version of may still have grown from an earlier one."""
        query = "SELECT stream, size FROM versions WHERE path = ? AND stream > 0 ORDER BY time DESC"
        row = self._db.execute(f"{query} LIMIT 1", (self._head(path).id,)).fetchone()
        return ContentRef(*row) if row else NO_FILE

    def _seen(self, head: _Head, observation: Observation, stored: Stored) -> None:
        if stored.content != head.stored or stored.content.is_missing:
            self._add(head, observation, stored, head.stored, here=False)
        head.stored = stored.content

    def _sent(self, head: _Head, observation: Observation, stored: Stored, overtaken: bool) -> None:
        ahead = head.newest != head.stored
        is_new = stored.content != head.newest or (stored.content.is_missing and not ahead)
        if is_new and not (ahead and overtaken):
            grew = stored.grew and (not ahead or stored.content.stream == head.newest.stream)
            self._add(head, observation, stored._replace(grew=grew), head.newest, here=True)
        head.stored = stored.content

    def _take_tails(self, head: _Head, observation: Observation, entry: Entry) -> None:
        """Tell this mount's appends from those that others made between them."""
        try:
            gained = self._gained(head.stored, observation, entry)
            for tail in observation.tails if gained is not None else ():
                assert gained is not None
                ours = tail.data.read(0, tail.data.size)
                if (position := gained.find(ours)) < 0:
                    break
                if position:
                    theirs = self._grown(head, Bytes(gained[:position]))
                    earlier = Observation(Source.ELSEWHERE, entry.path, tail.time, entry)
                    self._seen(head, earlier, theirs)
                own = Observation(Source.SENT, entry.path, tail.time, entry, program=tail.program)
                self._sent(head, own, self._grown(head, tail.data), tail.overtaken)
                gained = gained[position + len(ours) :]
        except (OSError, HistoryError):
            gained = None
        if gained:
            self._seen(head, observation, self._grown(head, Bytes(gained)))
        elif gained is None and observation.source is Source.SENT:
            stored = self._keep(observation, head.stored)
            self._sent(head, observation, stored._replace(grew=True), overtaken=False)
        elif gained is None:
            size = head.stored.size + sum(tail.data.size for tail in observation.tails)
            last = observation.tails[-1]
            own = Observation(Source.SENT, entry.path, last.time, entry, program=last.program)
            self._sent(head, own, Stored(ContentRef(UNSEEN, size), grew=True), overtaken=False)
            self._seen(head, observation, self._keep(observation, head.stored))

    def _gained(self, stored: ContentRef, observation: Observation, entry: Entry) -> bytes | None:
        """The bytes that follow `stored`. None if the file has done more than grow."""
        data = observation.data
        if data is None:
            tails = b"".join(tail.data.read(0, tail.data.size) for tail in observation.tails)
            explained = observation.source is Source.SENT and stored.size + len(tails) == entry.size
            return tails if explained else None
        if stored.size and not self._contents.begins(data, stored):
            return None
        return data.read(stored.size, data.size - stored.size)

    def _grown(self, head: _Head, data: Payload) -> Stored:
        return Stored(self._contents.extend(head.stored, data), grew=True)

    def _fill(self, head: _Head, observation: Observation) -> None:
        """The bytes have come for a version that was recorded without them."""
        row = self._db.execute(
            "SELECT id, action, old_stream, old_size FROM versions "
            "WHERE path = ? AND stream = ? AND size = ? ORDER BY time DESC LIMIT 1",
            (head.id, *head.stored),
        ).fetchone()
        number, action, replaced = (*row[:2], ContentRef(*row[2:])) if row else (0, None, NO_FILE)
        content, grew = self._keep(observation, replaced)
        if content.stream == UNSEEN:
            return
        if action == Action.EDIT and content.is_kept and content == replaced:
            self._db.execute("DELETE FROM versions WHERE id = ?", (number,))
        else:
            action = Action.APPEND if grew and action == Action.EDIT else action
            update = "UPDATE versions SET stream = ?, action = ? WHERE id = ?"
            self._db.execute(update, (content.stream, action, number))
        if head.newest == head.stored:
            head.newest = content
        head.stored = content

    def _add(
        self,
        head: _Head,
        observation: Observation,
        stored: Stored,
        replaced: ContentRef,
        *,
        here: bool,
    ) -> None:
        content = stored.content
        is_latest = not observation.overtaken or observation.action is Action.MERGE
        written = self._merged_into(head, content) if here and is_latest else []
        if not content.exists:
            action = Action.DELETE
        elif observation.source is Source.FIRST_LISTING and head.time < 0:
            action = Action.FOUND
        elif observation.action:
            action = observation.action
        elif written:
            action = Action.MERGE
        elif not replaced.exists:
            action = Action.CREATE
        else:
            action = Action.APPEND if stored.grew and content.size > replaced.size else Action.EDIT
        note = observation.other if action is Action.CONFLICT else None
        other = self._head(note).id if note else None
        user = f"{self._user} ({observation.program})" if observation.program else self._user
        byline = byline_of(self._db, user if here else observation.author, observation.reason)
        head.time, head.newest = max(observation.time, head.time + 1), content
        cursor = self._db.execute(
            "INSERT INTO versions VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, NULL)",
            (head.id, head.time, action, here, *content, *replaced, other, byline),
        )
        number = cursor.lastrowid or 0
        for trace in written:
            self._db.execute("UPDATE traces SET version = ? WHERE id = ?", (number, trace))
        moved = content if content.exists else replaced
        self._made.append(
            Half(
                number, observation.path, head.id, head.time, action, here, moved, observation.other
            )
        )

    def _take_nonfiles(self, nonfiles: Sequence[NonFile]) -> None:
        """One that goes as its like appears has moved."""
        arrived = {
            mark
            for one in nonfiles
            if one.kind.makes_path_exist
            for mark in _marks(one, one.target)
        }
        query = "SELECT time, target FROM nonfiles WHERE path = ? ORDER BY time DESC LIMIT 1"
        own = {one.path for one in nonfiles if one.kind.makes_path_exist}
        for one in nonfiles:
            number, kind = self._head(one.path).id, one.kind
            time, target = self._db.execute(query, (number,)).fetchone() or (-1, b"")
            if one.path not in own and not arrived.isdisjoint(_marks(one, target)):
                kind = Kind.SUPERSEDED
            row = number, max(one.time, time + 1), kind, one.target, one.here
            self._db.execute("INSERT INTO nonfiles VALUES (?, ?, ?, ?, ?)", row)

    def _take_mode(self, observation: ModeObservation) -> None:
        db, number = self._db, self._head(observation.path).id
        query = "SELECT time, bits, uid, gid FROM modes WHERE path = ? ORDER BY time DESC LIMIT 1"
        last = db.execute(query, (number,)).fetchone()
        if last is None or last[1:] != observation.mode:
            time = max(observation.time, last[0] + 1) if last else observation.time
            db.execute(
                "INSERT INTO modes VALUES (?, ?, ?, ?, ?)", (number, time, *observation.mode)
            )
