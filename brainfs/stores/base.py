"""The Store interface. `tests/stores/test_contract.py` holds every writable store to it."""

import enum
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

import msgspec
import trio

from brainfs.stores.errors import Invalid, NotFound, ReadOnly
from brainfs.stores.paths import check_path, is_off_limits
from brainfs.stores.scratch import Scratch

MIB = 1024 * 1024
MAX_FILE_SIZE = 256 * MIB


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


@dataclass(frozen=True)
class Traits:
    """What a store can do."""

    writable: bool = True
    atomic_batches: bool = False
    # How much one commit should hold. A single larger write is still taken.
    batch_ops: int = 1024
    batch_bytes: int = 8 * MIB
    # How many files one `read_many` takes. Zero turns prefetching off.
    read_batch: int = 0
    # Content is computed at each read, folders exist by themselves and listings may leave names
    # out. Such a store is asked name by name, and its content is never cached.
    live: bool = False


class Payload(Protocol):
    """Content to send. It can be read in pieces, any number of times."""

    @property
    def size(self) -> int: ...

    def read(self, offset: int, length: int) -> bytes: ...


@dataclass(frozen=True)
class Bytes:
    """A payload held in memory."""

    data: bytes

    @property
    def size(self) -> int:
        return len(self.data)

    def read(self, offset: int, length: int) -> bytes:
        return self.data[offset : offset + length]


class Unchecked(enum.Enum):
    ANY = enum.auto()


ANY = Unchecked.ANY
# What the caller last saw at a path: a file, no file (None), or ANY if it did not look. A store
# that can tell that this no longer holds raises `Conflict`, or keeps both versions by itself.
Expected: TypeAlias = Entry | Unchecked | None


@dataclass(frozen=True)
class Write:
    """Replace or create a file. Readers never see a part of it.

    With `aside`, a path from `Store.scratch`, whatever is replaced moves there in the same step.
    If there was no file, an empty one is left there. Deletes and renames take an `aside` too.
    """

    path: str
    data: Payload
    expect: Expected = ANY
    aside: str = ""


@dataclass(frozen=True)
class Append:
    """Add to the end of whatever is there, creating the file if need be."""

    path: str
    data: Payload


@dataclass(frozen=True)
class Delete:
    """Remove a file. A missing one may raise `NotFound`."""

    path: str
    expect: Expected = ANY
    aside: str = ""


@dataclass(frozen=True)
class Rename:
    """Move the file `source` to `path`. `expect` is about `path`, which is replaced."""

    path: str
    source: str
    expect: Expected = ANY
    aside: str = ""


Op: TypeAlias = Write | Append | Delete | Rename


def named_paths(ops: Sequence[Op]) -> list[str]:
    """Every path that `ops` change."""
    return [op.path for op in ops] + [op.source for op in ops if isinstance(op, Rename)]


def removed_paths(ops: Sequence[Op]) -> list[str]:
    """The paths that `ops` leave without a file."""
    deleted = [op.path for op in ops if isinstance(op, Delete)]
    return deleted + [op.source for op in ops if isinstance(op, Rename)]


def checked(ops: Sequence[Op]) -> list[Op]:
    """Validate a commit. A rename onto itself, which some servers take as a delete, is dropped."""
    ops = [op for op in ops if not (isinstance(op, Rename) and op.source == op.path)]
    paths = named_paths(ops)
    for path in paths:
        check_path(path)
        if is_off_limits(path):
            raise Invalid(f"{path!r} has a name that brain servers keep for themselves")
    if len(set(paths)) < len(paths):
        raise Invalid("a commit may name each path only once")
    return list(ops)


@dataclass(frozen=True)
class Event:
    """Something changed at `path`. After "ready", anything may have changed unannounced."""

    kind: Literal["ready", "created", "updated", "deleted", "renamed"]
    path: str = ""
    old_path: str | None = None
    reason: str | None = None


@dataclass(frozen=True)
class Usage:
    files: int
    bytes: int


Sink: TypeAlias = Callable[[bytes], object]


class Store(ABC):
    """One brain. Every call ends in bounded time, or makes steady progress, except `watch`.

    Only files are stored: a folder exists because a file is below it.
    """

    traits: Traits
    # Where the brain is, for people. It holds no secret.
    location: str

    @abstractmethod
    async def check(self) -> None:
        """Cheaply prove that the store answers, takes the credentials and has the brain."""

    async def create(self) -> None:
        """Make the brain unless it exists."""
        raise ReadOnly(f"{self.location} cannot be created")

    @abstractmethod
    async def stat(self, path: str) -> Entry:
        """Describe a file or raise `NotFound`. For a folder, either can happen."""

    @abstractmethod
    async def children(self, folder: str, prefix: str = "") -> list[Entry]:
        """Every file and folder directly in `folder` whose name starts with `prefix`.

        It may name folders that have no file left. What is not a folder lists as empty.
        """

    @abstractmethod
    async def walk(self, folder: str) -> list[Entry]:
        """Every file below `folder`, at any depth, and no folders."""

    @abstractmethod
    async def read(self, path: str, sink: Sink) -> None:
        """Pass a file's content to `sink` in pieces. After an error, drop what it got."""

    async def read_many(self, entries: Sequence[Entry]) -> dict[str, bytes]:
        """Fetch small listed files ahead of need, leaving out those that are gone.

        Raises `Busy` rather than wait for a server that asks for a pause.
        """
        found = {}
        for entry in entries:
            try:
                found[entry.path] = await self.read_bytes(entry.path)
            except NotFound:
                continue
        return found

    async def read_bytes(self, path: str) -> bytes:
        pieces: list[bytes] = []
        await self.read(path, pieces.append)
        return b"".join(pieces)

    async def commit(self, ops: Sequence[Op], *, reason: str, author: str) -> dict[str, Entry]:
        """Apply net effects: no path occurs twice, nor below another, and their order is free.

        Deletes are applied last. Without `atomic_batches`, any part may have landed after an
        error. Returns the tagged entries, where known, of files that now hold exactly what was
        written. An empty commit returns once earlier commits have finished, where the store
        can tell.
        """
        raise ReadOnly(f"{self.location} is read-only")

    async def upload(self, path: str, data: Payload) -> Payload:
        """Move a large file's bytes to the store, out of sight, while other commits go on.

        A `Write` of the result is quick, to whichever path. After a failure, a call with the same
        arguments may go on where the last one stopped.
        """
        return data

    async def discard_upload(self, path: str) -> None:  # noqa: B027
        """Remove what an `upload` for `path` has left, if no commit has used it."""

    async def scratch(self) -> Scratch | None:
        """Where to set files aside. None if `commit` holds to `expect` by itself."""
        return None

    async def watch(self, emit: Callable[[Event], None]) -> None:
        """Emit "ready", then changes, until the feed breaks with a `StoreError`.

        A store without a feed waits for ever. Events can be lost, and echo one's own commits.
        """
        await trio.sleep_forever()

    async def usage(self) -> Usage | None:
        """The brain's size, if the store knows it without a listing."""
        return None

    def now_ns(self) -> int:
        """The time on the clock that sets this store's mtimes."""
        return time.time_ns()

    async def aclose(self) -> None:  # noqa: B027
        """Release connections."""


class Catalog(ABC):
    """The brains in one place."""

    @abstractmethod
    async def brains(self) -> list[str]:
        """Their ids, sorted."""

    @abstractmethod
    def open(self, brain: str) -> Store:
        """A store for `brain`, which need not exist yet. It makes no request."""

    async def aclose(self) -> None:  # noqa: B027
        """Release connections."""
