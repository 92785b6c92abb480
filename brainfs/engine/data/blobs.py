"""File contents on the local disk, shared by the cache and the journal.

A blob is an immutable prefix of a file, so appending to one needs no copy. Files get random
names, never a document's, and are removed once nothing in memory refers to them. The journal is
written before memory changes, so whatever it names is still referred to.

What is read from a local brain is held in memory, and gets its file only when something builds on
it or the journal names it.
"""

import contextlib
import errno
import itertools
import os
import secrets
import shutil
import weakref
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from brainfs.stores.base import MIB, Payload
from brainfs.system import clock, files

_MOST_IN_MEMORY = 20 * MIB
_SNIFFED = 8192


class _BlobFile:
    __slots__ = ("__weakref__", "held", "name", "pool", "unchecked")

    def __init__(self, pool: "BlobPool", name: str) -> None:
        self.pool = pool
        self.name = name
        # The content, for as long as it is not on the disk.
        self.held: bytes | None = None
        # This many bytes at its start come from an earlier run, and may not have reached the disk.
        self.unchecked = 0

    @property
    def path(self) -> str:
        self.spill()
        return f"{self.pool.folder}/{self.name}"

    def spill(self) -> None:
        if (held := self.held) is not None:
            _write_file(f"{self.pool.folder}/{self.name}", held)
            self.held = None
            self.pool.in_memory -= len(held)

    def __del__(self) -> None:
        if self.held is None:  # Only noted here: at exit everything is released, unsent data too.
            self.pool.garbage.append(self.name)
        else:
            self.pool.in_memory -= len(self.held)


class Blob:
    """Bytes that never change, with their checksum. They stay while this is referred to."""

    __slots__ = ("crc", "file", "size")

    def __init__(self, file: _BlobFile | None, size: int, crc: int) -> None:
        self.file = file
        self.size = size
        self.crc = crc

    @property
    def key(self) -> tuple[str, int, int]:
        return self.file.name if self.file else "", self.size, self.crc

    @property
    def is_on_disk(self) -> bool:
        return self.file is not None and self.file.held is None

    @property
    def is_unchecked(self) -> bool:
        """Whether some of it comes from an earlier run, and has not been found `intact` since."""
        return self.file is not None and self.file.unchecked > 0

    @property
    def is_spoilt(self) -> bool:
        """Like not `intact`, but it reads only what `is_unchecked`."""
        return self.is_unchecked and not self.intact()

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Blob) and self.key == other.key)

    def __hash__(self) -> int:
        return hash(self.key)

    def read(self, offset: int, length: int) -> bytes:
        length = min(length, self.size - offset)
        if self.file is None or length <= 0:
            return b""
        if (held := self.file.held) is not None:
            return held[offset : offset + length]
        try:
            descriptor = os.open(self.file.path, os.O_RDONLY)
        except FileNotFoundError:
            raise OSError(errno.EIO, "a file in the state folder is missing") from None
        try:
            data = os.pread(descriptor, length, offset)
        finally:
            os.close(descriptor)
        if len(data) < length:
            raise OSError(errno.EIO, "a file in the state folder is cut short")
        return data

    def whole(self) -> bytes:
        return self.read(0, self.size)

    def intact(self) -> bool:
        """Whether the disk still has these bytes, which a power cut can change."""
        try:
            is_intact = checksum(self, 0, 0) == self.crc
        except OSError:
            return False
        if is_intact and self.file and self.size >= self.file.unchecked:
            self.file.unchecked = 0
        return is_intact

    def same_bytes(self, other: "Blob") -> bool:
        return self.size == other.size and self.crc == other.crc and self.starts_with(other)

    def starts_with(self, other: "Blob") -> bool:
        if self.size < other.size:
            return False
        return self.file is other.file or agree(self, other, other.size)

    def is_binary(self) -> bool:
        return b"\0" in self.read(0, _SNIFFED)

    def ends_line(self) -> bool:
        """Whether what is appended to it starts a line."""
        return self.read(max(self.size - 1, 0), 1) in (b"", b"\n")

    def head(self, size: int) -> "Blob":
        """The first `size` bytes, without a copy."""
        if size >= self.size or not size:
            return self if size else EMPTY
        return _made_of(Blob(self.file, size, checksum(Blob(self.file, size, 0), 0, 0)), self)

    def count(self, needle: bytes, start: int = 0) -> int:
        """How often `needle` occurs from `start` on."""
        step = max(MIB, len(needle))
        return sum(
            self.read(offset, step + len(needle) - 1).count(needle)
            for offset in range(start, self.size, step)
        )


EMPTY = Blob(None, 0, 0)


def _made_of(blob: Blob, *sources: Payload) -> Blob:
    """A new checksum must not vouch for bytes that have failed their own."""
    if blob.file and any(getattr(source, "is_spoilt", False) for source in sources):
        blob.file.unchecked = max(blob.file.unchecked, blob.size)
        return Blob(blob.file, blob.size, blob.crc ^ 1)
    return blob


def _pieces(source: Payload, start: int = 0) -> Iterator[tuple[int, bytes]]:
    for offset in range(start, source.size, MIB):
        yield offset, source.read(offset, MIB)


def agree(one: Payload, two: Payload, size: int) -> bool:
    """Whether their first `size` bytes are the same."""
    lengths = ((offset, min(MIB, size - offset)) for offset in range(0, size, MIB))
    return all(one.read(*span) == two.read(*span) for span in lengths)


def _write_file(path: str, data: bytes) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)
    try:
        files.write_all(descriptor, 0, data)
    except OSError:
        os.unlink(path)
        raise
    finally:
        os.close(descriptor)


def checksum(source: Payload, start: int, crc: int) -> int:
    for _, piece in _pieces(source, start):
        crc = zlib.crc32(piece, crc)
    return crc


class BlobPool:
    """Makes blobs in one folder, and removes the files that no blob uses any more."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(mode=0o700, exist_ok=True)
        self.folder = str(folder)
        self.garbage: list[str] = []
        self.in_memory = 0
        self.run_id = secrets.token_hex(6)
        self._serial = itertools.count()
        self._loaded: weakref.WeakValueDictionary[str, _BlobFile] = weakref.WeakValueDictionary()

    def new_file(self) -> _BlobFile:
        return _BlobFile(self, f"{self.run_id}{next(self._serial):x}")

    def store(self, data: bytes) -> Blob:
        if not data:
            return EMPTY
        file = self.new_file()
        _write_file(file.path, data)
        return Blob(file, len(data), zlib.crc32(data))

    def hold(self, data: bytes) -> Blob:
        """Like `store`, but in memory while there is room."""
        if not data or self.in_memory + len(data) > _MOST_IN_MEMORY:
            return self.store(data)
        file = self.new_file()
        file.held = data
        self.in_memory += len(data)
        return Blob(file, len(data), zlib.crc32(data))

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.folder).free

    def extend(self, blob: Blob, data: bytes) -> Blob:
        draft = Draft(self, blob)
        draft.append(data)
        return draft.freeze()

    def concat(self, head: Blob, tail: Blob, skip: int = 0) -> Blob:
        """`head`, then `tail` without its first `skip` bytes."""
        if not head.size and not skip:
            return tail
        if tail.size <= skip:
            return head
        draft = Draft(self, head)
        for _, piece in _pieces(tail, skip):
            draft.append(piece)
        return _made_of(draft.freeze(), tail)

    def join(self, head: Blob, tail: Payload, skip: int) -> Blob:
        """Like `concat`, but into a file of its own, so that it may run in a thread."""
        draft = Draft(self)
        for _, piece in itertools.chain(_pieces(head), _pieces(tail, skip)):
            draft.append(piece)
        return _made_of(draft.freeze(), head, tail)

    @staticmethod
    def encode(value: object) -> object:
        if isinstance(value, Blob):
            if value.file:
                value.file.spill()
            return value.key
        raise NotImplementedError

    def decode(self, kind: type, value: Any) -> object:
        name, size, crc = value
        if not (isinstance(name, str) and isinstance(size, int) and (name.isalnum() or not size)):
            raise ValueError("not a blob")
        if not name:
            return EMPTY
        file = self._loaded.get(name)
        if file is None:
            file = self._loaded[name] = _BlobFile(self, name)
        file.unchecked = max(file.unchecked, size)
        return Blob(file, size, crc)

    def find_leftovers(self) -> None:
        """Once all state is loaded: note the files of earlier runs that none of it names."""
        self.garbage[:] = [
            name
            for name in os.listdir(self.folder)
            if name not in self._loaded and not name.startswith(self.run_id)
        ]
        self._loaded.clear()

    def collect(self, limit: int | None = None) -> None:
        for _ in range(min(len(self.garbage), limit or len(self.garbage))):
            with contextlib.suppress(FileNotFoundError):
                os.unlink(f"{self.folder}/{self.garbage.pop()}")


class Draft:
    """Content that is being written. It copies the blob it started from only if it must."""

    def __init__(self, pool: BlobPool, start: Blob = EMPTY) -> None:
        self.size = start.size
        self.mtime_ns = self.ctime_ns = clock.now_ns()
        self._pool = pool
        self._file = start.file
        # Bytes below this belong to blobs as well.
        self._shared = start.size
        # The checksum of the first `_summed` bytes.
        self._crc = start.crc
        self._summed = start.size

    def read(self, offset: int, length: int) -> bytes:
        return Blob(self._file, self.size, 0).read(offset, length)

    def append(self, data: bytes) -> None:
        self.write(self.size, data)

    def write(self, offset: int, data: bytes) -> None:
        if not data:
            return
        with self._opened(offset, self.size) as descriptor:
            files.write_all(descriptor, offset, data)
        self.size = max(self.size, offset + len(data))
        if offset < self._summed:
            self._crc = self._summed = 0
        if offset == self._summed:
            self._crc = zlib.crc32(data, self._crc)
            self._summed += len(data)

    def truncate(self, size: int) -> None:
        if not size:
            self._file, self._shared = None, 0
            self.mtime_ns = self.ctime_ns = clock.now_ns()
        else:
            self._resize(size)
        self.size = size
        if size < self._summed:
            self._crc = self._summed = 0

    def _resize(self, size: int) -> None:
        with self._opened(size, min(size, self.size)) as descriptor:
            os.ftruncate(descriptor, size)

    def freeze(self) -> Blob:
        self._crc = checksum(self, self._summed, self._crc)
        self._shared = self._summed = self.size
        return Blob(self._file, self.size, self._crc) if self.size else EMPTY

    @contextlib.contextmanager
    def _opened(self, lowest: int, keep: int) -> Iterator[int]:
        """A descriptor that may change bytes from `lowest` on, with `keep` bytes carried over."""
        file = self._file
        if file is None or lowest < self._shared or not self._is_at_end(file):
            file = self._pool.new_file()
        descriptor = os.open(file.path, os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            if file is not self._file:
                for offset, piece in _pieces(Blob(self._file, keep, 0)):
                    files.write_all(descriptor, offset, piece)
                file.unchecked = min(self._file.unchecked, keep) if self._file else 0
                self._file, self._shared, self.size = file, 0, keep
            try:
                yield descriptor
            except OSError:
                os.ftruncate(descriptor, self.size)
                raise
        finally:
            os.close(descriptor)
        self.mtime_ns = self.ctime_ns = clock.now_ns()

    def _is_at_end(self, file: _BlobFile) -> bool:
        """Whether nobody else has extended the file past the shared bytes."""
        return self.size > self._shared or os.stat(file.path).st_size == self.size
