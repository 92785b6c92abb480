"""The keys of commits that have landed, each with its result."""

import contextlib
import errno
import hashlib
import os
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path

import msgspec

from brainfs.stores.base import KEY_LIFETIME, Entry
from brainfs.stores.errors import Conflict, Invalid
from brainfs.system.sqlite import NewerFormat, format_of, open_database

# Between the keys of a commit that does the work of several. No client's key can hold it.
BETWEEN_KEYS = "\r"
_FORMAT = 1
_SCHEMA = f"""
CREATE TABLE IF NOT EXISTS receipts (key BLOB PRIMARY KEY, time REAL, result BLOB);
CREATE INDEX IF NOT EXISTS by_time ON receipts (time);
PRAGMA user_version = {_FORMAT};
"""


def _digest(key: str) -> bytes:
    return hashlib.sha256(key.encode(errors="surrogatepass")).digest()[:16]


class LocalReceipts:
    """A database in the first of `places` that can be written to.

    Every call blocks, and the caller holds the brain's exclusive lock.
    """

    def __init__(self, *places: Path) -> None:
        self._places = places
        self._connection: sqlite3.Connection | None = None

    def find(self, key: str) -> dict[str, Entry] | None:
        """Raises `Conflict` for several keys if one has landed, since the others may not have."""
        query, keys = "SELECT result FROM receipts WHERE key = ?", key.split(BETWEEN_KEYS)
        with self._database() as database:
            rows = [row for one in keys for row in database.execute(query, (_digest(one),))]
        if not rows:
            return None
        if len(keys) > 1:
            raise Conflict("a part of the commit has landed already")
        return {entry.path: entry for entry in msgspec.msgpack.decode(rows[0][0], type=list[Entry])}

    def record(self, key: str, result: dict[str, Entry]) -> None:
        keys, now = key.split(BETWEEN_KEYS), time.time()
        made = msgspec.msgpack.encode(list(result.values()) if len(keys) == 1 else [])
        rows = [(_digest(one), now, made) for one in keys]
        with self._database() as database:
            database.execute("BEGIN")
            database.executemany("INSERT OR IGNORE INTO receipts VALUES (?, ?, ?)", rows)
            database.execute("DELETE FROM receipts WHERE time < ?", (now - KEY_LIFETIME,))

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

    @contextlib.contextmanager
    def _database(self) -> Iterator[sqlite3.Connection]:
        try:
            self._connection = self._connection or self._connect()
            with self._connection:
                yield self._connection
        except sqlite3.Error as error:
            self.close()
            raise OSError(errno.EIO, f"its record of commit keys failed ({error})") from None

    def _connect(self) -> sqlite3.Connection:
        try:
            connection = open_database(self._file(), _FORMAT)
        except NewerFormat:
            text = "a newer brainfs keeps this brain's commit keys; upgrade brainfs"
            raise Invalid(text) from None
        with contextlib.ExitStack() as undo:
            undo.callback(connection.close)
            connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
            if not format_of(connection):
                connection.executescript(f"BEGIN; {_SCHEMA} COMMIT;")
            undo.pop_all()
        return connection

    def _file(self) -> Path:
        *preferred, last = self._places
        for file in preferred:
            with contextlib.suppress(OSError):
                _make(file)
                if os.access(file, os.W_OK) and os.access(file.parent, os.W_OK):
                    return file
        _make(last)
        return last


def _make(path: Path, *, is_folder: bool = False) -> None:
    """What root makes goes to the owner of the folder above, who may use the brain as well."""
    # Closing a descriptor of the database would drop the locks that SQLite holds on it.
    if path.exists():
        return
    _make(path.parent, is_folder=True)
    (path.mkdir if is_folder else path.touch)(exist_ok=True)
    if os.geteuid() == 0:
        owner = path.parent.stat()
        with contextlib.suppress(OSError):
            os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
