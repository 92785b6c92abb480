"""What the FUSE layer sees of a filesystem. Failures are `OSError` or `StoreError`."""

import contextlib
import errno
import fnmatch
import functools
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from brainfs.stores.base import MIB, Usage
from brainfs.vfs.nodes import Node, Nodes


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
    def family(self) -> tuple[int, ...]:
        return self.process, -self.group, *self.starters


def unseen_program(uid: int) -> Program:
    """All of a user's programs whose pid cannot be seen count as one."""
    return Program(2**32 + uid, 2**32 + uid, "", uid)


UNSEEN = unseen_program(os.getuid())
EDITORS = (
    *("vi", "vim", "vim.*", "view", "gvim", "vimdiff", "nvim", "emacs*", "nano", "pico", "micro"),
    *("hx", "helix", "kak", "joe", "mcedit", "code", "code-*", "codium", "cursor", "obsidian"),
    *("Typora", "[Ll]ogseq", "zettlr", "marktext", "zed", "zed-editor", "sublime_text", "gedit"),
    *("gnome-text-edit", "kate", "kwrite", "geany", "mousepad", "pluma", "xed", "ghostwriter"),
)


@dataclass(frozen=True)
class Settings:
    cache_ttl: float = 1.0
    cache_size: int = 512 * MIB
    # Names that stay on this machine: editors' swap and lock files.
    local_only: tuple[str, ...] = (".*.sw?", ".#*")
    # Programs whose `fsync` succeeds while the store is away.
    editors: tuple[str, ...] = EDITORS
    # For how many seconds, and in how many bytes, earlier versions are kept.
    history: float = 30 * 24 * 3600
    history_size: int = 512 * MIB
    read_only: bool = False
    # Whether links, executable bits and empty folders are written into the brain.
    share: bool = True
    prefetch: bool = True
    uid: int = field(default_factory=os.getuid)
    gid: int = field(default_factory=os.getgid)
    umask: int | None = None

    def is_editor(self, program: Program) -> bool:
        """The kernel keeps 15 bytes of a program's name."""
        cut = len(program.name) == 15 and any(name[:15] == program.name for name in self.editors)
        return cut or _any_of(self.editors).match(program.name) is not None

    def has_local_name(self, path: str) -> bool:
        return _any_of(self.local_only).match(path.rpartition("/")[2]) is not None

    def default_mode(self, is_dir: bool) -> int:
        return (0o777 if is_dir else 0o666) & ~(0o022 if self.umask is None else self.umask)


@functools.cache
def _any_of(globs: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile("|".join(map(fnmatch.translate, globs)) or "(?!)")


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
    ctime_ns: int = 0
    rdev: int = 0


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
    # Who sets them.
    program: Program = UNSEEN


@dataclass(eq=False)
class Handle:
    node: Node
    program: Program = UNSEEN
    reads: bool = True
    writes: bool = False
    appends: bool = False
    # The kernel's cached pages of the file are still right.
    keep_cache: bool = False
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


# Watchers hear nothing of the last three. "replaced" says that the name has another node now,
# "emptied" that a folder has lost its last file, and "kept" that it stays all the same.
NoticeKind = Literal["created", "modified", "deleted", "replaced", "emptied", "kept"]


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
    # For each path where a commit may have overwritten somebody's write, when that was.
    overwrites: dict[str, float] = field(default_factory=dict)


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
    async def open(self, node: Node, flags: int, program: Program = UNSEEN) -> Handle: ...

    @abstractmethod
    async def read(self, handle: Handle, offset: int, length: int) -> bytes: ...

    @abstractmethod
    def release(self, handle: Handle) -> None: ...

    @abstractmethod
    def report(self) -> Report: ...

    def recall(self, parent: Node, name: str) -> Stat | None:
        """A short way to `lookup`'s answer or error, which never waits. None if there is none."""
        return None

    def recall_node(self, node: Node) -> Stat | None:
        """The same for `getattr`."""
        return None

    async def usage(self) -> Usage:
        return Usage(0, 0)

    def free_bytes(self) -> int:
        return 0

    def flush(self, handle: Handle) -> None:  # noqa: B027
        """Put what was written into the journal."""

    def settle_folder(self, node: Node, *, in_use: bool) -> None:  # noqa: B027
        """Answers an "emptied" notice: whether a program is in the folder or watches it."""

    def note_output(self, handle: Handle, name: str) -> None:  # noqa: B027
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
