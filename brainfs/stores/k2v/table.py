"""Items in the order of their keys, kept so that a large brain's do not fill the memory."""

import contextlib
import itertools
import sqlite3
from collections.abc import Iterable, Iterator, Sequence

import msgspec

from brainfs.stores.errors import ServerFault
from brainfs.stores.k2v.client import Item

# A database without a name spills into a file that has none, past so many kilobytes.
_SCHEMA = """
PRAGMA cache_size = -4096;
PRAGMA journal_mode = OFF;
CREATE TABLE items (key TEXT PRIMARY KEY, item BLOB NOT NULL) WITHOUT ROWID;
"""
# In one statement. An old SQLite takes no more than 999 parameters.
_MOST_KEYS = 500
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Item).decode


@contextlib.contextmanager
def _faults() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise ServerFault(f"the brain's names cannot be kept: {error}; check TMPDIR") from None


class Table:
    """A temporary SQLite table. Past 4 MB it spills into a file without a name in `TMPDIR`."""

    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.executescript(_SCHEMA)

    def get(self, keys: Sequence[str]) -> dict[str, Item]:
        """The items under those of `keys` that have one."""
        found: dict[str, Item] = {}
        with _faults():
            for first in range(0, len(keys), _MOST_KEYS):
                group = keys[first : first + _MOST_KEYS]
                query = f"SELECT key, item FROM items WHERE key IN ({','.join('?' * len(group))})"
                found.update((key, _decode(item)) for key, item in self._db.execute(query, group))
        return found

    def __iter__(self) -> Iterator[str]:
        with _faults():
            yield from (key for (key,) in self._db.execute("SELECT key FROM items"))

    def range(self, prefix: str, start: str, limit: int) -> list[Item]:
        """The first so many from `start` on, as long as their keys start with `prefix`."""
        query = "SELECT key, item FROM items WHERE key >= ? ORDER BY key LIMIT ?"
        with _faults(), contextlib.closing(self._db.execute(query, (start, limit))) as rows:
            wanted = itertools.takewhile(lambda row: row[0].startswith(prefix), rows)
            return [_decode(item) for _, item in wanted]

    def update(self, items: Iterable[Item]) -> None:
        """One without values is removed."""
        with _faults(), self._db as db:
            for item in items:
                if item.values:
                    db.execute("REPLACE INTO items VALUES (?, ?)", (item.sk, _encode(item)))
                else:
                    db.execute("DELETE FROM items WHERE key = ?", (item.sk,))

    def close(self) -> None:
        self._db.close()
