"""Turns observations into versions. Every call blocks.

For each path, `paths` has what the store held when last seen. That is the content of the path's
newest version too, unless a change that is still unsent has been recorded.
"""

import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
from msgspec.structs import replace

from brainfs.engine.history.contents import Contents, Stored
from brainfs.engine.history.database import blank_version, byline_id, set_meta, transaction
from brainfs.engine.history.records import (
    DROPPED,
    NO_FILE,
    UNSEEN,
    Action,
    ContentRef,
    HistoryError,
    Kind,
    ModeObservation,
    NonFile,
    Observation,
    Record,
    Source,
)
from brainfs.engine.history.renames import AT_ONCE, Half, Renames
from brainfs.engine.replica.versions import same_version
from brainfs.stores.base import Bytes, Entry, pieces
from brainfs.stores.paths import split

decode_entry = msgspec.msgpack.Decoder(Entry).decode
_NEWEST = "id = (SELECT id FROM versions WHERE path = ? ORDER BY time DESC LIMIT 1)"


@dataclass(slots=True)
class _Head:
    id: int
    entry: Entry | None = None
    stored: ContentRef = NO_FILE
    newest: ContentRef = NO_FILE
    time: int = -1
    # Appends that were made here wait in their table for the file's bytes.
    has_appends: bool = False


def _marks(one: NonFile, target: bytes) -> list[tuple[str, bytes]]:
    """What a move leaves as it was: the name, or a link's folder."""
    folder, name = split(one.path)
    return [(name, target), (f"{folder}/", target)] if target else [(name, target)]


class HistoryWriter:
    """Adds a version for each observation that changes a file, and decides its action."""

    def __init__(self, db: sqlite3.Connection, contents: Contents, user: str) -> None:
        self._db = db
        self._contents = contents
        self._user = user
        self._heads: dict[str, _Head] = {}
        self._made: dict[int, Half] = {}
        self._renames = Renames(db, contents)

    def write(self, records: Sequence[Record], **meta: int) -> None:
        """Record all of these or none."""
        self._heads, self._made = {}, {}
        with transaction(self._db):
            for record in records:
                if isinstance(record, Observation):
                    self._take(record)
                elif isinstance(record, ModeObservation):
                    self._take_mode(record)
            self._take_nonfiles([record for record in records if isinstance(record, NonFile)])
            self._renames.pair(list(self._made.values()))
            for head in self._heads.values():
                entry = msgspec.msgpack.encode(head.entry) if head.entry else None
                self._db.execute(
                    "UPDATE paths SET entry = ?, stream = ?, size = ?, unsent = ? WHERE id = ?",
                    (entry, *head.stored, head.newest != head.stored, head.id),
                )
            for name, value in meta.items():
                set_meta(self._db, name, value)
        self._heads, self._made = {}, {}

    def _head(self, path: str) -> _Head:
        if head := self._heads.get(path):
            return head
        db = self._db
        query = "SELECT id, entry, stream, size, id IN (SELECT path FROM appends) FROM paths"
        if row := db.execute(f"{query} WHERE path = ?", (path,)).fetchone():
            entry = decode_entry(row[1]) if row[1] else None
            head = _Head(row[0], entry, ContentRef(*row[2:4]), has_appends=bool(row[4]))
            query = f"SELECT time, stream, size FROM versions WHERE {_NEWEST}"
            if row := db.execute(query, (head.id,)).fetchone():
                head.time, head.newest = row[0], ContentRef(*row[1:])
        else:
            head = _Head(db.execute("INSERT INTO paths (path) VALUES (?)", (path,)).lastrowid or 0)
        self._heads[path] = head
        return head

    def _take(self, observation: Observation) -> None:
        head, source = self._head(observation.path), observation.source
        if source is Source.TRACE:
            self._take_trace(head, observation)
        elif source is Source.BYLINE:
            byline = byline_id(self._db, observation.author, observation.reason)
            update = f"UPDATE versions SET byline = ? WHERE {_NEWEST} AND byline IS NULL"
            self._db.execute(update, (byline, head.id))
        elif source is Source.APPENDED:
            self._put_off(head, observation)
        elif head.has_appends and observation.is_foreign and observation.entry:
            if observation.data:
                self._place_appends(head, observation)
            head.entry = observation.entry
        else:
            for path in filter(None, (observation.path, observation.onto)):
                if self._head(path).has_appends:
                    self._place_appends(self._head(path), None)
            self._take_version(head, observation)

    def _take_version(self, head: _Head, observation: Observation) -> None:
        entry, source = observation.entry, observation.source
        if source is Source.WITHDRAWN:
            self._withdraw(head, observation)
            return
        if source is Source.UNSENT:
            stored = self._keep(observation, head.newest)
            if stored.content != head.newest:
                self._add(head, observation, stored, head.newest, here=True)
            return
        is_same = entry is not None and same_version(head.entry, entry)
        if source is Source.SENT:
            self._sent(head, observation, self._keep(observation, head.stored))
        elif is_same and head.stored.is_missing:
            self._fill(head, observation)
        elif entry and self._is_glimpse(head, observation):
            self._fill(head, observation, is_later=True)
        elif observation.data or not is_same:
            stored = self._keep(observation, head.stored)
            if stored.content.is_kept or not is_same:
                self._seen(head, observation, stored)
        head.entry = entry

    def _take_trace(self, head: _Head, observation: Observation) -> None:
        db, content = self._db, self._keep(observation, head.newest).content
        if observation.action is Action.WRITTEN:  # A save that is sent again is merged again.
            same = "path = ? AND action = ? AND stream = ? AND size = ? AND version IS NULL"
            db.execute(f"DELETE FROM traces WHERE {same}", (head.id, Action.WRITTEN, *content))
        # Traces and versions are numbered together. What a writer knew follows what it replaced.
        number = blank_version(db, head.id)
        db.execute("DELETE FROM versions WHERE id = ?", (number,))
        belongs_to = number - 1 if observation.action is Action.KNOWN else None
        row = number, head.id, observation.time, observation.action, *content, belongs_to
        db.execute("INSERT INTO traces VALUES (?, ?, ?, ?, ?, ?, ?)", row)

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
        if size > self._contents.largest:
            return Stored(ContentRef(DROPPED, size), grew=observation.onto == observation.path)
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

    def _sent(self, head: _Head, observation: Observation, stored: Stored) -> None:
        ahead = head.newest != head.stored
        is_new = stored.content != head.newest or (stored.content.is_missing and not ahead)
        if is_new and not (ahead and observation.overtaken):
            grew = stored.grew and (not ahead or stored.content.stream == head.newest.stream)
            self._add(head, observation, stored._replace(grew=grew), head.newest, here=True)
        elif ahead:  # It was recorded while it was unsent.
            self._db.execute(
                "UPDATE versions SET tag = ? WHERE id = (SELECT id FROM versions WHERE path = ? "
                "AND here AND stream = ? AND size = ? ORDER BY time DESC LIMIT 1) AND tag IS NULL",
                (observation.tag, head.id, *stored.content),
            )
        head.stored = stored.content

    # Versions whose bytes come later.

    def _is_glimpse(self, head: _Head, following: Observation) -> bool:
        """Whether the newest version came from elsewhere just now, and goes before it was read."""
        if head.stored.stream != UNSEEN or following.time - head.time > AT_ONCE:
            return False
        query = f"SELECT 1 FROM versions WHERE {_NEWEST} AND action AND NOT here"
        return bool(self._db.execute(f"{query} AND on_server IS NULL", (head.id,)).fetchone())

    def _fill(self, head: _Head, observation: Observation, *, is_later: bool = False) -> None:
        """Give the stored version its bytes, or let a later one take the place of a glimpse."""
        db = self._db
        row = db.execute(
            "SELECT id, time, action, here, old_stream, old_size FROM versions "
            "WHERE path = ? AND stream = ? AND size = ? ORDER BY time DESC LIMIT 1",
            (head.id, *head.stored),
        ).fetchone()
        number, time, action, here, *old = row or (0, 0, Action.FOUND, False, *NO_FILE)
        content, grew = self._keep(observation, replaced := ContentRef(*old))
        if content.is_missing and not is_later:
            return
        if is_later:
            head.time = time = max(observation.time, time)
            byline = byline_id(db, observation.author, observation.reason)
            update = "UPDATE versions SET time = ?, tag = ?, byline = ? WHERE id = ?"
            db.execute(update, (time, observation.tag, byline, number))
        if action == Action.EDIT and content.is_kept and content == replaced:
            db.execute("DELETE FROM versions WHERE id = ?", (number,))
            self._made.pop(number, None)
        else:
            action = Action.APPEND if grew and action == Action.EDIT else Action(action)
            update = "UPDATE versions SET stream = ?, size = ?, action = ? WHERE id = ?"
            db.execute(update, (*content, action, number))
            if earlier := self._made.get(number):
                self._made[number] = earlier._replace(time=time, action=action, content=content)
            elif observation.time - time <= AT_ONCE:  # Its bytes may show it to be a rename.
                path, source = observation.path, observation.other
                self._made[number] = Half(
                    number, path, head.id, time, action, here, content, source
                )
        if head.newest == head.stored:
            head.newest = content
        head.stored = content

    def _put_off(self, head: _Head, append: Observation) -> None:
        """Keep an append until the file's bytes show what others have added around it."""
        db, entry = self._db, append.entry
        assert entry
        if not head.has_appends and self._is_glimpse(head, append):
            query = (
                f"SELECT id, old_stream, old_size FROM versions WHERE {_NEWEST} AND other IS NULL"
            )
            if row := db.execute(query, (head.id,)).fetchone():
                db.execute("DELETE FROM versions WHERE id = ?", row[:1])
                self._made.pop(row[0], None)
                head.stored = head.newest = ContentRef(*row[1:])
        data = b"".join(pieces(append.data)) if append.data else b""
        encoded = msgspec.msgpack.encode(replace(append, data=None))
        db.execute("INSERT INTO appends VALUES (?, ?, ?)", (head.id, encoded, data))
        head.entry, head.has_appends = entry, True
        if head.stored.is_missing or not data or entry.size > self._contents.largest:
            self._place_appends(head, None)

    def _place_appends(self, head: _Head, whole: Observation | None) -> None:
        """Find them in `whole`, which is the file as it is now. The rest was written elsewhere."""
        db, contents = self._db, self._contents
        query = "SELECT observation, data FROM appends WHERE path = ? ORDER BY rowid"
        rows = db.execute(query, (head.id,)).fetchall()
        db.execute("DELETE FROM appends WHERE path = ?", (head.id,))
        head.has_appends = False
        text = b"".join(pieces(whole.data)) if whole and whole.data else b""
        has_grown = not head.stored.size or contents.begins(Bytes(text), head.stored)
        for encoded, data in rows:
            append = msgspec.msgpack.decode(encoded, type=Observation)
            assert append.entry
            start, size = head.stored.size, append.entry.size
            # A store that names the version has said where the append ends.
            at = size - len(data) if append.tag else text.find(data, start)
            if not (has_grown and at >= start) and whole and append.tag in (None, whole.tag):
                # The file was replaced before the append, and has not changed after it.
                has_grown, start, at = True, 0, len(text) - len(data)
            if has_grown := has_grown and bool(data) and at >= start and text.startswith(data, at):
                if at > start:
                    theirs = Observation(Source.ELSEWHERE, append.path, append.time, append.entry)
                    self._seen(head, theirs, self._keep_start(head, text, at))
                self._sent(head, append, self._keep_start(head, text, at + len(data)))
            else:
                lacking = ContentRef(UNSEEN if size <= contents.largest else DROPPED, size)
                self._sent(head, append, Stored(lacking, grew=True))
        if whole:
            self._seen(head, whole, self._keep(whole, head.stored))

    def _keep_start(self, head: _Head, text: bytes, size: int) -> Stored:
        try:
            return self._contents.put(Bytes(text[:size]), head.stored)
        except HistoryError:  # The bytes that it would extend are damaged.
            return Stored(ContentRef(UNSEEN, size))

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
        byline = byline_id(self._db, user if here else observation.author, observation.reason)
        head.time, head.newest = max(observation.time, head.time + 1), content
        cursor = self._db.execute(
            "INSERT INTO versions VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, NULL, ?, NULL)",
            (head.id, head.time, action, here, *content, *replaced, other, byline, observation.tag),
        )
        number = cursor.lastrowid or 0
        for trace in written:
            self._db.execute("UPDATE traces SET version = ? WHERE id = ?", (number, trace))
        moved = content if content.exists else replaced
        self._made[number] = Half(
            number, observation.path, head.id, head.time, action, here, moved, observation.other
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
