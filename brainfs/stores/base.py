"""What a store holds: entries, which describe files, and payloads, which are contents."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter
from typing import Protocol, TypeVar

import msgspec

T = TypeVar("T")

MIB = 1024 * 1024
MAX_FILE_SIZE = 256 * MIB
# For how many seconds a store remembers the key of a commit.
KEY_LIFETIME = 30 * 24 * 3600


class Entry(msgspec.Struct, frozen=True, gc=False, array_like=True):
    """A file or a folder. Two equal entries of a file are the same version of it.

    `tag` is opaque and set only by a store that can name versions exactly: then equal tags mean
    equal bytes. Without one, two quick writes of the same size can look alike.
    """

    path: str
    size: int = 0
    mtime_ns: int = 0
    is_dir: bool = False
    tag: str = ""
    mode: int | None = None


def in_groups(
    items: Iterable[T],
    most_items: float,
    most_bytes: int,
    size_of: Callable[[T], int] = attrgetter("size"),
) -> Iterator[list[T]]:
    """An item that is larger than `most_bytes` makes a group of its own."""
    group: list[T] = []
    size = 0
    for item in items:
        if group and (len(group) == most_items or size + size_of(item) > most_bytes):
            yield group
            group, size = [], 0
        group.append(item)
        size += size_of(item)
    if group:
        yield group


class Payload(Protocol):
    """Content to send. It can be read in pieces, any number of times."""

    @property
    def size(self) -> int: ...

    def read(self, offset: int, length: int) -> bytes: ...


def pieces(data: Payload, start: int = 0, end: int | None = None) -> Iterator[bytes]:
    end = data.size if end is None else end
    for offset in range(start, end, MIB):
        yield data.read(offset, min(MIB, end - offset))


def sha256_of(parts: Iterable[bytes]) -> "hashlib._Hash":
    state = hashlib.sha256()
    for part in parts:
        state.update(part)
    return state


def ends_with(data: Payload, end: Payload) -> bool:
    start = data.size - end.size
    return start >= 0 and all(map(bytes.__eq__, pieces(data, start), pieces(end)))


class Bytes(msgspec.Struct, frozen=True):
    """A payload held in memory."""

    data: bytes

    @property
    def size(self) -> int:
        return len(self.data)

    def read(self, offset: int, length: int) -> bytes:
        return self.data[offset : offset + length]


class FilePart(msgspec.Struct, frozen=True):
    """A payload that is a stretch of an open file."""

    descriptor: int
    start: int
    size: int

    def read(self, offset: int, length: int) -> bytes:
        return os.pread(self.descriptor, min(length, self.size - offset), self.start + offset)
