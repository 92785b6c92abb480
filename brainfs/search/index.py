"""The index in SQLite. Every call blocks, and only one thread may use it at a time."""

import contextlib
import json
import os
import sqlite3
import unicodedata
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from brainfs.search.notes import describe
from brainfs.search.query import Query, Term
from brainfs.search.words import EXACT, STEMMED, fold
from brainfs.system.sqlite import Corrupt, open_database
from brainfs.text.decoding import readings

# A note is taken out of the word tables by giving its words again. So any change to `_columns`, or
# to what it calls, needs a new number here, and an index with another format is built anew.
_FORMAT = f"1, Unicode {unicodedata.unidata_version}"
# How much a word counts in the title, the tags, the path and the text.
_WEIGHTS = "5.0, 4.0, 4.0, 1.0"
# `exact` has the words unstemmed, for prefixes: "runni" does not start the stem of "running".
_TABLES = {"stemmed": STEMMED, "exact": EXACT}
_SCHEMA = """
CREATE TABLE format (name TEXT NOT NULL);
CREATE TABLE files (
    id INTEGER PRIMARY KEY, path TEXT UNIQUE NOT NULL, version TEXT NOT NULL,
    checksum INTEGER NOT NULL, tags TEXT NOT NULL
);
CREATE TABLE texts (id INTEGER PRIMARY KEY, compressed BLOB NOT NULL);
""" + "".join(
    f"CREATE VIRTUAL TABLE {name} USING fts5(title, tags, path, text, content='', tokenize='{by}');"
    for name, by in _TABLES.items()
)


class OtherFormat(sqlite3.DatabaseError):
    """The index was made by another release, or for another version of Unicode."""


class Stamp(NamedTuple):
    """Which content of a file is in the index."""

    # Names the store's version. It is empty if the bytes may not be those of one.
    version: str
    checksum: int


def checksum(size: int, crc: int) -> int:
    return size << 32 | crc


class Put(NamedTuple):
    path: str
    version: str
    data: bytes

    @property
    def stamp(self) -> Stamp:
        return Stamp(self.version, checksum(len(self.data), zlib.crc32(self.data)))


class Restamp(NamedTuple):
    """The same bytes are now known as another version."""

    path: str
    stamp: Stamp


class Remove(NamedTuple):
    path: str


Edit = Put | Restamp | Remove
# Takes a note's path and its tags, in lower case.
Filter = Callable[[str, Sequence[str]], bool]


class Hit(NamedTuple):
    path: str
    score: float
    compressed: bytes

    def readings(self) -> list[str]:
        """Many hits can be long notes, so each is expanded only while it is used."""
        return _expand(self.compressed)


def _expand(compressed: bytes) -> list[str]:
    return zlib.decompress(compressed).decode().split("\0")


def erase(file: Path) -> None:
    for suffix in ("-wal", "-shm", "-journal", ""):
        Path(f"{file}{suffix}").unlink(missing_ok=True)


def _columns(path: str, texts: Sequence[str]) -> tuple[str, str, str, str]:
    note = describe(texts[0])
    others = dict.fromkeys(
        word for text in texts[1:] for word in text.split() if not word.isascii()
    )
    text = " ".join([texts[0], *others])
    return fold(note.title), fold(" ".join(note.tags)), fold(os.path.splitext(path)[0]), fold(text)


class Index:
    def __init__(self, file: Path | None) -> None:
        """Without `file`, it is kept in a temporary file that has no name."""
        self._db = db = open_database(file)
        try:
            db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
            if not db.execute("SELECT 1 FROM sqlite_master").fetchone():
                db.executescript(f"BEGIN; {_SCHEMA} INSERT INTO format VALUES ('{_FORMAT}'); END;")
            tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master")}
            is_whole = tables >= {"format", "files", "texts", *_TABLES}
            if not is_whole or db.execute("SELECT name FROM format").fetchone() != (_FORMAT,):
                raise OtherFormat("it has another format")
        except sqlite3.Error:
            db.close()
            raise

    def close(self) -> None:
        self._db.close()

    def stamps(self) -> dict[str, Stamp]:
        rows = self._db.execute("SELECT path, version, checksum FROM files")
        return {path: Stamp(version, number) for path, version, number in rows}

    def apply(self, edits: Iterable[Edit]) -> None:
        """FTS5 writes a segment whenever a row number goes down, so the removals come first."""
        edits = list(edits)
        with self._db as db:
            db.execute("BEGIN")
            find = "SELECT id, path FROM files WHERE path = ?"
            leaving = (edit.path for edit in edits if not isinstance(edit, Restamp))
            for row in sorted(row for path in leaving for row in db.execute(find, (path,))):
                self._remove(*row)
            for edit in edits:
                if isinstance(edit, Put):
                    self._add(edit)
                elif isinstance(edit, Restamp):
                    change = "UPDATE files SET version = ? WHERE path = ?"
                    db.execute(change, (edit.stamp.version, edit.path))

    def _compressed(self, number: int) -> bytes:
        """Nothing for a file without text."""
        row = self._db.execute("SELECT compressed FROM texts WHERE id = ?", (number,)).fetchone()
        try:
            return bytes(row[0]) if row and zlib.decompress(row[0]) else b""
        except zlib.error:
            raise Corrupt("a note in it is damaged") from None

    def _remove(self, number: int, path: str) -> None:
        if compressed := self._compressed(number):
            row = number, *_columns(path, _expand(compressed))
            for table in _TABLES:
                names = f"{table}, rowid, title, tags, path, text"
                self._db.execute(f"INSERT INTO {table} ({names}) VALUES ('delete',?,?,?,?,?)", row)
        self._db.execute("DELETE FROM texts WHERE id = ?", (number,))
        self._db.execute("DELETE FROM files WHERE id = ?", (number,))

    def _add(self, put: Put) -> None:
        """A binary file is noted too, so that it is not read again."""
        db, texts = self._db, readings(put.data)
        tags = json.dumps([tag.lower() for text in texts[:1] for tag in describe(text).tags])
        file = put.path, *put.stamp, tags
        number = db.execute("INSERT INTO files VALUES (NULL, ?, ?, ?, ?)", file).lastrowid
        if texts:
            compressed = zlib.compress("\0".join(texts).encode(), 1)
            db.execute("INSERT INTO texts VALUES (?, ?)", (number, compressed))
            row = number, *_columns(put.path, texts)
            for table in _TABLES:
                names = "rowid, title, tags, path, text"
                db.execute(f"INSERT INTO {table} ({names}) VALUES (?, ?, ?, ?, ?)", row)

    def search(self, query: Query, limit: int, admits: Filter) -> list[Hit]:
        """The best notes first. BM25 is a sum over the terms, so the two tables' scores add up."""
        scores: dict[int, float] = {}
        for table, expression in _expressions(query.wanted):
            ranking = f"SELECT rowid, bm25({table}, {_WEIGHTS}) FROM {table}(?)"
            for number, score in self._db.execute(ranking, (expression,)):
                scores[number] = scores.get(number, 0.0) - score
        for table, expression in _expressions(query.unwanted):
            for (number,) in self._db.execute(f"SELECT rowid FROM {table}(?)", (expression,)):
                scores.pop(number, None)
        best: list[tuple[float, str, int]] = []
        with contextlib.closing(self._db.cursor()) as cursor:
            for number in sorted(scores, key=scores.__getitem__, reverse=True):
                # Notes with equal scores are all looked at, so that their paths decide.
                if len(best) >= limit and -scores[number] > best[-1][0]:
                    break
                cursor.execute("SELECT path, tags FROM files WHERE id = ?", (number,))
                if (file := cursor.fetchone()) is None:
                    raise Corrupt("it names a note that it does not have")
                if admits(file[0], () if file[1] == "[]" else json.loads(file[1])):
                    best.append((-scores[number], file[0], number))
        return [Hit(path, -cost, self._compressed(n)) for cost, path, n in sorted(best)[:limit]]


def _expressions(terms: Sequence[Term]) -> list[tuple[str, str]]:
    """What to ask of each table."""
    return [
        (table, expression)
        for table in _TABLES
        if (
            expression := " OR ".join(
                term.expression for term in terms if term.is_prefix == (table == "exact")
            )
        )
    ]
