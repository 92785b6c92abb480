"""`.brainfs/at/WHEN/`: the brain as it was, as a read-only filesystem."""

import errno
import os
import stat
import weakref
from collections.abc import Callable
from typing import TypeVar

import trio
from msgspec.structs import replace

from brainfs.engine.data.report import Report
from brainfs.engine.data.settings import Settings
from brainfs.engine.history.keeper import HistoryKeeper
from brainfs.engine.history.reader import Reader, below
from brainfs.engine.history.records import NO_FILE, ContentRef, HistoryError, Mode, PastVersion
from brainfs.mount.interface import UNSEEN, Filesystem, Handle, Program, Stat, fail
from brainfs.mount.nodes import Node, Nodes
from brainfs.stores.paths import join, split
from brainfs.text import when

T = TypeVar("T")

NAME = ".brainfs"
_AT = f"{NAME}/at"
# The version of a file, or of some file below a folder, and the mode of either.
_Found = tuple[PastVersion, Mode | None]


class PastNode(Node):
    """A file's node stands for one version. A folder's stands for its path, whenever that is."""

    __slots__ = ("__weakref__", "children", "content", "shown", "version")
    shown: Stat

    def __init__(self, ino: int, path: str, version: PastVersion | None) -> None:
        super().__init__(ino, path, version is None)
        self.version = version
        self.content = version.content if version else NO_FILE
        # Keeps what the last listing found for `peek`.
        self.children: list[PastNode] = []


class PastHandle(Handle):
    """An open file of the past."""

    content: ContentRef


class Past(Filesystem):
    """Shows history's versions as folders named for a time."""

    def __init__(self, settings: Settings, nodes: Nodes, keeper: HistoryKeeper) -> None:
        """`nodes` gives out the inode numbers of the whole mount."""
        super().__init__(settings)
        self._numbers = nodes
        self._keeper = keeper
        # History is known to be whole up to this moment.
        self._caught_up = 0
        self._alive: weakref.WeakValueDictionary[str, PastNode] = weakref.WeakValueDictionary()

    def report(self) -> Report:
        return Report(connected=True)

    async def _ask(self, question: Callable[[Reader], T]) -> T:
        try:
            return await self._keeper.archive.ask(question)
        except HistoryError:
            raise fail(errno.EIO) from None

    def _show(
        self, path: str, version: PastVersion | None, mode: Mode | None, time: int
    ) -> PastNode:
        node, settings = self._alive.get(path), self.settings
        if node is None or (node.version and node.version.id) != (version and version.id):
            ino = self._numbers.nameless(version is None).ino
            node = self._alive[path] = PastNode(ino, path, version)
        node.content = version.content if version else NO_FILE
        kind = stat.S_IFDIR if node.is_dir else stat.S_IFREG
        if mode is None or stat.S_IFMT(mode.bits) != kind:
            mode = Mode(settings.default_mode(node.is_dir), settings.uid, settings.gid)
        bits = kind | (mode.bits & 0o777 & ~(settings.umask or 0))
        size = version.content.size if version else 4096
        until = trio.current_time() + settings.cache_ttl
        ns = time * 1000
        node.shown = Stat(bits, size, ns, ns, mode.uid, mode.gid, until, ns, node=node)
        return node

    def _show_found(self, shown: str, path: str, found: _Found) -> PastNode:
        version, mode = found
        return self._show(shown, version if version.path == path else None, mode, version.time)

    def top(self) -> Stat:
        return self._show(NAME, None, None, 0).shown

    async def _stat(self, shown: str) -> Stat | None:
        if shown in (NAME, _AT):
            return self._show(shown, None, None, 0).shown
        if (place := _place(shown)) is None:
            return None
        moment, path = place
        if not path:
            if moment >= self._caught_up:
                began = when.now()
                await self._keeper.catch_up()
                self._caught_up = began
            known = moment >= await self._ask(Reader.horizon)
            return self._show(shown, None, None, min(moment, when.now())).shown if known else None
        found = await self._ask(lambda reader: _find(reader, path, moment))
        return self._show_found(shown, path, found).shown if found else None

    async def lookup(self, parent: Node, name: str) -> Stat:
        if found := await self._stat(join(parent.live_path(), name)):
            return found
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
            node.children = [self._show(_AT, None, None, 0)]
        elif place := _place(shown):
            moment, path = place
            listed = await self._ask(lambda reader: _list(reader, path, moment))
            node.children = [
                self._show_found(join(shown, name), join(path, name), found)
                for name, found in listed.items()
            ]
        return sorted(split(child.live_path())[1] for child in node.children)

    async def open(self, node: Node, flags: int, program: Program = UNSEEN) -> Handle:
        assert isinstance(node, PastNode) and node.version
        if flags & os.O_ACCMODE != os.O_RDONLY or flags & os.O_TRUNC:
            raise fail(errno.EROFS)
        number, path = node.version.id, node.version.path
        if node.content.is_missing:
            try:
                await self._keeper.bring([path])
            except HistoryError:
                raise fail(errno.EIO) from None
        if not (versions := await self._ask(lambda reader: reader.versions([number]))):
            raise fail(errno.ESTALE)
        if not versions[0].content.is_kept:
            raise fail(errno.ENODATA)
        handle = PastHandle(node, program)
        handle.content = versions[0].content
        return handle

    async def read(self, handle: Handle, offset: int, length: int) -> bytes:
        assert isinstance(handle, PastHandle)
        try:
            return await self._keeper.archive.read(handle.content, offset, length)
        except HistoryError:
            raise fail(errno.EIO) from None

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


def _find(reader: Reader, path: str, moment: int) -> _Found | None:
    version = reader.last(path, moment)
    if not (version and version.content.exists):
        version = reader.first_file(*below(path), moment)
    return (version, reader.mode(path, moment)) if version else None


def _list(reader: Reader, folder: str, moment: int) -> dict[str, _Found]:
    listed: dict[str, _Found] = {}
    prefix, end = below(folder)
    start = prefix
    while version := reader.first_file(start, end, moment):
        name, is_deeper, _ = version.path[len(prefix) :].partition("/")
        listed.setdefault(name, (version, reader.mode(prefix + name, moment)))
        start = f"{prefix}{name}/\U0010ffff" if is_deeper else version.path
        start = max(start, version.path)
    return listed
