"""Taking versions out of the history: the oldest ones, or those of a path. Every call blocks."""

import sqlite3
from typing import NamedTuple

from brainfs.stores.merge import is_conflict_copy
from brainfs.vfs.history.contents import Contents
from brainfs.vfs.history.database import meta, scrub, set_meta, transaction, used_bytes
from brainfs.vfs.history.names import note_of
from brainfs.vfs.history.reader import END, Reader, Segment, below
from brainfs.vfs.history.records import DROPPED, Action, Kind

_AS_FOUND = (
    f"UPDATE versions SET action = {Action.FOUND:d}, old_stream = 0, old_size = 0, other = NULL, "
    "byline = NULL"
)
_IS_GONE = f"kind < {Kind.FOLDER:d}"
_IN_USE = """
SELECT stream, size FROM versions UNION SELECT old_stream, old_size FROM versions
UNION SELECT stream, size FROM paths UNION SELECT stream, size FROM traces
"""


class Forgotten(NamedTuple):
    versions: int
    # The path, its former names and its conflict copies.
    names: set[str]
    # For each size, the digests of the contents that have left the history.
    digests: dict[int, set[bytes]]
    # Other paths that have, or had, some of the same bytes.
    shared_with: list[str]


class Pruner:
    def __init__(self, db: sqlite3.Connection, contents: Contents, reader: Reader) -> None:
        self._db = db
        self._contents = contents
        self._reader = reader

    def expire(self, horizon: int) -> None:
        """Keep only what is needed to show `horizon` and the time after it."""
        db = self._db
        if horizon <= meta(db, "horizon"):
            return
        with transaction(db):
            set_meta(db, "horizon", horizon)
            before = db.total_changes
            for table in ("versions", "modes", "nonfiles"):
                db.execute(
                    f"DELETE FROM {table} AS t WHERE time < ?1 AND EXISTS (SELECT 1 FROM {table} "
                    "WHERE path = t.path AND time > t.time AND time <= ?1)",
                    (horizon,),
                )
            db.execute("DELETE FROM versions WHERE time <= ? AND NOT stream", (horizon,))
            db.execute(f"DELETE FROM nonfiles WHERE time <= ? AND {_IS_GONE}", (horizon,))
            db.execute("DELETE FROM traces WHERE time <= ?", (horizon,))
            db.execute(f"{_AS_FOUND} WHERE time <= ? AND action", (horizon,))
            if db.total_changes > before:
                self._collect()
        db.executescript("PRAGMA incremental_vacuum")

    def shrink(self, limit: int) -> None:
        """Get below `limit` bytes, and some way further, so that this is seldom needed."""
        db = self._db
        if used_bytes(db) <= limit:
            return
        self._drop_largest(limit // 2)
        while (used := used_bytes(db)) > limit * 0.9:
            changes = "FROM versions WHERE action AND time > ?"
            horizon = meta(db, "horizon")
            (count,) = db.execute(f"SELECT count(*) {changes}", (horizon,)).fetchone()
            if not count:
                break
            skip = int(count * min(1 - limit * 0.9 / used, 0.25))
            query = f"SELECT time {changes} ORDER BY time LIMIT 1 OFFSET ?"
            self.expire(db.execute(query, (horizon, skip)).fetchone()[0])
        db.executescript("PRAGMA incremental_vacuum")

    def _drop_largest(self, room: int) -> None:
        """Copies of the present files must leave room for the past."""
        db, total = self._db, 0
        with transaction(db):
            weights = db.execute(
                "SELECT sum(length(data)) AS weight, stream FROM chunks "
                "WHERE stream IN (SELECT stream FROM paths) GROUP BY stream ORDER BY weight"
            ).fetchall()
            doomed = [stream for weight, stream in weights if (total := total + weight) > room]
            if doomed:
                streams = ",".join(map(str, doomed))
                for table, column in (
                    ("paths", "stream"),
                    ("traces", "stream"),
                    ("versions", "stream"),
                    ("versions", "old_stream"),
                ):
                    db.execute(
                        f"UPDATE {table} SET {column} = {DROPPED} WHERE {column} IN ({streams})"
                    )
                self._collect()

    def forget(self, path: str, *, present_too: bool) -> Forgotten:
        """Erase the past of `path` and of all below it.

        Their newest versions stay, unless history is behind, so that those may be past too.
        """
        db = self._db
        with transaction(db):
            before = set(db.execute("SELECT * FROM digests"))
            segments = self._segments(path)
            count = 0
            contents: set[tuple[int, int]] = set()
            for name, start, end in segments:
                where = "path = (SELECT id FROM paths WHERE path = ?) AND time > ? AND time <= ?"
                db.execute(f"DELETE FROM traces WHERE {where}", (name, start, end))
                newest = self._reader.last(name)
                if present_too and end == END:
                    reset = "UPDATE paths SET entry = NULL, stream = 0, size = 0, unsent = 0"
                    db.execute(f"{reset} WHERE path = ?", (name,))
                elif newest and newest.content.exists and newest.time <= end:
                    db.execute(f"{_AS_FOUND} WHERE id = ?", (newest.id,))
                    end = newest.time - 1
                query = f"SELECT stream, size, action FROM versions WHERE {where}"
                rows = db.execute(query, (name, start, end)).fetchall()
                db.execute(f"DELETE FROM versions WHERE {where}", (name, start, end))
                count += sum(action != Action.MOVED for _, _, action in rows)
                contents.update(row[:2] for row in rows if min(row[:2]) > 0)
            db.execute(
                "DELETE FROM nonfiles AS n WHERE path IN (SELECT id FROM paths WHERE path = ? OR "
                f"path > ? AND path < ?) AND (? OR {_IS_GONE} OR EXISTS "
                "(SELECT 1 FROM nonfiles WHERE path = n.path AND time > n.time))",
                (path, *below(path), present_too),
            )
            names = {segment.path for segment in segments}
            self._unlink(names)
            self._collect()
            holders = db.execute(
                "SELECT p.path, v.stream, v.size FROM versions v JOIN paths p ON p.id = v.path"
            )
            shared = {row[0] for row in holders if row[1:] in contents} - names
            digests: dict[int, set[bytes]] = {}
            for digest, _, size in before - set(db.execute("SELECT * FROM digests")):
                digests.setdefault(size, set()).add(digest)
        scrub(db)
        return Forgotten(count, names, digests, sorted(shared))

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

    def _collect(self) -> None:
        """Remove whatever no version needs."""
        db = self._db
        used = set(db.execute(_IN_USE))
        needed: dict[int, int] = {}
        for stream, size in used:
            needed[stream] = max(size, needed.get(stream, 0))
        for stream, size in db.execute("SELECT * FROM streams").fetchall():
            if stream not in needed:
                db.execute("DELETE FROM chunks WHERE stream = ?", (stream,))
                db.execute("DELETE FROM streams WHERE id = ?", (stream,))
            elif needed[stream] < size:
                self._contents.cut(stream, needed[stream])
        unused = [row[:1] for row in db.execute("SELECT * FROM digests") if row[1:] not in used]
        db.executemany("DELETE FROM digests WHERE digest = ?", unused)
        db.execute("DELETE FROM bylines WHERE id NOT IN (SELECT byline FROM versions WHERE byline)")
        # A folder has no versions, and stays for its mode while a path below it stays.
        used_paths = " UNION ".join(
            f"SELECT path FROM {t}" for t in ("versions", "traces", "nonfiles")
        )
        db.execute(
            f"WITH used AS ({used_paths}) DELETE FROM paths AS p WHERE path != '' "
            "AND entry IS NULL AND id NOT IN used "
            "AND id NOT IN (SELECT other FROM versions WHERE other) "
            "AND NOT EXISTS (SELECT 1 FROM paths q "
            "WHERE q.path > p.path || '/' AND q.path < p.path || '0' AND +q.id IN used)"
        )
        db.execute("DELETE FROM modes WHERE path NOT IN (SELECT id FROM paths)")
