"""Takes a path's past, or one text, out of the history. Every call blocks.

Both go by exact bytes. A *copy* of a path's past has a whole erased version in it.
"""

import contextlib
import enum
import math
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from brainfs.engine.history.contents import Contents
from brainfs.engine.history.database import byline_id, path_id, scrub, transaction
from brainfs.engine.history.pruning import AS_FOUND, IS_GONE, Pruner
from brainfs.engine.history.reader import END, Reader, Segment, below, content_of
from brainfs.engine.history.records import Action, ContentRef, HistoryError
from brainfs.stores.merge import is_conflict_copy, note_of
from brainfs.stores.paths import is_within
from brainfs.text.finding import Texts
from brainfs.text.fingerprint import LONGEST, SHORTEST, Fingerprint, holds, name_without, without

# The columns that name a stream, each with that of the size.
_CONTENTS = (
    ("versions", "stream", "size"),
    ("versions", "old_stream", "old_size"),
    ("traces", "stream", "size"),
    ("paths", "stream", "size"),
)
# Those that hold bytes as they are.
_PLAIN = (("appends", "data"), ("appends", "observation"), ("nonfiles", "target"))


class CopyLocation(enum.IntEnum):
    """Where a copy is. The numbers are part of the format."""

    # In an earlier version of a file, in its present one, or in a file of the state folder.
    PAST = 0
    PRESENT = 1
    BLOB = 2


class Overwritten(NamedTuple):
    """Where history had a text."""

    versions: int
    paths: set[str]
    # Paths that have it in their names, and keep it.
    names: set[str]


class Forgotten(NamedTuple):
    """What `forget` has erased, and what it had to leave."""

    versions: int
    # The path, its former names and its conflict copies.
    names: set[str]
    # For each size, the digests of the contents that have left the history.
    digests: dict[int, set[bytes]]
    # The erased contents that are looked for inside of others too.
    texts: Texts
    # Other paths that have, or had, the same bytes as a version, and are no copies.
    shared_with: list[str]
    # Deleted files that held only copies, and were forgotten along with it.
    deleted_copies: list[str]
    # The copies that stay, with those that an earlier `forget` of the path had to leave.
    copies: set[tuple[str, CopyLocation]]


def record_copies(
    db: sqlite3.Connection, top: str, copies: Iterable[tuple[str, CopyLocation]]
) -> None:
    """Remember what `forget` had to leave, since the next one has no words to look for."""
    db.execute("DELETE FROM copies WHERE top = ?", (top,))
    db.executemany("INSERT INTO copies VALUES (?, ?, ?)", [(top, *copy) for copy in copies])


class Eraser:
    """After `forget`, no page of the database has the erased versions, unless it says which."""

    def __init__(
        self, db: sqlite3.Connection, contents: Contents, reader: Reader, pruner: Pruner
    ) -> None:
        self._db = db
        self._contents = contents
        self._reader = reader
        self._pruner = pruner

    def forget(
        self, path: str, *, present_too: bool, may_erase: Callable[[str], bool] = lambda path: True
    ) -> Forgotten:
        """Erase the past of `path` and of all below it, and deleted files that were its copies.

        Their newest versions stay, unless history is behind, so that those may be past too.
        What is under another name that may not be erased counts as a copy that stays.
        """
        db = self._db
        with transaction(db):
            segments, copies = self._segments(path), self._take_copies(path)
            spared = {segment for segment in segments if not may_erase(segment.path)}
            copies |= {(segment.path, CopyLocation.PAST) for segment in spared}
            segments -= spared
            # A copy that was left, and has been deleted since, may have been moved or copied on.
            deleted = {name for name, place in copies if place is CopyLocation.PRESENT}
            deleted = {name for name in deleted if self._is_deleted(name) and may_erase(name)}
            count, contents = self._erase(segments, present_too=present_too)
            contents |= self._erase_names(deleted)
            self._erase_nonfiles(path, present_too=present_too)
            names = {segment.path for segment in segments}
            gone = self._gone(contents, names)
            known = self._reader.digests(gone)
            # Of a log's versions, the longest stands for all. Outside the root there is nothing.
            longest = {c.stream: c for c in sorted(gone) if path}.values()
            texts = Texts({self._read(c) for c in longest if SHORTEST <= c.size <= LONGEST} - {b""})
            found, only_copies = self._find_copies(gone, texts, names)
            self._erase_names(only_copies := set(filter(may_erase, only_copies)))
            deleted |= only_copies
            copies = {copy for copy in copies | found if copy[0] not in deleted}
            self._unlink(names | deleted)
            self._pruner.collect()
            shared = {name for name, content in self._holdings() if content in contents} - names
            digests: dict[int, set[bytes]] = {}
            for content in known.keys() - self._reader.digests(gone).keys():
                digests.setdefault(content.size, set()).add(known[content])
            record_copies(db, path, copies)
        scrub(db)
        shared -= {name for name, _ in copies}
        return Forgotten(
            count, names | deleted, digests, texts, sorted(shared), sorted(deleted), copies
        )

    def overwrite(self, texts: Sequence[Fingerprint]) -> Overwritten:
        """Put the marker in place of these texts. Every version stays, with its author."""
        db, changed = self._db, set[ContentRef]()
        with self._contents.distrusting_failures(), transaction(db):
            # Afterwards a content may be one that never had a text.
            held = list(self._holdings())
            rows = db.execute("SELECT stream, size FROM versions").fetchall()
            for table, column, length in _CONTENTS:  # Or each redirection would read all rows.
                db.execute(f"CREATE INDEX {table}_by_{column} ON {table} ({column}, {length})")
            for stream, size in db.execute("SELECT * FROM streams").fetchall():
                data = self._read(ContentRef(stream, size))
                if (clean := without(data, texts)) != data:
                    for old, new in self._contents.rewrite(stream, data, clean).items():
                        changed.add(old)
                        self._redirect(old, new)
            for table, column, _ in _CONTENTS:
                db.execute(f"DROP INDEX {table}_by_{column}")
            self._overwrite_beside_contents(texts)
            self._pruner.collect()
            paths = {name for name, content in held if content in changed}
            versions = sum(row in changed for row in rows)
            names = {n for (n,) in db.execute("SELECT path FROM paths") if holds(n.encode(), texts)}
        scrub(db)
        return Overwritten(versions, paths, names)

    def _redirect(self, old: ContentRef, new: ContentRef) -> None:
        for table, stream, size in _CONTENTS if old != new else ():
            update = f"UPDATE {table} SET {stream} = ? WHERE {stream} = ? AND {size} = ?"
            self._db.execute(update, (new.stream, *old))

    def _overwrite_beside_contents(self, texts: Sequence[Fingerprint]) -> None:
        db = self._db
        for table, column in _PLAIN:
            for (data,) in db.execute(f"SELECT DISTINCT {column} FROM {table}").fetchall():
                if (clean := without(data, texts)) != data:
                    db.execute(f"UPDATE {table} SET {column} = ? WHERE {column} = ?", (clean, data))
        for number, *byline in db.execute("SELECT * FROM bylines").fetchall():
            if (cleaned := [name_without(part, texts) for part in byline]) != byline:
                other = byline_id(db, *cleaned)
                for column in ("byline", "alias"):
                    update = f"UPDATE versions SET {column} = ? WHERE {column} = ?"
                    db.execute(update, (other, number))

    def _take_copies(self, path: str) -> set[tuple[str, CopyLocation]]:
        """The copies that were left of `path`. Those at `path` have been dealt with now."""
        copies = set()
        for number, top, name, place in self._db.execute("SELECT rowid, * FROM copies").fetchall():
            is_settled = place != CopyLocation.BLOB and is_within(name, path)
            if is_within(top, path) and not is_settled:
                copies.add((name, CopyLocation(place)))
            if is_within(top, path) or is_settled:
                self._db.execute("DELETE FROM copies WHERE rowid = ?", (number,))
        return copies

    def _is_deleted(self, name: str) -> bool:
        last = self._reader.last(name)
        return last is not None and not last.content.exists

    def _erase(
        self, segments: Iterable[Segment], *, present_too: bool
    ) -> tuple[int, set[ContentRef]]:
        """Returns how many versions there were, and their contents."""
        db, count, contents = self._db, 0, set[ContentRef]()
        where = "path = (SELECT id FROM paths WHERE path = ?) AND time > ? AND time <= ?"
        for name, start, end in segments:
            newest, ends = self._reader.last(name), {"traces": end, "versions": end}
            if end == END:
                db.execute("DELETE FROM appends WHERE path = ?", (path_id(db, name),))
            if present_too and end == END:
                reset = "UPDATE paths SET entry = NULL, stream = 0, size = 0, unsent = 0"
                db.execute(f"{reset} WHERE path = ?", (name,))
            elif newest and newest.content.exists and newest.time <= end:
                db.execute(f"{AS_FOUND} WHERE id = ?", (newest.id,))
                ends["versions"] = newest.time - 1
            for table, until in ends.items():
                query = f"SELECT stream, size, action FROM {table} WHERE {where}"
                rows = db.execute(query, (name, start, until)).fetchall()
                db.execute(f"DELETE FROM {table} WHERE {where}", (name, start, until))
                count += sum(table == "versions" and row[2] != Action.MOVED for row in rows)
                contents.update(ContentRef(*row[:2]) for row in rows if min(row[:2]) > 0)
        return count, contents

    def _erase_names(self, deleted: Iterable[str]) -> set[ContentRef]:
        return self._erase([Segment(name, -1, END) for name in deleted], present_too=False)[1]

    def _erase_nonfiles(self, path: str, *, present_too: bool) -> None:
        self._db.execute(
            "DELETE FROM nonfiles AS n WHERE path IN (SELECT id FROM paths WHERE path = ? OR "
            f"path > ? AND path < ?) AND (? OR {IS_GONE} OR EXISTS "
            "(SELECT 1 FROM nonfiles WHERE path = n.path AND time > n.time))",
            (path, *below(path), present_too),
        )

    def _read(self, content: ContentRef) -> bytes:
        """Nothing of one that is damaged."""
        with contextlib.suppress(HistoryError):
            if content.is_kept:
                return self._contents.read(content, 0, content.size)
        return b""

    def _gone(self, erased: set[ContentRef], names: set[str]) -> set[ContentRef]:
        """Those of the erased contents that no present one of these paths starts with."""
        present = [content_of(self._reader.last(name)) for name in names]
        lengths = {content.stream: content.size for content in sorted(present)}
        return {content for content in erased if content.size > lengths.get(content.stream, 0)}

    def _holdings(self) -> Iterator[tuple[str, ContentRef]]:
        """Each content that each path has or had."""
        for table in ("versions", "traces"):
            query = f"SELECT p.path, t.stream, t.size FROM {table} t JOIN paths p ON p.id = t.path"
            for name, stream, size in self._db.execute(f"{query} WHERE t.stream"):
                yield name, ContentRef(stream, size)

    def _find_copies(
        self, gone: set[ContentRef], texts: Texts, names: set[str]
    ) -> tuple[set[tuple[str, CopyLocation]], set[str]]:
        """The copies under other names, and the deleted files that were never anything else."""
        held: defaultdict[str, set[ContentRef]] = defaultdict(set)
        for name, content in self._holdings():
            if name not in names and content.size:
                held[name].add(content)
        # For each stream, from which size on its contents have one of the texts.
        ends, streams = {}, {content.stream for own in held.values() for content in own}
        for stream, size in self._db.execute("SELECT * FROM streams").fetchall() if texts else ():
            if stream in streams and (sizes := texts.ends_in(self._read(ContentRef(stream, size)))):
                ends[stream] = min(sizes)
        copies, only_copies = set(), set()
        for name, own in held.items():
            found = {c for c in own if c.size >= ends.get(c.stream, math.inf)}
            if found := found | {c for c in own & gone if c.size >= SHORTEST}:
                if self._is_deleted(name) and own == found:
                    only_copies.add(name)
                is_present = content_of(self._reader.last(name)) in found
                copies.add((name, CopyLocation.PRESENT if is_present else CopyLocation.PAST))
        return copies, only_copies

    def _segments(self, path: str) -> set[Segment]:
        db = self._db
        query = "SELECT path FROM paths WHERE path = ? OR path > ? AND path < ?"
        names = [name for (name,) in db.execute(query, (path, *below(path)))]
        # A former name goes with the version that says it was moved, which follows its segment.
        segments = {
            segment._replace(end=min(segment.end + 1, END))
            for name in names
            for segment in self._reader.lineage(name)
        }
        notes = {segment.path for segment in segments}
        copies = db.execute("SELECT path FROM paths WHERE instr(path, '.conflict-')")
        return segments | {
            Segment(copy, -1, END)
            for (copy,) in copies
            if is_conflict_copy(copy) and note_of(copy) in notes
        }

    def _unlink(self, names: set[str]) -> None:
        """Other paths' versions stop naming those of `names` that have no version left."""
        db = self._db
        query = "SELECT p.path, v.id, v.stream FROM versions v JOIN paths p ON p.id = v.other"
        for name, number, stream in db.execute(query).fetchall():
            if name in names and not self._reader.last(name):
                action = Action.CREATE if stream else Action.DELETE
                update = "UPDATE versions SET action = ?, other = NULL WHERE id = ?"
                db.execute(update, (action, number))
