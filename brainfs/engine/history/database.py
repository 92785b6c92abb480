"""The history's file and its format, which docs/internals/formats.md describes."""

import contextlib
import os
import secrets
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path

from brainfs.engine.history.records import Action, HistoryError
from brainfs.system.sqlite import NewerFormat, format_of, open_database
from brainfs.text import when

FORMAT = 3
NAME = "history.db"
_LONGEST_BYLINE = 1000
_FORMAT_1 = """
PRAGMA auto_vacuum = INCREMENTAL;
PRAGMA journal_mode = WAL;
BEGIN;
CREATE TABLE meta (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID;
CREATE TABLE paths (
    id INTEGER PRIMARY KEY, path TEXT NOT NULL UNIQUE, entry BLOB,
    stream INTEGER NOT NULL DEFAULT 0, size INTEGER NOT NULL DEFAULT 0,
    unsent INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE versions (
    id INTEGER PRIMARY KEY AUTOINCREMENT, path INTEGER NOT NULL, time INTEGER NOT NULL,
    action INTEGER NOT NULL, here INTEGER NOT NULL,
    stream INTEGER NOT NULL, size INTEGER NOT NULL,
    old_stream INTEGER NOT NULL, old_size INTEGER NOT NULL, other INTEGER, byline INTEGER
);
CREATE INDEX versions_by_path ON versions (path, time);
CREATE TABLE bylines (
    id INTEGER PRIMARY KEY, author TEXT NOT NULL, reason TEXT NOT NULL, UNIQUE (author, reason)
);
CREATE TABLE modes (
    path INTEGER, time INTEGER, bits INTEGER NOT NULL, uid INTEGER NOT NULL, gid INTEGER NOT NULL,
    PRIMARY KEY (path, time)
) WITHOUT ROWID;
CREATE TABLE streams (id INTEGER PRIMARY KEY AUTOINCREMENT, size INTEGER NOT NULL);
CREATE TABLE chunks (
    stream INTEGER NOT NULL, number INTEGER NOT NULL, data BLOB NOT NULL, UNIQUE (stream, number)
);
CREATE TABLE digests (
    digest BLOB PRIMARY KEY, stream INTEGER NOT NULL, size INTEGER NOT NULL
) WITHOUT ROWID;
"""
_FORMAT_2 = f"""
ALTER TABLE versions ADD COLUMN on_server INTEGER;
CREATE INDEX deletions ON versions (time) WHERE action = {Action.DELETE:d};
CREATE TABLE traces (
    id INTEGER PRIMARY KEY, path INTEGER NOT NULL, time INTEGER NOT NULL, action INTEGER NOT NULL,
    stream INTEGER NOT NULL, size INTEGER NOT NULL, version INTEGER
);
CREATE INDEX traces_by_path ON traces (path);
CREATE TABLE nonfiles (
    path INTEGER, time INTEGER, kind INTEGER NOT NULL, target BLOB NOT NULL, here INTEGER NOT NULL,
    PRIMARY KEY (path, time)
) WITHOUT ROWID;
CREATE TABLE copies (top TEXT, name TEXT, place INTEGER, PRIMARY KEY (top, name, place));
"""
_FORMAT_3 = """
ALTER TABLE versions ADD COLUMN tag TEXT;
ALTER TABLE versions ADD COLUMN alias INTEGER;
CREATE TABLE appends (path INTEGER NOT NULL, observation BLOB NOT NULL, data BLOB NOT NULL);
CREATE INDEX appends_by_path ON appends (path);
UPDATE meta SET name = 'matched' WHERE name = 'woven';
INSERT INTO meta SELECT 'clock', coalesce(max(time), 0) FROM (
    SELECT time FROM versions UNION SELECT value FROM meta WHERE name IN ('horizon', 'watched')
);
PRAGMA user_version = 3;
"""
_UPGRADES = _FORMAT_2, _FORMAT_3


def connect(folder: Path) -> sqlite3.Connection:
    """Open or make the history. Any thread may use the connection, but only one at a time."""
    try:
        db = open_database(folder / NAME, FORMAT, timeout=1)
    except NewerFormat as error:
        raise HistoryError(error) from None
    try:
        version = format_of(db)
        if not version:  # There is nothing to lose yet, and the mount is waiting.
            db.executescript("".join(("PRAGMA synchronous = OFF;", _FORMAT_1, *_UPGRADES)))
            now = when.now()
            for name in ("horizon", "clock", "leap"):
                set_meta(db, name, now)
            set_meta(db, "id", 1 + secrets.randbits(52))
            db.execute("COMMIT")
        elif version < FORMAT:
            db.executescript("".join(("BEGIN;", *_UPGRADES[version - 1 :], "COMMIT;")))
        db.execute("PRAGMA synchronous = NORMAL")
    except BaseException:
        db.close()
        raise
    return db


def connect_to_read(folder: Path) -> sqlite3.Connection:
    """A second connection, which does not wait for the one that writes."""
    return open_database(folder / NAME, read_only=True, timeout=0.1)


@contextlib.contextmanager
def transaction(db: sqlite3.Connection) -> Iterator[None]:
    db.execute("BEGIN IMMEDIATE")
    try:
        yield
        db.execute("COMMIT")
    finally:
        if db.in_transaction:
            db.rollback()


def meta(db: sqlite3.Connection, name: str) -> int:
    row = db.execute("SELECT value FROM meta WHERE name = ?", (name,)).fetchone()
    return int(row[0]) if row else 0


def set_meta(db: sqlite3.Connection, name: str, value: int) -> None:
    db.execute("REPLACE INTO meta VALUES (?, ?)", (name, value))


def path_id(db: sqlite3.Connection, path: str) -> int:
    row = db.execute("SELECT id FROM paths WHERE path = ?", (path,)).fetchone()
    if row:
        return int(row[0])
    return db.execute("INSERT INTO paths (path) VALUES (?)", (path,)).lastrowid or 0


def byline_id(db: sqlite3.Connection, author: str | None, reason: str | None = None) -> int | None:
    """The number under which an author and a reason are kept."""
    if not (author or reason):
        return None
    row = [(text or "")[:_LONGEST_BYLINE] for text in (author, reason)]
    query = "SELECT id FROM bylines WHERE author = ? AND reason = ?"
    if found := db.execute(query, row).fetchone():
        return int(found[0])
    return db.execute("INSERT INTO bylines VALUES (NULL, ?, ?)", row).lastrowid


def blank_version(db: sqlite3.Connection, path: int) -> int:
    """Add a row for the caller to fill in, and return its number."""
    columns = "path, time, action, here, stream, size, old_stream, old_size"
    insert = f"INSERT INTO versions ({columns}) VALUES (?, 0, 0, 0, 0, 0, 0, 0)"
    return db.execute(insert, (path,)).lastrowid or 0


def skip_numbers(db: sqlite3.Connection, last: int) -> None:
    """Give no new version a number up to `last`."""
    with transaction(db):
        raised = "UPDATE sqlite_sequence SET seq = max(seq, ?) WHERE name = 'versions'"
        if not db.execute(raised, (last,)).rowcount:
            db.execute("INSERT INTO sqlite_sequence VALUES ('versions', ?)", (last,))


def used_bytes(db: sqlite3.Connection) -> int:
    pages, free, size = (
        int(db.execute(f"PRAGMA {name}").fetchone()[0])
        for name in ("page_count", "freelist_count", "page_size")
    )
    return (pages - free) * size


def empty_the_log(db: sqlite3.Connection) -> bool:
    """Move the write-ahead log into the database. False if another program is reading it."""
    return not db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]


def scrub(db: sqlite3.Connection) -> None:
    """Leave no deleted row in any SQLite database's free pages or write-ahead log."""
    db.execute("VACUUM")
    if not empty_the_log(db):
        raise sqlite3.OperationalError("another program has the database open")


def set_aside(folder: Path, why: str) -> Path:
    """Make way for a new history. The old one is closed already."""
    aside = folder / f"history-{why}-{time.strftime('%Y%m%dT%H%M%S')}.db"
    for suffix in ("-wal", "-shm", ""):
        with contextlib.suppress(FileNotFoundError):
            os.rename(f"{folder / NAME}{suffix}", f"{aside}{suffix}")
    return aside


def set_aside_before(folder: Path) -> list[Path]:
    return sorted(folder.glob("history-*.db"))


def remove_set_aside(folder: Path) -> list[Path]:
    """They cannot be searched for what is to be forgotten."""
    for history in (histories := set_aside_before(folder)):
        for suffix in ("-wal", "-shm", ""):
            Path(f"{history}{suffix}").unlink(missing_ok=True)
    return histories
