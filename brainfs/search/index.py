"""The index in SQLite. Every call blocks, and only one thread may use it at a time."""

import json
import math
import os
import re
import sqlite3
import unicodedata
import zlib
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from brainfs.search.notes import describe, link_name, links
from brainfs.search.stems import ENGLISH, RULES, language_of, stems
from brainfs.search.words import compose, fold, name_parts
from brainfs.system.sqlite import Corrupt, open_database
from brainfs.text.decoding import readings

# A note is taken out of the word tables by giving its words again. So any change to `_Analysis`, or
# to what it calls, needs a new number here, and an index with another format is built anew.
_FORMAT = f"3, Unicode {unicodedata.unidata_version}, {RULES}"
# `stemmed` has each note's English stems, and `native` those of its language if that is another.
# `exact` has the words unstemmed, for prefixes: "runni" does not start the stem of "running".
Table = Literal["stemmed", "native", "exact"]
_TABLES: tuple[Table, ...] = ("stemmed", "native", "exact")
# `parts` has the parts of names such as `userName`.
_COLUMNS = "title, tags, path, text, parts"
# How much a word counts in each column.
_WEIGHTS = "5.0, 4.0, 4.0, 1.0, 0.7"
# FTS5's rarity for a word that more than half of the notes have.
_LEAST_RARITY = 1e-6
_LEAST_FREQUENCY = 0.5
# Text reaches SQLite folded and split, so its tokenizer only has to part it at spaces.
_TOKENIZER = """tokenize="ascii tokenchars '+#@'\""""
# A link's row number is that of its note, followed by this many bits.
_LINK_BITS = 12
# A long note is taken in slices, since no other thread runs during one call of a string's method.
_SLICE = re.compile(r".{1,50000}\S*", re.S)
_SCHEMA = f"""
CREATE TABLE format (name TEXT NOT NULL);
CREATE TABLE files (
    id INTEGER PRIMARY KEY, path TEXT UNIQUE NOT NULL, version TEXT NOT NULL,
    checksum INTEGER NOT NULL, tags TEXT NOT NULL, language TEXT, name TEXT, title TEXT,
    is_superseded INTEGER
);
CREATE INDEX superseded ON files (id) WHERE is_superseded;
CREATE INDEX by_language ON files (language);
CREATE INDEX by_name ON files (name);
CREATE INDEX by_title ON files (title);
CREATE TABLE texts (id INTEGER PRIMARY KEY, compressed BLOB NOT NULL);
CREATE VIRTUAL TABLE links USING fts5(name UNINDEXED, folder UNINDEXED, words, {_TOKENIZER});
CREATE VIRTUAL TABLE vocabulary USING fts5vocab(exact, 'row');
""" + "".join(
    f"CREATE VIRTUAL TABLE {name} USING fts5({_COLUMNS}, content='', {_TOKENIZER});"
    for name in _TABLES
)


class OtherFormat(sqlite3.DatabaseError):
    """The index was made by another release, or for another version of Unicode."""


class Stamp(NamedTuple):
    """Which content of a file is in the index."""

    # Names the store's version. It is empty if the bytes may not be those of one.
    version: str
    checksum: int

    @property
    def size(self) -> int:
        return self.checksum >> 32


def checksum(size: int, crc: int) -> int:
    return size << 32 | crc


class Put(NamedTuple):
    """The file has these bytes now."""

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
    """The file is gone, or is no longer searched."""

    path: str


Edit = Put | Restamp | Remove


class IndexedFile(NamedTuple):
    """A file, and the number by which the word tables know it."""

    number: int
    path: str
    tags: list[str]


def expand(compressed: bytes) -> list[str]:
    """A note's readings."""
    return zlib.decompress(compressed).decode().split("\0")


def erase(file: Path) -> None:
    for suffix in ("-wal", "-shm", "-journal", ""):
        Path(f"{file}{suffix}").unlink(missing_ok=True)


class _Analysis:
    """What the index holds of a note."""

    def __init__(self, path: str, texts: Sequence[str]) -> None:
        self.note = note = describe(texts[0])
        self.language = language_of(texts[0])
        others = dict.fromkeys(
            word for text in texts[1:] for word in text.split() if not word.isascii()
        )
        text, path = " ".join([texts[0], *others]), os.path.splitext(path)[0]
        parts = (
            " ".join(part.word for name in name_parts(compose(piece)) for part in name)
            for piece in _SLICE.findall(f"{path} {text}")
        )
        given = note.title, " ".join(note.tags), path, text
        columns = [*([*map(fold, _SLICE.findall(column))] for column in given), [*parts]]
        self.rows: dict[Table, list[str]] = {"exact": [" ".join(column) for column in columns]}
        for language in {ENGLISH, self.language}:
            self.rows[table_of(language)] = [
                " ".join(" ".join(stems(piece.split(), language)) for piece in column)
                for column in columns
            ]


def table_of(language: str) -> Table:
    return "stemmed" if language == ENGLISH else "native"


class Phrase(NamedTuple):
    """Words that follow each other, spelt as `table` has them."""

    table: Table
    words: Sequence[str]
    # The last word may go on.
    is_prefix: bool = False
    # It may be inside a name such as `userName`.
    in_names: bool = True

    @property
    def expression(self) -> str:
        """For FTS5. Folded words hold no quotes."""
        return f'{"- parts : " * (not self.in_names)}"{" ".join(self.words)}"{"*" * self.is_prefix}'


class Index:
    """The words, tags and links of a brain's notes, with a compressed copy of each note.

    After any edits it gives the answers that an index built from the same notes would give.
    """

    def __init__(self, file: Path | None) -> None:
        """Without `file`, it is kept in a temporary file that has no name."""
        self._languages: dict[str, int] = {}
        self._db = db = open_database(file)
        try:
            db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
            if not db.execute("SELECT 1 FROM sqlite_master").fetchone():
                db.executescript(f"BEGIN; {_SCHEMA} INSERT INTO format VALUES ('{_FORMAT}'); END;")
            tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master")}
            is_whole = tables >= {"format", "files", "texts", "links", "vocabulary", *_TABLES}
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
        edits, self._languages = list(edits), {}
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

    def compressed(self, number: int) -> bytes:
        """Nothing for a binary file."""
        row = self._db.execute("SELECT compressed FROM texts WHERE id = ?", (number,)).fetchone()
        try:
            return bytes(row[0]) if row and expand(row[0]) else b""
        except zlib.error:
            raise Corrupt("a note in it is damaged") from None

    def _remove(self, number: int, path: str) -> None:
        db = self._db
        if compressed := self.compressed(number):
            for table, row in _Analysis(path, expand(compressed)).rows.items():
                change = f"INSERT INTO {table} ({table}, rowid, {_COLUMNS})"
                db.execute(f"{change} VALUES ('delete', ?, ?, ?, ?, ?, ?)", (number, *row))
        own = number << _LINK_BITS, number + 1 << _LINK_BITS
        db.execute("DELETE FROM links WHERE rowid >= ? AND rowid < ?", own)
        db.execute("DELETE FROM texts WHERE id = ?", (number,))
        db.execute("DELETE FROM files WHERE id = ?", (number,))

    def _add(self, put: Put) -> None:
        db, add = self._db, "INSERT INTO files VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)"
        if not (texts := readings(put.data) if put.data else [""]):
            # A binary file is noted too, so that it is not read again.
            db.execute(add, (put.path, *put.stamp, "[]", None, None, None, False))
            return
        analysis = _Analysis(put.path, texts)
        tags = json.dumps(analysis.note.tags)
        names = link_name(put.path), link_name(analysis.note.title)
        facts = tags, analysis.language, *names, bool(analysis.note.superseded_by)
        number = db.execute(add, (put.path, *put.stamp, *facts)).lastrowid
        assert number
        compressed = zlib.compress("\0".join(texts).encode(), 1)
        db.execute("INSERT INTO texts VALUES (?, ?)", (number, compressed))
        for table, row in analysis.rows.items():
            change = f"INSERT INTO {table} (rowid, {_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?)"
            db.execute(change, (number, *row))
        for row_number, link in enumerate(links(texts[0])[: 1 << _LINK_BITS], number << _LINK_BITS):
            words = " ".join(stems(fold(link.words).split()))
            change = "INSERT INTO links (rowid, name, folder, words) VALUES (?, ?, ?, ?)"
            db.execute(change, (row_number, link.name, link.folder, words))

    def file(self, key: int | str) -> IndexedFile:
        """By its number or its path."""
        find = (
            f"SELECT id, path, tags FROM files WHERE {'id' if isinstance(key, int) else 'path'} = ?"
        )
        if (row := self._db.execute(find, (key,)).fetchone()) is None:
            raise Corrupt("it names a note that it does not have")
        return IndexedFile(row[0], row[1], [] if row[2] == "[]" else json.loads(row[2]))

    def text(self, path: str) -> str:
        """Nothing for a binary file."""
        compressed = self.compressed(self.file(path).number)
        return expand(compressed)[0] if compressed else ""

    def tagged(self) -> list[int]:
        return [number for (number,) in self._db.execute("SELECT id FROM files WHERE tags != '[]'")]

    def superseded(self) -> set[int]:
        return {n for (n,) in self._db.execute("SELECT id FROM files WHERE is_superseded")}

    def named(self, name: str) -> dict[int, bool]:
        """The notes whose paths end in the words of `name`. True where those are whole names."""
        words, start = fold(name).split(), fold(os.path.splitext(name)[0]).split()
        ask = "SELECT id, path FROM files WHERE id IN (SELECT rowid FROM exact(?))"
        return {
            number: any(
                fold(path.split("/", n)[n]).split() == words for n in range(path.count("/") + 1)
            )
            for number, path in self._db.execute(ask, (f'path : "{" ".join(start)}"',))
            if fold(path).split()[-len(words) :] == words
        }

    def languages(self) -> dict[str, int]:
        """How many notes are in each."""
        count = "SELECT language, count(*) FROM files WHERE language NOT NULL GROUP BY language"
        self._languages = self._languages or dict(self._db.execute(count))
        return self._languages

    def matching(self, phrase: Phrase) -> set[int]:
        rows = self._db.execute(f"SELECT rowid FROM {phrase.table}(?)", (phrase.expression,))
        return {number for (number,) in rows}

    def frequencies(self, phrase: Phrase, but: Collection[int] = ()) -> dict[int, float]:
        """BM25's term frequency in each note that has `phrase`, leaving out those in `but`.

        It is 1 for one mention in a note of the usual length, and never more than 2.2. As in BM25+,
        it has a lower bound, so that a word still counts in a very long note.
        """
        table, every = phrase.table, self.matching(phrase) if but else None
        ask, given = f"SELECT rowid, bm25({table}, {_WEIGHTS}) FROM {table}(?)", [phrase.expression]
        if every is not None:
            if not (others := every.difference(but)):
                return {}
            ask += " WHERE +rowid IN (SELECT value FROM json_each(?))"
            given.append(json.dumps(list(others)))
        if not (rows := self._db.execute(ask, given).fetchall()):
            return {}
        # FTS5 has multiplied by a rarity of its own, which ignores a word that most notes have.
        notes = self.languages()
        total = sum(notes.values()) - (notes.get(ENGLISH, 0) if table == "native" else 0)
        if (found := len(every or rows)) > total:
            raise Corrupt("it has the words of more notes than it has")
        rarity = math.log((total - found + 0.5) / (found + 0.5))
        scale = -1 / (rarity if rarity > 0 else _LEAST_RARITY)
        return {n: max(f := score * scale, _LEAST_FREQUENCY + f / 4) for n, score in rows}

    def count(self, phrase: Phrase) -> int:
        ask = f"SELECT count(*) FROM {phrase.table}(?)"
        return int(self._db.execute(ask, (phrase.expression,)).fetchone()[0])

    def mean_frequencies(self, phrases: Sequence[Phrase]) -> dict[int, float]:
        """The mean of `frequencies` for English stems that are each in over half of the notes."""
        ask = f"SELECT rowid, bm25(stemmed, {_WEIGHTS}) * ? FROM stemmed(?)"
        either = " OR ".join(f"({phrase.expression})" for phrase in phrases)
        return dict(self._db.execute(ask, (-1 / _LEAST_RARITY / len(phrases), either)))

    def linked(self, words: Sequence[str]) -> Counter[int]:
        """For each note, how many others link to it with these English stems."""
        sources: dict[tuple[str, str], set[int]] = {}
        ask = f"SELECT rowid >> {_LINK_BITS}, name, folder FROM links(?)"
        for source, name, folder in self._db.execute(ask, (Phrase("stemmed", words).expression,)):
            sources.setdefault((name, folder), set()).add(source)
        counts: Counter[int] = Counter()
        find = "SELECT id, path FROM files WHERE name = :name OR title = :name"
        for (name, folder), linking in sources.items():
            for number, path in self._db.execute(find, {"name": name}):
                if not folder or f"/{folder}/" in f"/{path.lower()}":
                    counts[number] += len(linking) - (number in linking)
        return +counts

    def vocabulary(self, first: str, last: str) -> dict[str, int]:
        """The words from `first` to `last`, each with the number of notes that have it."""
        # FTS5 cuts a huge word at any byte, so only short ones are decoded.
        ask = "SELECT term, doc FROM vocabulary WHERE term BETWEEN ? AND ? AND length(term) < 100"
        return dict(self._db.execute(ask, (first, last)))
