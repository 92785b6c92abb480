"""The one rule for when a SQLite database is corrupt, and so may be set aside.

Any other error says nothing against the file: a full disk, a lock, a missing right, or a statement
that this SQLite does not know.
"""

import sqlite3

import msgspec

# Neither has a code of its own: a header that no SQLite wrote, and text that is no UTF-8.
_MESSAGES = ("unsupported file format", "Could not decode to UTF-8")


class Corrupt(sqlite3.DatabaseError):
    """SQLite reads the file, but what it holds is not what was written."""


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
