"""The vectors of a brain's passages, in SQLite. Every call blocks."""

import contextlib
import hashlib
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from brainfs.search.notes import describe
from brainfs.search.passages import passages
from brainfs.system.sqlite import Corrupt, open_database

# The format is part of the name, so that any release can ignore what another one wrote. A change to
# `passages_of` needs a new one too.
VECTORS_NAME = "vectors-1.db"
_PASSAGE = 350
# Of a longer note, only so many characters are embedded.
_MOST_EMBEDDED = 1024 * 1024
_DIGEST = 8
_SCHEMA = """
PRAGMA page_size = 16384; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
PRAGMA wal_autocheckpoint = 128; PRAGMA secure_delete = ON;
CREATE TABLE IF NOT EXISTS model (name TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS notes (
    path TEXT PRIMARY KEY, checksum INTEGER NOT NULL, digests BLOB NOT NULL, vectors BLOB NOT NULL
);
CREATE INDEX IF NOT EXISTS by_checksum ON notes (checksum, path);
"""


class Passage(NamedTuple):
    """A text that gets one vector, and where it starts in its note."""

    start: int
    text: str

    @property
    def digest(self) -> bytes:
        return hashlib.blake2b(self.text.encode(), digest_size=_DIGEST).digest()


def passages_of(text: str) -> list[Passage]:
    """Of the frontmatter, only the title and the summary have a meaning."""
    note = describe(text := text[:_MOST_EMBEDDED])
    start, heading = note.body_start, f"{note.title}\n{note.summary[:_PASSAGE]}".strip()
    body = [Passage(start + found.start(), found[0]) for found in passages(text[start:], _PASSAGE)]
    return [Passage(0, heading), *body] if start and heading else body


def stored_notes(file: Path) -> Iterator[tuple[str, int, bytes]]:
    """The path, the checksum and the vectors of each note that has any."""
    with contextlib.closing(open_database(file, read_only=True)) as db:
        yield from db.execute("SELECT path, checksum, vectors FROM notes WHERE length(vectors)")


class Vectors:
    """Each note's vectors, with the checksum of the content that they were made from.

    All are from one model: opening the file for another empties it.
    """

    def __init__(self, file: Path, model: str) -> None:
        file.parent.mkdir(0o700, parents=True, exist_ok=True)
        self._db = db = open_database(file)
        try:
            db.executescript(_SCHEMA)
            if db.execute("SELECT name FROM model").fetchone() != (model,):
                db.executescript("DELETE FROM model; DELETE FROM notes;")
                db.execute("INSERT INTO model VALUES (?)", (model,))
            # By path. It is also safe to read from another thread.
            self.checksums: dict[str, int] = dict(db.execute("SELECT path, checksum FROM notes"))
        except sqlite3.Error:
            db.close()
            raise

    def close(self) -> None:
        self._db.close()

    def check(self) -> None:
        """Raises if the file is damaged."""
        if self._db.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            raise Corrupt("it is damaged")

    def reusable(self, path: str, checksum: int) -> dict[bytes, bytes]:
        """By digest, the vectors of the note's last content, and of this under another name."""
        known: dict[bytes, bytes] = {}
        for column, value in (("path", path), ("checksum", checksum)):
            find = f"SELECT digests, vectors FROM notes WHERE {column} = ? LIMIT 1"
            for digests, vectors in self._db.execute(find, (value,)):
                count = len(digests) // _DIGEST
                known.update(zip(_pieces(digests, count), _pieces(vectors, count), strict=True))
        return known

    def put(self, path: str, checksum: int, passages: Sequence[tuple[bytes, bytes]]) -> None:
        """`passages` has the digest and the vector of each."""
        digests, vectors = (b"".join(passage[part] for passage in passages) for part in (0, 1))
        row = path, checksum, digests, vectors
        self._db.execute("INSERT OR REPLACE INTO notes VALUES (?, ?, ?, ?)", row)
        self.checksums[path] = checksum

    def erase(self, paths: Iterable[str]) -> None:
        """Nothing stays on the disk of these notes, nor of any vector that was replaced."""
        with self._db as db:
            db.execute("BEGIN")
            for path in paths:
                db.execute("DELETE FROM notes WHERE path = ?", (path,))
                self.checksums.pop(path, None)
        self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def _pieces(data: bytes, count: int) -> list[bytes]:
    return [data[n * len(data) // count : (n + 1) * len(data) // count] for n in range(count)]
