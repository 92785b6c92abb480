"""`.brainfs/at/WHEN/`: the brain as it was, as a read-only filesystem."""

import errno
import os
import stat
import weakref
from collections.abc import Awaitable, Callable

import trio
from msgspec.structs import replace

from brainfs.engine.data.past import Mode, OldFile, Past
from brainfs.engine.data.report import Report
from brainfs.engine.data.settings import Settings
from brainfs.mount.interface import UNSEEN, Filesystem, Handle, Program, Stat, fail
from brainfs.mount.nodes import Node, Nodes
from brainfs.stores.errors import NotFound
from brainfs.stores.paths import join, split
from brainfs.text import when

NAME = ".brainfs"
_AT = f"{NAME}/at"
_FOLDER = OldFile(None, 0, 0, None)


class PastNode(Node):
    """A file's node stands for one version. A folder's stands for its path, whenever that is."""

    __slots__ = ("__weakref__", "children", "number", "shown")
    shown: Stat

    def __init__(self, ino: int, path: str, number: int | None) -> None:
        super().__init__(ino, path, number is None)
        self.number = number
        # Keeps what the last listing found for `peek`.
        self.children: list[PastNode] = []


class PastHandle(Handle):
    """An open file of the past."""

    read: Callable[[int, int], Awaitable[bytes]]


class PastFilesystem(Filesystem):
    """Shows history's versions as folders named for a time."""

    def __init__(self, settings: Settings, nodes: Nodes, past: Past) -> None:
        """`nodes` gives out the inode numbers of the whole mount."""
        super().__init__(settings)
        self._numbers = nodes
        self._past = past
        self._alive: weakref.WeakValueDictionary[str, PastNode] = weakref.WeakValueDictionary()

    def report(self) -> Report:
        return Report(connected=True)

    def _show(self, path: str, old: OldFile) -> PastNode:
        node, settings, mode = self._alive.get(path), self.settings, old.mode
        if node is None or node.number != old.number:
            ino = self._numbers.nameless(old.number is None).ino
            node = self._alive[path] = PastNode(ino, path, old.number)
        kind = stat.S_IFDIR if node.is_dir else stat.S_IFREG
        if mode is None or stat.S_IFMT(mode.bits) != kind:
            mode = Mode(settings.default_mode(node.is_dir), settings.uid, settings.gid)
        bits = kind | (mode.bits & 0o777 & ~(settings.umask or 0))
        size, ns = 4096 if node.is_dir else old.size, old.time * 1000
        until = trio.current_time() + settings.cache_ttl
        node.shown = Stat(bits, size, ns, ns, mode.uid, mode.gid, until, ns, node=node)
        return node

    def top(self) -> Stat:
        return self._show(NAME, _FOLDER).shown

    async def _find(self, shown: str) -> OldFile | None:
        if shown in (NAME, _AT):
            return _FOLDER
        if (place := _place(shown)) is None:
            return None
        moment, path = place
        if path:
            return await self._past.find(path, moment)
        is_known = await self._past.reaches(moment)
        return _FOLDER._replace(time=min(moment, when.now())) if is_known else None

    async def lookup(self, parent: Node, name: str) -> Stat:
        if found := await self._find(shown := join(parent.live_path(), name)):
            return self._show(shown, found).shown
        raise fail(errno.ENOENT)

    async def getattr(self, node: Node) -> Stat:
        assert isinstance(node, PastNode)
        return replace(node.shown, valid_until=trio.current_time() + self.settings.cache_ttl)

    def peek(self, path: str) -> Stat | None:
        node = self._alive.get(path)
        return node.shown if node else None

    async def listdir(self, node: Node) -> list[str]:
        assert isinstance(node, PastNode)
        shown = node.live_path()
        if shown == NAME:
            node.children = [self._show(_AT, _FOLDER)]
        elif place := _place(shown):
            moment, path = place
            listed = await self._past.list(path, moment)
            node.children = [self._show(join(shown, name), old) for name, old in listed.items()]
        return sorted(split(child.live_path())[1] for child in node.children)

    async def open(self, node: Node, flags: int, program: Program = UNSEEN) -> Handle:
        assert isinstance(node, PastNode) and node.number is not None
        if flags & os.O_ACCMODE != os.O_RDONLY or flags & os.O_TRUNC:
            raise fail(errno.EROFS)
        try:
            read = await self._past.open(node.number)
        except NotFound:
            raise fail(errno.ESTALE) from None
        if read is None:
            raise fail(errno.ENODATA)
        handle = PastHandle(node, program)
        handle.read = read
        return handle

    async def read(self, handle: Handle, offset: int, length: int) -> bytes:
        assert isinstance(handle, PastHandle)
        return await handle.read(offset, length)

    def release(self, handle: Handle) -> None:
        pass


def _place(shown: str) -> tuple[int, str] | None:
    """The moment and the path in the brain that a path below `.brainfs` stands for."""
    if not shown.startswith(f"{_AT}/"):
        return None
    text, _, path = shown[len(_AT) + 1 :].partition("/")
    try:
        path.encode()
        return when.parse_when(text), path
    except ValueError:
        return None
