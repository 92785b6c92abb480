"""The filesystem over a live store: read-only, asked name by name, and read at every open."""

import errno
import os
import stat
from collections.abc import Iterable

import trio
from cachetools import TTLCache
from msgspec.structs import replace

from brainfs.engine.data.blobs import BlobPool, Draft
from brainfs.engine.data.report import Report
from brainfs.engine.data.settings import Settings
from brainfs.mount.interface import UNSEEN, Filesystem, Handle, Program, Stat, fail
from brainfs.mount.nodes import Node
from brainfs.stores.base import Entry
from brainfs.stores.errors import NotFound, StoreError, Unavailable
from brainfs.stores.interface import Store
from brainfs.stores.paths import join, split

_MOST_NAMES = 100_000


class LiveFilesystem(Filesystem):
    """Keeps nothing but open files, since a live store's content is computed when asked for."""

    def __init__(self, store: Store, pool: BlobPool, settings: Settings) -> None:
        super().__init__(settings)
        self._store = store
        self._pool = pool
        pool.find_leftovers()
        pool.collect()
        # What each path is, or None if it is missing, and when that expires.
        self._entries: TTLCache[str, tuple[Entry | None, float]] = TTLCache(
            _MOST_NAMES, settings.cache_ttl, timer=trio.current_time
        )
        # The last word on each path, however old, for a listing that is read slowly.
        self._last: dict[Node, Entry] = {}
        self._bodies: dict[Handle, Draft] = {}
        self._problem: str | None = None
        self._last_error: str | None = None

    def _remember(self, path: str, entry: Entry | None) -> None:
        self._entries[path] = entry, trio.current_time() + self.settings.cache_ttl
        self._problem = None
        if entry:
            self._last[self.nodes.ensure(path, entry.is_dir)] = entry
        elif node := self.nodes.get(path):
            self._last.pop(node, None)

    def _record_error(self, error: StoreError) -> None:
        self._last_error = str(error)
        if isinstance(error, Unavailable):
            self._problem = str(error)

    def report(self) -> Report:
        return Report(self._problem is None, self._problem, self._last_error)

    def peek(self, path: str) -> Stat | None:
        node = self.nodes.get(path)
        entry = self._last.get(node) if node else None
        if node is None or entry is None:
            return None
        settings = self.settings
        mode = settings.default_mode(entry.is_dir) if entry.mode is None else entry.mode
        return Stat(
            (stat.S_IFDIR if entry.is_dir else stat.S_IFREG)
            | mode & 0o777 & ~(settings.umask or 0),
            entry.size,
            entry.mtime_ns,
            entry.mtime_ns,
            settings.uid,
            settings.gid,
            self._entries.get(path, (None, 0.0))[1],
            node=node,
        )

    async def _stat(self, path: str) -> Stat | None:
        if path not in self._entries:
            try:
                self._remember(path, await self._store.stat(path))
            except NotFound:
                self._remember(path, None)
            except StoreError as error:
                self._record_error(error)
                raise
        return self.peek(path)

    async def lookup(self, parent: Node, name: str) -> Stat:
        if found := await self._stat(join(parent.live_path(), name)):
            return found
        raise fail(errno.ENOENT)

    async def getattr(self, node: Node) -> Stat:
        found = await self._stat(node.live_path())
        if found is None or found.node is not node:
            raise fail(errno.ESTALE)
        # Programs such as `cp` copy as many bytes as `fstat` says that an open file has.
        for size in self._open_sizes(node):
            found = replace(found, size=size, valid_until=0.0)
        return found

    def _open_sizes(self, node: Node) -> Iterable[int]:
        return (body.size for handle, body in self._bodies.items() if handle.node is node)

    async def listdir(self, node: Node) -> list[str]:
        try:
            entries = await self._store.children(node.live_path())
        except StoreError as error:
            self._record_error(error)
            raise
        for entry in entries:
            self._remember(entry.path, entry)
        return [split(entry.path)[1] for entry in entries]

    async def open(self, node: Node, flags: int, program: Program = UNSEEN) -> Handle:
        if flags & os.O_ACCMODE != os.O_RDONLY:
            raise fail(errno.EROFS)
        body = Draft(self._pool)
        try:
            await self._store.read(node.live_path(), body.append)
        except StoreError as error:
            self._record_error(error)
            raise
        handle = Handle(node, direct=True)
        self._bodies[handle] = body
        self.nodes.kernel.outdated(node)
        return handle

    async def read(self, handle: Handle, offset: int, length: int) -> bytes:
        return self._bodies[handle].read(offset, length)

    def release(self, handle: Handle) -> None:
        del self._bodies[handle]
        self._pool.collect()
