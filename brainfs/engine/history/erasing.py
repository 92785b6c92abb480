"""Takes a path's past out of the history, and finds its copies there. Every call blocks."""

import contextlib
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from brainfs.engine.history.contents import Contents
from brainfs.engine.history.copies import LARGEST, CopyLocation, Erased, ForgottenNames
from brainfs.engine.history.database import path_id, scrub, transaction
from brainfs.engine.history.pruning import AS_FOUND, IS_GONE, Pruner
from brainfs.engine.history.reader import END, Reader, Segment, below, content_of
from brainfs.engine.history.records import Action, ContentRef, HistoryError
from brainfs.stores.merge import is_conflict_copy, note_of
from brainfs.stores.paths import is_within


class Forgotten(NamedTuple):
    """What `forget` has erased, and what it had to leave."""

    versions: int
    # The path, its former names and its conflict copies.
    names: set[str]
    # For each size, the digests of the contents that have left the history.
    digests: dict[int, set[bytes]]
    # Other paths that have, or had, some of the same bytes.
    shared_with: list[str]
    erased: Erased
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
            before = set(db.execute("SELECT * FROM digests"))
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
            # Outside the root there is nothing that could hold a copy.
            erased = self._erased(contents, names) if path else Erased()
            found, only_copies = self._find_copies(erased, contents, names)
            self._erase_names(only_copies := set(filter(may_erase, only_copies)))
            deleted |= only_copies
            copies = {copy for copy in copies | found if copy[0] not in deleted}
            self._unlink(names | deleted)
            self._pruner.collect()
            shared = {name for name, content in self._holdings() if content in contents} - names
            digests: dict[int, set[bytes]] = {}
            lengths = dict(db.execute("SELECT id, size FROM streams"))
            for digest, stream, size in before - set(db.execute("SELECT * FROM digests")):
                if size > lengths.get(stream, 0):  # Otherwise it is the start of what stays.
                    digests.setdefault(size, set()).add(digest)
            record_copies(db, path, copies)
        scrub(db)
        shared -= {name for name, _ in copies}
        return Forgotten(
            count, names | deleted, digests, sorted(shared), erased, sorted(deleted), copies
        )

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
        """Nothing of one that is damaged, or too large to compare."""
        with contextlib.suppress(HistoryError):
            if content.is_kept and content.size <= LARGEST:
                return self._contents.read(content, 0, content.size)
        return b""

    def _erased(self, contents: set[ContentRef], names: set[str]) -> Erased:
        """Of a log's many versions the first and the last will do, and those that others have."""
        ordered = sorted(contents)
        ends = {c.stream: c for c in ordered}, {c.stream: c for c in reversed(ordered)}
        past = {*ends[0].values(), *ends[1].values()}
        past.update(content for _, content in self._holdings() if content in contents)
        present = (content_of(self._reader.last(name)) for name in names)
        return Erased(map(self._read, past), map(self._read, present))

    def _holdings(self) -> Iterator[tuple[str, ContentRef]]:
        """Each content that each path has or had."""
        for table in ("versions", "traces"):
            query = f"SELECT p.path, t.stream, t.size FROM {table} t JOIN paths p ON p.id = t.path"
            for name, stream, size in self._db.execute(f"{query} WHERE t.stream"):
                yield name, ContentRef(stream, size)

    def _find_copies(
        self, erased: Erased, contents: set[ContentRef], names: set[str]
    ) -> tuple[set[tuple[str, CopyLocation]], set[str]]:
        """The copies under other names, and the deleted files that were never anything else."""
        held: defaultdict[str, set[ContentRef]] = defaultdict(set)
        for name, content in self._holdings():
            if name not in names:
                held[name].add(content)
        longest = {c.stream: c for c in sorted(set().union(*held.values())) if c.size <= LARGEST}
        touched = {s for s, c in longest.items() if erased and erased.is_touched_by(self._read(c))}
        notes, copies, only_copies = ForgottenNames(names), set(), set()
        for name, own in held.items():
            test = erased.is_touched_by if notes.gave_its_name_to(name) else erased.is_copied_by
            found = {c for c in own if c.stream in touched and test(self._read(c))}
            found |= {c for c in own & contents if c.size > LARGEST}
            if not found:
                continue
            if self._is_deleted(name) and all(c in found or not c.size for c in own):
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
