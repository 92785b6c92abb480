"""Keeps the history within its span and its size. Every call blocks."""

import sqlite3

from brainfs.engine.history.contents import Contents
from brainfs.engine.history.database import meta, set_meta, transaction, used_bytes
from brainfs.engine.history.records import DROPPED, Action, Kind

AS_FOUND = (
    f"UPDATE versions SET action = {Action.FOUND:d}, old_stream = 0, old_size = 0, other = NULL, "
    "byline = NULL"
)
IS_GONE = f"kind < {Kind.FOLDER:d}"
_IN_USE = """
SELECT stream, size FROM versions UNION SELECT old_stream, old_size FROM versions
UNION SELECT stream, size FROM paths UNION SELECT stream, size FROM traces
"""


class Pruner:
    """The oldest changes go first, and each moment after the horizon can still be shown."""

    def __init__(self, db: sqlite3.Connection, contents: Contents) -> None:
        self._db = db
        self._contents = contents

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
            db.execute(f"DELETE FROM nonfiles WHERE time <= ? AND {IS_GONE}", (horizon,))
            db.execute("DELETE FROM traces WHERE time <= ?", (horizon,))
            db.execute(f"{AS_FOUND} WHERE time <= ? AND action", (horizon,))
            if db.total_changes > before:
                self.collect()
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
                self.collect()

    def collect(self) -> None:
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
        db.execute(
            "DELETE FROM bylines WHERE id NOT IN (SELECT byline FROM versions WHERE byline UNION "
            "SELECT alias FROM versions WHERE alias UNION "
            "SELECT value FROM meta WHERE name = 'alias')"
        )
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
