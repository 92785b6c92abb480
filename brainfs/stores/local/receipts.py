"""The keys of commits that have landed, each with its result."""

import contextlib
import errno
import hashlib
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path

import msgspec

from brainfs.stores.base import KEY_LIFETIME, Entry
from brainfs.stores.errors import Invalid

_FORMAT = 1
_SCHEMA = f"""
CREATE TABLE IF NOT EXISTS receipts (key BLOB PRIMARY KEY, time REAL, result BLOB);
CREATE INDEX IF NOT EXISTS by_time ON receipts (time);
PRAGMA user_version = {_FORMAT};
"""


def _digest(key: str) -> bytes:
    return hashlib.sha256(key.encode(errors="surrogatepass")).digest()[:16]


class Receipts:
    """A database in the first of `places` that has one, or else that can be written to.

    Every call blocks, and the caller holds the brain's exclusive lock.
    """

    def __init__(self, *places: Path) -> None:
        self._places = places
        self._connection: sqlite3.Connection | None = None

    def find(self, key: str) -> dict[str, Entry] | None:
        with self._database() as database:
            query = "SELECT result FROM receipts WHERE key = ?"
            row = database.execute(query, (_digest(key),)).fetchone()
        if row is None:
            return None
        return {entry.path: entry for entry in msgspec.msgpack.decode(row[0], type=list[Entry])}

    def record(self, key: str, result: dict[str, Entry]) -> None:
        row = _digest(key), time.time(), msgspec.msgpack.encode(list(result.values()))
        with self._database() as database:
            database.execute("INSERT OR IGNORE INTO receipts VALUES (?, ?, ?)", row)
            database.execute("DELETE FROM receipts WHERE time < ?", (row[1] - KEY_LIFETIME,))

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
        connection = sqlite3.connect(self._file(), check_same_thread=False)
        with contextlib.ExitStack() as undo:
            undo.callback(connection.close)
            (found,) = connection.execute("PRAGMA user_version").fetchone()
            if found > _FORMAT:
                raise Invalid("a newer brainfs keeps this brain's commit keys; upgrade brainfs")
            connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
            if not found:
                connection.executescript(f"BEGIN; {_SCHEMA} COMMIT;")
            undo.pop_all()
        return connection

    def _file(self) -> Path:
        *preferred, last = self._places
        for file in () if last.exists() else preferred:
            with contextlib.suppress(OSError):
                return _made(file)
        return _made(last)


def _made(file: Path) -> Path:
    file.parent.mkdir(parents=True, exist_ok=True)
    # Closing a descriptor of the database would drop the locks that SQLite holds on it.
    if not file.exists():
        file.touch()
    return file
