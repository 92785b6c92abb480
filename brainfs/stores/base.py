"""What a store holds: entries, which describe files, and payloads, which are contents."""

from collections.abc import Iterable, Iterator
from typing import Protocol

import msgspec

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


def in_groups(entries: Iterable[Entry], most_files: int, most_bytes: int) -> Iterator[list[Entry]]:
    """A file that is larger than `most_bytes` makes a group of its own."""
    group: list[Entry] = []
    size = 0
    for entry in entries:
        if group and (len(group) == most_files or size + entry.size > most_bytes):
            yield group
            group, size = [], 0
        group.append(entry)
        size += entry.size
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


class Bytes(msgspec.Struct, frozen=True):
    """A payload held in memory."""

    data: bytes

    @property
    def size(self) -> int:
        return len(self.data)

    def read(self, offset: int, length: int) -> bytes:
        return self.data[offset : offset + length]
