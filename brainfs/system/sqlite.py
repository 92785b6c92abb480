"""The one way to open a SQLite file, and the one rule for when it is corrupt.

Only a corrupt file may be set aside. Any other error says nothing against the file: a full disk,
a lock, a missing right, or a statement that this SQLite does not know.
"""

import errno
import os
import sqlite3
from pathlib import Path

import msgspec

# Neither has a code of its own: a header that no SQLite wrote, and text that is no UTF-8.
_MESSAGES = ("unsupported file format", "Could not decode to UTF-8")


class Corrupt(sqlite3.DatabaseError):
    """SQLite reads the file, but what it holds is not what was written."""


class NewerFormat(Exception):
    """A later release wrote the file. It has been left as it is."""


def open_database(
    file: Path | None, newest: int | None = None, *, read_only: bool = False, timeout: float = 5
) -> sqlite3.Connection:
    """Open `file`, or make it for this user alone. Its `user_version` may be `newest` at most.

    None gives a temporary database. Any thread may use the connection, one at a time.
    Transactions begin with an explicit `BEGIN`.
    """
    if file and not read_only:
        _make(file)
    uri = f"{file.absolute().as_uri()}?mode={'ro' if read_only else 'rw'}" if file else ""
    db = sqlite3.connect(
        uri, timeout=timeout, isolation_level=None, check_same_thread=False, uri=True
    )
    try:
        db.execute("PRAGMA fullfsync = ON")  # It matters only on macOS; see `files.sync`.
        if newest is not None and (found := format_of(db)) > newest:
            raise NewerFormat(
                f"{file} has format {found}, from a newer brainfs, and this one reads format "
                f"{newest}; upgrade brainfs"
            )
    except BaseException:
        db.close()
        raise
    return db


def _make(file: Path) -> None:
    # A file that exists is not opened here: closing it would drop this process's locks on it.
    try:
        os.close(os.open(file, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600))
    except FileExistsError:
        if not os.access(file, os.R_OK | os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES), str(file)) from None


def format_of(db: sqlite3.Connection) -> int:
    """0 for a database that is new."""
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    return version


def primary_code(error: BaseException) -> int:
    """SQLite's result code without its extension, or 0 if the error has none."""
    code: int = getattr(error, "sqlite_errorcode", 0)
    return code & 0xFF


def is_corruption(error: BaseException) -> bool:
    """Whether an error in reading a database, or in decoding its records, lies in its bytes."""
    if isinstance(error, Corrupt | msgspec.DecodeError | UnicodeDecodeError):
        return True
    return isinstance(error, sqlite3.Error) and (
        primary_code(error) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
        or str(error).startswith(_MESSAGES)
    )
