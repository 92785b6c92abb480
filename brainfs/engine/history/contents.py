"""Files' bytes in history: compressed, stored once, and extended in place when a file grows.

A stream is a row of chunks. A content is a prefix of a stream, so all the versions of a log share
one. Every call blocks.
"""

import contextlib
import hashlib
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from cachetools import LRUCache

from brainfs.engine.history.records import DROPPED, NO_FILE, ContentRef, HistoryError
from brainfs.stores.base import MIB, Bytes, Payload, pieces, sha256_of

# Part of the format. An append compresses a stream's last chunk again, so chunks are small.
CHUNK = 32 * 1024
_DIGEST = 16


class Stored(NamedTuple):
    """A content that has just been kept."""

    content: ContentRef
    # It is the content that it was compared with, and more.
    grew: bool = False


def digest_of(parts: Iterable[bytes]) -> bytes:
    return sha256_of(parts).digest()[:_DIGEST]


class Contents:
    """Keeps bytes so that equal contents get equal references. The caller holds the transaction."""

    def __init__(self, db: sqlite3.Connection, largest: int) -> None:
        self._db = db
        self.largest = largest
        # The state of the hash at the end of contents that have lately grown.
        self._states: LRUCache[ContentRef, hashlib._Hash] = LRUCache(64)

    def put(self, data: Payload, previous: ContentRef = NO_FILE) -> Stored:
        """Keep `data`, which may be `previous` with more at its end."""
        if data.size > self.largest:
            return Stored(ContentRef(DROPPED, data.size))
        if 0 < previous.size < data.size and self.begins(data, previous):
            return Stored(self.extend(previous, data, previous.size), grew=True)
        if data.size <= MIB:
            data = Bytes(data.read(0, data.size))
        state = sha256_of(pieces(data))
        return Stored(self._find(state) or self._name(state, self._write(NO_FILE, pieces(data))))

    def begins(self, data: Payload, head: ContentRef) -> bool:
        """Whether `data` begins with `head`."""
        if not head.is_kept or data.size < head.size:
            return False
        state = sha256_of(pieces(data, 0, head.size))
        if begins := self._find(state) == head:
            self._states[head] = state
        return begins

    def extend(self, head: ContentRef, data: Payload, start: int = 0) -> ContentRef:
        """Keep `head` followed by `data` from `start` on."""
        size = head.size + data.size - start
        if head.is_missing or size > self.largest:
            return ContentRef(head.stream if head.is_missing else DROPPED, size)
        state = (self._states.get(head) or sha256_of(self._pieces(head))).copy()
        for piece in pieces(data, start):
            state.update(piece)
        if not (content := self._find(state)):
            # The stream may go on past `head` already, with these very bytes or with others.
            ahead = min(self._length(head.stream), size) - head.size if head.exists else 0
            reached = ContentRef(head.stream, head.size + ahead)
            if digest_of(self._pieces(reached, head.size)) != digest_of(
                pieces(data, start, start + ahead)
            ):
                reached, ahead = self._write(NO_FILE, self._pieces(head)), 0
            if reached.size < size or not reached.exists:
                reached = self._write(reached, pieces(data, start + ahead))
            content = self._name(state, reached)
        self._states[content] = state
        return content

    def find(self, digest: bytes) -> ContentRef | None:
        query = "SELECT stream, size FROM digests WHERE digest = ?"
        row = self._db.execute(query, (digest,)).fetchone()
        return ContentRef(*row) if row else None

    def read(self, content: ContentRef, offset: int, length: int) -> bytes:
        end = min(offset + length, content.size)
        first = offset // CHUNK
        chunks = (self._chunk(content.stream, n) for n in range(first, -(-end // CHUNK)))
        data = b"".join(chunks)[offset - first * CHUNK : end - first * CHUNK]
        if len(data) < end - offset:
            raise HistoryError("this version is damaged, or no longer in the history")
        return data

    def cut(self, stream: int, size: int) -> None:
        """Let go of all but the first `size` bytes of a stream."""
        self._states.clear()
        whole, rest = divmod(size, CHUNK)
        try:
            kept = self._chunk(stream, whole)[:rest] if rest else b""
        except HistoryError:
            kept = b""
        self._db.execute("DELETE FROM chunks WHERE stream = ? AND number >= ?", (stream, whole))
        if kept:
            self._put_chunk(stream, whole, kept)
        self._db.execute("UPDATE streams SET size = ? WHERE id = ?", (size, stream))

    def rewrite(self, stream: int, old: bytes, new: bytes) -> dict[ContentRef, ContentRef]:
        """Give a stream other bytes, of the same length.

        Returns the contents that this has changed, each with its reference from now on. That is
        another one if those bytes were kept already.
        """
        self._states.clear()
        for number, offset in enumerate(range(0, len(new), CHUNK)):
            if (chunk := new[offset : offset + CHUNK]) != old[offset : offset + CHUNK]:
                self._put_chunk(stream, number, chunk)
        query = "SELECT size, digest FROM digests WHERE stream = ? ORDER BY size"
        changed, state, start = {}, hashlib.sha256(), 0
        for size, digest in self._db.execute(query, (stream,)).fetchall():
            state.update(new[start:size])
            content, start = ContentRef(stream, size), size
            if state.digest()[:_DIGEST] != digest:
                self._db.execute("DELETE FROM digests WHERE digest = ?", (digest,))
                changed[content] = self._find(state) or self._name(state, content)
        return changed

    @contextlib.contextmanager
    def distrusting_failures(self) -> Iterator[None]:
        """When a transaction is rolled back, its streams' numbers will be given out again."""
        try:
            yield
        except BaseException:
            self._states.clear()
            raise

    def _pieces(self, content: ContentRef, start: int = 0) -> Iterator[bytes]:
        return (self.read(content, offset, MIB) for offset in range(start, content.size, MIB))

    def _find(self, state: "hashlib._Hash") -> ContentRef | None:
        return self.find(state.digest()[:_DIGEST])

    def _length(self, stream: int) -> int:
        row = self._db.execute("SELECT size FROM streams WHERE id = ?", (stream,)).fetchone()
        return int(row[0]) if row else 0

    def _name(self, state: "hashlib._Hash", content: ContentRef) -> ContentRef:
        row = (state.digest()[:_DIGEST], *content)
        self._db.execute("INSERT INTO digests VALUES (?, ?, ?)", row)
        return content

    def _write(self, head: ContentRef, parts: Iterable[bytes]) -> ContentRef:
        """Add to the stream that ends with `head`, or begin one."""
        stream, size = head
        if not head.exists:
            stream = self._db.execute("INSERT INTO streams (size) VALUES (0)").lastrowid or 0
        number = size // CHUNK
        rest = self.read(head, number * CHUNK, CHUNK) if size % CHUNK else b""
        for part in parts:
            size += len(part)
            rest += part
            for offset in range(0, len(rest) - CHUNK + 1, CHUNK):
                self._put_chunk(stream, number, rest[offset : offset + CHUNK])
                number += 1
            rest = rest[len(rest) - len(rest) % CHUNK :]
        if rest:
            self._put_chunk(stream, number, rest)
        self._db.execute("UPDATE streams SET size = ? WHERE id = ?", (size, stream))
        return ContentRef(stream, size)

    def _put_chunk(self, stream: int, number: int, data: bytes) -> None:
        row = (stream, number, zlib.compress(data, 3))
        self._db.execute("REPLACE INTO chunks VALUES (?, ?, ?)", row)

    def _chunk(self, stream: int, number: int) -> bytes:
        query = "SELECT data FROM chunks WHERE stream = ? AND number = ?"
        row = self._db.execute(query, (stream, number)).fetchone()
        try:
            return zlib.decompress(row[0])
        except (zlib.error, TypeError):
            raise HistoryError("this version is damaged, or no longer in the history") from None
