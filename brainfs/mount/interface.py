"""What the FUSE layer sees of a filesystem. Failures are `OSError` or `StoreError`."""

import errno
import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from brainfs.engine.data.files import Info, NewAttributes, Owner
from brainfs.engine.data.report import Report
from brainfs.engine.data.settings import Settings
from brainfs.engine.data.version import Author
from brainfs.mount.nodes import Node, Nodes
from brainfs.stores.interface import Usage


def fail(code: int) -> OSError:
    return OSError(code, os.strerror(code))


class Program(NamedTuple):
    """The process behind a request. A *key* is a pid, or a process group as its negative."""

    process: int
    group: int
    name: str = ""
    uid: int = 0
    # The keys of the processes that started it, nearest first, and of their other groups.
    starters: tuple[int, ...] = ()

    @property
    def author(self) -> Author:
        return Author(self.name, self.process)

    @property
    def family(self) -> tuple[int, ...]:
        return self.process, -self.group, *self.starters


def unseen_program(uid: int) -> Program:
    """All of a user's programs whose pid cannot be seen count as one."""
    return Program(2**32 + uid, 2**32 + uid, "", uid)


UNSEEN = unseen_program(os.getuid())


class Stat(Info, frozen=True, kw_only=True):
    """The engine's `Info`, and the node that the kernel knows the path by."""

    node: Node


@dataclass
class Update(NewAttributes):
    """The attributes that one `setattr` sets."""

    size: int | None = None
    # Who sets them.
    program: Program = UNSEEN


@dataclass(eq=False)
class Handle:
    """One `open` of a file by one program."""

    node: Node
    program: Program = UNSEEN
    reads: bool = True
    writes: bool = False
    appends: bool = False
    # The kernel's cached pages of the file are still right.
    keep_cache: bool = False
    # The kernel must ask for the content, so that the mount sees whether it is read.
    is_watched: bool = False
    # The kernel must not cache what passes through this handle.
    direct: bool = False
    # The size of the version that its program counts as reading.
    size: int = 0
    changed: bool = False
    # Its program knew an older version of the file.
    rereads: bool = False

    @classmethod
    def for_flags(cls, node: Node, flags: int, program: Program) -> "Handle":
        access = flags & os.O_ACCMODE
        writes = access != os.O_RDONLY
        handle = cls(
            node, program, access != os.O_WRONLY, writes, writes and bool(flags & os.O_APPEND)
        )
        # Past the page cache, each `write` arrives whole and the kernel's idea of the end is moot.
        handle.direct = handle.only_appends
        return handle

    @property
    def only_appends(self) -> bool:
        return self.appends and not self.reads


class Filesystem(ABC):
    """The reading half is required. The writing half refuses unless it is overridden."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.nodes = Nodes()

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
    async def open(self, node: Node, flags: int, program: Program = UNSEEN) -> Handle: ...

    def open_at_once(self, node: Node, flags: int, program: Program = UNSEEN) -> Handle | None:
        """What `open` would give, if that takes no waiting. With None, `open` has to be called."""
        return None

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

    async def flush(self, handle: Handle) -> None:  # noqa: B027
        """Put what was written into the journal."""

    def settle_folder(self, node: Node, *, in_use: bool) -> None:  # noqa: B027
        """Answers an "emptied" notice: whether a program is in the folder or watches it."""

    def record_output(self, handle: Handle, name: str) -> None:  # noqa: B027
        """While it reads through `handle`, the program writes to a file of this name, anywhere."""

    def forget_program(self, key: int) -> None:  # noqa: B027
        """A process or a process group has ended. `key` is as in `Program`."""

    async def fsync(self, node: Node, program: Program = UNSEEN) -> None:  # noqa: B027
        """Return once the store has a file's changes, or all closed changes for a folder."""

    async def readlink(self, node: Node) -> bytes:
        raise fail(errno.EINVAL)

    async def write(self, handle: Handle, offset: int | None, data: bytes) -> None:
        """Without an offset, it is an append."""
        raise fail(errno.EROFS)

    async def setattr(self, node: Node, update: Update, handle: Handle | None) -> Stat:
        raise fail(errno.EROFS)

    async def create(
        self,
        parent: Node,
        name: str,
        mode: int,
        flags: int,
        owner: Owner,
        program: Program = UNSEEN,
    ) -> tuple[Handle, Stat]:
        raise fail(errno.EROFS)

    async def mkdir(self, parent: Node, name: str, mode: int, owner: Owner) -> Stat:
        raise fail(errno.EROFS)

    async def mknod(self, parent: Node, name: str, mode: int, rdev: int, owner: Owner) -> Stat:
        """Make a FIFO, a socket or a device node."""
        raise fail(errno.EROFS)

    async def symlink(self, parent: Node, name: str, target: bytes, owner: Owner) -> Stat:
        raise fail(errno.EROFS)

    async def hard_link(
        self, node: Node, parent: Node, name: str, program: Program = UNSEEN
    ) -> Stat:
        """The new name may be another node, with the same content."""
        raise fail(errno.EROFS)

    async def unlink(self, parent: Node, name: str, program: Program = UNSEEN) -> None:
        raise fail(errno.EROFS)

    async def rmdir(self, parent: Node, name: str) -> None:
        raise fail(errno.EROFS)

    async def rename(
        self,
        parent: Node,
        name: str,
        new_parent: Node,
        new_name: str,
        *,
        replace: bool,
        program: Program = UNSEEN,
    ) -> None:
        raise fail(errno.EROFS)
