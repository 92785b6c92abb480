"""What the FUSE layer sees of a filesystem. Failures are `OSError` or `StoreError`."""

import contextlib
import errno
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from brainfs.stores.base import MIB, Usage
from brainfs.vfs.nodes import Node, Nodes


def fail(code: int) -> OSError:
    return OSError(code, os.strerror(code))


@dataclass(frozen=True)
class Settings:
    cache_ttl: float = 1.0
    cache_size: int = 512 * MIB
    # Names that stay on this machine: editors' swap and lock files.
    local_only: tuple[str, ...] = (".*.sw?", ".#*")
    read_only: bool = False
    prefetch: bool = True
    uid: int = field(default_factory=os.getuid)
    gid: int = field(default_factory=os.getgid)
    umask: int | None = None

    def default_mode(self, is_dir: bool) -> int:
        return (0o777 if is_dir else 0o666) & ~(0o022 if self.umask is None else self.umask)


class Stat(NamedTuple):
    node: Node
    mode: int
    size: int
    mtime_ns: int
    atime_ns: int
    uid: int
    gid: int
    # The trio time until which the kernel may reuse this.
    valid_until: float


class Owner(NamedTuple):
    uid: int
    gid: int


@dataclass
class Update:
    """The attributes that one `setattr` sets."""

    size: int | None = None
    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    mtime_ns: int | None = None
    atime_ns: int | None = None


@dataclass(eq=False)
class Handle:
    node: Node
    writes: bool = False
    appends: bool = False
    # The kernel's cached pages of the file are still right.
    keep_cache: bool = False
    # The kernel must not cache what passes through this handle.
    direct: bool = False
    changed: bool = False


NoticeKind = Literal["created", "modified", "deleted"]


class Observer:
    """Hears of changes that did not come through the kernel."""

    def outdated(self, node: Node) -> None:
        """What the kernel holds of `node` can no longer be trusted."""

    def announce(self, kind: NoticeKind, path: str, is_dir: bool) -> None:
        """Watchers should hear of this. For a deletion, the nodes are still in place."""


class Observers(Observer):
    """Passes what it hears on to those that have joined, such as a kernel mount while it lasts."""

    def __init__(self) -> None:
        self._joined: list[Observer] = []

    @contextlib.contextmanager
    def joined_by(self, observer: Observer) -> Iterator[None]:
        self._joined.append(observer)
        try:
            yield
        finally:
            self._joined.remove(observer)

    def outdated(self, node: Node) -> None:
        for observer in self._joined:
            observer.outdated(node)

    def announce(self, kind: NoticeKind, path: str, is_dir: bool) -> None:
        for observer in self._joined:
            observer.announce(kind, path, is_dir)


@dataclass(frozen=True)
class Queued:
    path: str
    action: str
    age: float
    refusal: str | None


@dataclass(frozen=True)
class Report:
    connected: bool
    problem: str | None = None
    last_error: str | None = None
    events: bool = False
    queue: list[Queued] = field(default_factory=list)
    conflicts: list[str] = field(default_factory=list)


class Filesystem(ABC):
    """The reading half is required. The writing half refuses unless it is overridden."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.nodes = Nodes()
        self.observers = Observers()

    @abstractmethod
    async def lookup(self, parent: Node, name: str) -> Stat: ...

    @abstractmethod
    async def getattr(self, node: Node) -> Stat:
        """Fails with ESTALE once the node's name means something else, or nothing."""

    @abstractmethod
    async def listdir(self, node: Node) -> list[str]: ...

    @abstractmethod
    def peek(self, path: str) -> Stat | None:
        """What is known of `path`, without asking the store."""

    @abstractmethod
    async def open(self, node: Node, flags: int) -> Handle: ...

    @abstractmethod
    async def read(self, handle: Handle, offset: int, length: int) -> bytes: ...

    @abstractmethod
    def release(self, handle: Handle) -> None: ...

    @abstractmethod
    def report(self) -> Report: ...

    async def usage(self) -> Usage:
        return Usage(0, 0)

    def free_bytes(self) -> int:
        return 0

    def flush(self, handle: Handle) -> None:  # noqa: B027
        """Put what was written into the journal."""

    async def fsync(self, node: Node) -> None:  # noqa: B027
        """Return once the store has a file's changes, or all closed changes for a folder."""

    async def readlink(self, node: Node) -> bytes:
        raise fail(errno.EINVAL)

    async def write(self, handle: Handle, offset: int, data: bytes) -> None:
        raise fail(errno.EROFS)

    async def setattr(self, node: Node, update: Update, handle: Handle | None) -> Stat:
        raise fail(errno.EROFS)

    async def create(
        self, parent: Node, name: str, mode: int, flags: int, owner: Owner
    ) -> tuple[Handle, Stat]:
        raise fail(errno.EROFS)

    async def mkdir(self, parent: Node, name: str, mode: int, owner: Owner) -> Stat:
        raise fail(errno.EROFS)

    async def symlink(self, parent: Node, name: str, target: bytes, owner: Owner) -> Stat:
        raise fail(errno.EROFS)

    async def unlink(self, parent: Node, name: str) -> None:
        raise fail(errno.EROFS)

    async def rmdir(self, parent: Node, name: str) -> None:
        raise fail(errno.EROFS)

    async def rename(
        self, parent: Node, name: str, new_parent: Node, new_name: str, *, replace: bool
    ) -> None:
        raise fail(errno.EROFS)
