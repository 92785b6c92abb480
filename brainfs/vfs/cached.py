"""The filesystem over a store of documents: cached, writable and journalled."""

import contextlib
import errno
import logging
import os
import shutil
import stat
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable

import trio
from cachetools import TTLCache
from msgspec.structs import replace

from brainfs.stores.base import Store, Usage
from brainfs.stores.errors import Invalid, NameTooLong, StoreError
from brainfs.stores.merge import is_conflict_copy
from brainfs.stores.paths import check_path, is_below, is_reserved, join
from brainfs.vfs.edits.files import Files
from brainfs.vfs.edits.handles import OpenFiles
from brainfs.vfs.edits.journal import Journal
from brainfs.vfs.edits.namespace import Namespace
from brainfs.vfs.edits.overlay import Overlay
from brainfs.vfs.edits.pending import Pending
from brainfs.vfs.edits.records import Attr, Base, Change, Content
from brainfs.vfs.edits.updates import Updates
from brainfs.vfs.edits.view import View
from brainfs.vfs.interface import (
    Filesystem,
    Handle,
    Owner,
    Report,
    Settings,
    Stat,
    Update,
    fail,
)
from brainfs.vfs.nodes import Node
from brainfs.vfs.replica.blobs import EMPTY
from brainfs.vfs.replica.link import Link
from brainfs.vfs.replica.replica import Known, Replica
from brainfs.vfs.sending.outbox import Outbox
from brainfs.vfs.sending.uploader import Uploader

log = logging.getLogger(__name__)

_CHORE_PERIOD = 0.5
_LOW_SPACE = 16 * 1024 * 1024
# How long a program like `sed -i` may take from reading a file to renaming its new text over it.
_REWRITE_WINDOW = 10.0


async def _keep_running(task: Callable[[], Awaitable[None]]) -> None:
    """A fault in background work must not end the mount."""
    while True:
        try:
            await task()
        except Exception:
            log.exception("%s failed", task.__qualname__)
            await trio.sleep(1)


class CachedFilesystem(Filesystem):
    def __init__(
        self, store: Store, journal: Journal, settings: Settings, nursery: trio.Nursery
    ) -> None:
        super().__init__(settings)
        self._pool = pool = journal.pool
        self.link = link = Link(store)
        self._known = known = Known(journal.folder, pool, settings)
        pool.find_leftovers()
        self._overlay = overlay = Overlay(journal, settings.local_only)
        self._pending = pending = Pending()
        nodes, observer = self.nodes, self.observers
        self._view = view = View(settings, nodes, overlay, known, pool)
        self._open_files = opened = OpenFiles(view, pool)
        updates = Updates(view, overlay, known.cache, nodes, opened, link, observer)
        self._replica = replica = Replica(link, known, pool, updates, nursery)
        self._files = Files(view, overlay, pending, opened, nodes, replica, pool, observer)
        self._names = Namespace(view, overlay, pending, self._files, opened, nodes, replica)
        self._uploader = Uploader(view, overlay, pending, replica, link, updates, journal)
        self.outbox = Outbox(
            view, overlay, pending, replica, link, updates, journal, self._uploader
        )
        # For files lately opened or made here: the version that was read, and when.
        self._reads: TTLCache[Node, tuple[Base | None, float]] = TTLCache(
            256, _REWRITE_WINDOW, timer=trio.current_time
        )

    @classmethod
    @contextlib.asynccontextmanager
    async def running(
        cls, store: Store, journal: Journal, settings: Settings
    ) -> AsyncIterator["CachedFilesystem"]:
        async with trio.open_nursery() as nursery:
            fs = cls(store, journal, settings, nursery)
            for task in (fs.link.run, *fs._replica.tasks(), fs._do_chores):
                nursery.start_soon(_keep_running, task)
            if not settings.read_only:
                nursery.start_soon(_keep_running, fs._uploader.run)
            try:
                yield fs
            finally:
                nursery.cancel_scope.cancel()
                fs._replica.save()
                fs._known.snapshot.close()
                journal.pool.collect()

    async def warm_up(self) -> None:
        await self._replica.warm_up()

    async def _look(self, path: str) -> None:
        if origin := self._view.to_check(path):
            await self._replica.look(origin)

    async def _do_chores(self) -> None:
        pool = self._pool
        while True:
            await trio.sleep(_CHORE_PERIOD)
            self._reads.expire()
            try:
                self._replica.save()
                if self._overlay.changes and self.free_bytes() < _LOW_SPACE:
                    self._known.cache.make_room()
                while pool.garbage:
                    pool.collect(100)
                    await trio.lowlevel.checkpoint()
                self._files.queue_open()
            except OSError as error:
                self.link.note(error)

    def report(self) -> Report:
        problem = self.link.problem
        return Report(
            connected=problem is None,
            problem=None if problem is None else str(problem),
            last_error=self.link.last_error,
            events=self.link.following,
            queue=self.outbox.queue(),
            conflicts=sorted(
                entry.path
                for entry in self._known.tree.files_below("")
                if is_conflict_copy(entry.path) and self._view.kind(entry.path)
            ),
        )

    async def usage(self) -> Usage:
        if self.link.problem is None:
            with contextlib.suppress(StoreError), trio.move_on_after(1):
                if usage := await self.link.store.usage():
                    return usage
        return Usage(self._replica.count(""), self._known.tree.total_size)

    def free_bytes(self) -> int:
        return shutil.disk_usage(self._pool.folder).free

    def peek(self, path: str) -> Stat | None:
        return self._view.stat(path)

    async def lookup(self, parent: Node, name: str) -> Stat:
        try:
            path = self._child(parent, name)
        except NameTooLong:
            raise
        except Invalid:
            raise fail(errno.ENOENT) from None
        await self._look(path)
        return self._stat(join(parent.live_path(), name), errno.ENOENT)

    def _child(self, parent: Node, name: str) -> str:
        path = join(parent.live_path(), name)
        check_path(path)
        if is_reserved(name):
            raise Invalid(f"{name!r} is a name that brain servers keep for themselves")
        return path

    def _stat(self, path: str, missing: int = errno.ESTALE) -> Stat:
        if (found := self._view.stat(path)) is None:
            raise fail(missing)
        return found

    async def getattr(self, node: Node) -> Stat:
        if node.path:
            await self._look(node.path)
        found = None if node.path is None else self._view.stat(node.path)
        if found is None or found.node is not node:
            found = self._open_files.last_stat(node)
        elif state := self._open_files.get(node):
            state.shown = found
        if found is None:
            raise fail(errno.ESTALE)
        return found

    async def listdir(self, node: Node) -> list[str]:
        await self._replica.look_inside(node.live_path())
        return self._view.names(node.live_path())

    async def open(self, node: Node, flags: int) -> Handle:
        if flags & os.O_ACCMODE != os.O_RDONLY:
            self._check_writable()
            self._reads.pop(node, None)
        elif self.settings.prefetch and node.path:
            self._replica.note_open(node.path)
        handle = await self._files.open(await self.getattr(node), flags)
        if not handle.writes and node.path and node.path not in self._overlay.changes:
            self._reads[node] = self._view.base(node.path), trio.current_time()
        return handle

    async def read(self, handle: Handle, offset: int, length: int) -> bytes:
        return await self._files.read(handle, offset, length)

    async def write(self, handle: Handle, offset: int, data: bytes) -> None:
        await self._files.write(handle, offset, data)

    def flush(self, handle: Handle) -> None:
        self._files.flush(handle)

    def release(self, handle: Handle) -> None:
        self._files.release(handle)

    async def readlink(self, node: Node) -> bytes:
        body = self._view.body(node.live_path())
        if body is None:
            raise fail(errno.ESTALE)
        return body.read(0, body.size)

    async def fsync(self, node: Node) -> None:
        if self.settings.read_only or node.path is None:
            return
        if node.is_dir:
            await self.sync(node.path)
            return
        self._files.flush_for_sync(node)

        def own() -> Iterable[Change]:
            change = self._overlay.changes.get(node.path or "")
            return [change] if change else []

        await self.outbox.send(own, lambda _: True)

    async def sync(self, folder: str = "") -> None:
        """Send every closed change, and the open files below `folder`."""
        if self.settings.read_only:
            if any(self._overlay.unsent()):
                raise OSError(errno.EROFS, "the mount is read-only")
            return
        self._files.queue_open(below=folder)
        overlay, held = self._overlay, self._pending.held

        def closed() -> Iterable[Change]:
            writing = held | {path for path in overlay.drafts if not overlay.changes[path].data}
            return (
                change
                for path, change in overlay.changes.items()
                if path not in writing and overlay.successors.get(path) not in writing
            )

        await self.outbox.send(closed, lambda path: is_below(path, folder))

    def close_files(self) -> None:
        """No more requests will come, so what programs wrote is all there is."""
        self._files.close_all()

    def _check_writable(self) -> None:
        if self.settings.read_only:
            raise fail(errno.EROFS)

    def _vacant(self, parent: Node, name: str) -> str:
        self._check_writable()
        path = self._child(parent, name)
        # The kernel has just looked the name up, so only what is known since then counts.
        if self._view.kind(path):
            raise fail(errno.EEXIST)
        return path

    def _new_attr(self, mode: int, owner: Owner, *, is_dir: bool = False) -> Attr:
        mode = stat.S_IMODE(mode)
        foreign = owner.uid not in (self.settings.uid, os.getuid())
        return Attr(
            mode=None if mode == self.settings.default_mode(is_dir) else mode,
            uid=owner.uid if foreign else None,
            gid=owner.gid if foreign else None,
            mtime_ns=time.time_ns() if is_dir else None,
            folder=is_dir,
        )

    async def create(
        self, parent: Node, name: str, mode: int, flags: int, owner: Owner
    ) -> tuple[Handle, Stat]:
        found = self._view.stat(self._child(parent, name))
        if found and not flags & os.O_EXCL:  # It has appeared since the kernel looked.
            raise fail(errno.ESTALE)
        path = self._vacant(parent, name)
        attr = self._new_attr(mode, owner)
        if flags & os.O_APPEND and path not in self._overlay.changes:
            self._names.add(path, replace(attr, mtime_ns=time.time_ns()), Content(path, EMPTY))
        else:
            attrs = {path: attr, **self._names.touch_parent(path)}
            self._files.begin(path, EMPTY, self._view.base(path), attrs)
        found = self._stat(path)
        handle = self._files.attach(found, flags)
        handle.changed = True
        self._reads[found.node] = None, trio.current_time()
        return handle, found

    async def mkdir(self, parent: Node, name: str, mode: int, owner: Owner) -> Stat:
        path = self._vacant(parent, name)
        self._names.add(path, self._new_attr(mode, owner, is_dir=True))
        return self._stat(path)

    async def symlink(self, parent: Node, name: str, target: bytes, owner: Owner) -> Stat:
        path = self._vacant(parent, name)
        if not self._overlay.has_local_name(path) or self._view.base(path):
            raise fail(errno.EPERM)
        attr = replace(self._new_attr(0o777, owner), symlink=True, mtime_ns=time.time_ns())
        self._names.add(path, attr, Content(None, self._pool.store(target)))
        return self._stat(path)

    async def unlink(self, parent: Node, name: str) -> None:
        self._check_writable()
        path = self._child(parent, name)
        if self._stat(path, errno.ENOENT).node.is_dir:
            raise fail(errno.EISDIR)
        self._names.unlink(path)

    async def rmdir(self, parent: Node, name: str) -> None:
        self._check_writable()
        await self._replica.look_below(self._child(parent, name))
        path = self._child(parent, name)
        if not self._stat(path, errno.ENOENT).node.is_dir:
            raise fail(errno.ENOTDIR)
        if self._view.names(path):
            raise fail(errno.ENOTEMPTY)
        self._names.rmdir(path)

    async def rename(
        self, parent: Node, name: str, new_parent: Node, new_name: str, *, replace: bool
    ) -> None:
        self._check_writable()
        view = self._view
        for path in (self._child(parent, name), self._child(new_parent, new_name)):
            if view.kind(path) == "dir":
                await self._replica.look_below(path)
        source, target = self._child(parent, name), self._child(new_parent, new_name)
        node = self._stat(source, errno.ENOENT).node
        if source == target:
            return
        if existing := view.stat(target):
            if not replace:
                raise fail(errno.EEXIST)
            if existing.node.is_dir != node.is_dir:
                raise fail(errno.ENOTDIR if node.is_dir else errno.EISDIR)
            if node.is_dir and view.names(target):
                raise fail(errno.ENOTEMPTY)
        self._names.rename(source, target, self._rewritten(node, existing))
        self._reads.pop(node, None)

    def _rewritten(self, source: Node, target: Stat | None) -> Base | None:
        """The version read just before `source` was made, if it is replacing that file."""
        made, read = self._reads.get(source), self._reads.get(target.node) if target else None
        if target is None or made is None or read is None or made[0] is not None:
            return None
        unchanged_here = target.node.path not in self._overlay.changes
        return read[0] if unchanged_here and read[1] <= made[1] < read[1] + 1 else None

    async def setattr(self, node: Node, update: Update, handle: Handle | None) -> Stat:
        self._check_writable()
        if update.size is not None:
            if handle is None:
                self._reads.pop(node, None)
            await self._files.truncate(await self.getattr(node), update.size, handle)
        shown = await self.getattr(node)
        if node.path is None or self._view.kind(node.path) is None:
            return shown
        path, overlay = node.path, self._overlay
        attr = overlay.attr(path)
        if update.mode is not None:
            attr = replace(attr, mode=stat.S_IMODE(update.mode))
        if update.uid not in (None, shown.uid) or update.gid not in (None, shown.gid):
            attr = replace(
                attr,
                uid=attr.uid if update.uid is None else update.uid,
                gid=attr.gid if update.gid is None else update.gid,
            )
        if update.mtime_ns is not None or update.atime_ns is not None:
            mtime = shown.mtime_ns if update.mtime_ns is None else update.mtime_ns
            atime = attr.atime_ns if update.atime_ns is None else update.atime_ns
            attr = replace(attr, mtime_ns=mtime, atime_ns=atime, version=self._replica.file(path))
            if draft := overlay.drafts.get(path):
                draft.mtime_ns = mtime
        overlay.apply({}, {path: attr})
        return self._stat(path)
