"""A brain as a filesystem: names, inodes and handles over the engine's paths and versions."""

import contextlib
import errno
import os
import stat
from collections.abc import AsyncIterator, Callable

import trio
from msgspec.structs import replace

from brainfs.engine.brain import Brain
from brainfs.engine.journal.attributes import Owner
from brainfs.engine.journal.records import Attr
from brainfs.engine.journal.symlinks import SymlinkGuard
from brainfs.engine.journal.version import Version
from brainfs.engine.replica.blobs import EMPTY, Body
from brainfs.engine.report import Report
from brainfs.engine.sending.waiting import Until
from brainfs.mount.drafts import Drafts
from brainfs.mount.files import Files
from brainfs.mount.handles import OpenFiles, Standing
from brainfs.mount.interface import UNSEEN, Filesystem, Handle, Program, Stat, Update, fail
from brainfs.mount.namespace import Namespace
from brainfs.mount.nodes import Node
from brainfs.mount.reads import Reads
from brainfs.mount.shown import Shown
from brainfs.stores.errors import Invalid, NameTooLong
from brainfs.stores.interface import Usage
from brainfs.stores.paths import is_server_index, join
from brainfs.stores.tasks import keep_running

_CHORE_PERIOD = 0.5


class CachedFilesystem(Filesystem):
    """The engine's first front end: it turns what programs do into the engine's calls."""

    def __init__(self, brain: Brain) -> None:
        self.engine = engine = brain.engine
        super().__init__(engine.settings)
        self.view, self._overlay, self._writer = engine.view, engine.overlay, engine.writer
        self._attributes = engine.writer.attributes
        nodes, overlay = self.nodes, engine.overlay
        nodes.kept, nodes.reserved = lambda path: overlay.attr(path).inode, overlay.inodes
        self._reads = reads = Reads(engine.view)
        self._open_files = opened = OpenFiles(engine.view, nodes)
        self._shown = shown = Shown(engine.view, nodes, opened)
        self._drafts = drafts = Drafts(engine, shown, reads)
        self._files = Files(engine, opened, reads, drafts)
        self._names = Namespace(engine, shown, reads, drafts)
        self._links = SymlinkGuard(engine.view, overlay, engine.look)
        brain.send_changes_to(shown)
        engine.holders.append(self._let_go_of_the_past)

    @classmethod
    @contextlib.asynccontextmanager
    async def showing(cls, brain: Brain) -> AsyncIterator["CachedFilesystem"]:
        async with trio.open_nursery() as nursery:
            fs = cls(brain)
            nursery.start_soon(keep_running, fs._queue_open_files)
            yield fs
            nursery.cancel_scope.cancel()

    async def _queue_open_files(self) -> None:
        while True:
            await trio.sleep(_CHORE_PERIOD)
            try:
                self._drafts.queue_open()
            except OSError as error:
                self.engine.connection.record_error(error)

    def report(self) -> Report:
        return self.engine.report()

    async def usage(self) -> Usage:
        return await self.engine.usage()

    def free_bytes(self) -> int:
        return self.engine.pool.free_bytes()

    def peek(self, path: str) -> Stat | None:
        return self._open_files.showing(self._shown.stat(path))

    async def lookup(self, parent: Node, name: str) -> Stat:
        path = self._looked_up(parent, name)
        await self.engine.look(path)
        if file := self._open_files.at(path):
            await self._files.refresh(file)
        return self._stat(join(parent.live_path(), name), errno.ENOENT)

    def _looked_up(self, parent: Node, name: str) -> str:
        """A name that no file can have is simply missing."""
        try:
            return self._child(parent, name)
        except NameTooLong:
            raise
        except Invalid:
            raise fail(errno.ENOENT) from None

    def _child(self, parent: Node, name: str) -> str:
        path = join(parent.live_path(), name)
        self.engine.check_name(path)
        return path

    def _stat(self, path: str, missing: int = errno.ESTALE) -> Stat:
        if (found := self.peek(path)) is None:
            raise fail(missing)
        return found

    async def getattr(self, node: Node) -> Stat:
        file = self._open_files.get(node)
        path = file.path if file and file.standing is Standing.FOLLOWING else node.path
        if path:
            await self.engine.look(path)
        if file := self._open_files.get(node):
            await self._files.refresh(file)
        found = None if node.path is None else self.peek(node.path)
        if found and found.node is node:
            return found
        if file:
            return file.stat()
        if node.is_dir and node.path is not None:  # A program may still stand in it.
            return self._shown.folder(node.path)
        if isinstance(node.remains, Stat):
            return node.remains
        raise fail(errno.ESTALE)

    def settle_folder(self, node: Node, *, in_use: bool) -> None:
        if node.path is not None:
            self.engine.updates.settle_folder(node.path, in_use=in_use)

    async def listdir(self, node: Node) -> list[str]:
        await self.engine.look_inside(node.live_path())
        names = self.view.names(node.live_path())
        return names if node.path else [name for name in names if not is_server_index(name)]

    async def open(self, node: Node, flags: int, program: Program = UNSEEN) -> Handle:
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            self._check_writable()
        elif self.settings.prefetch and node.path:
            self.engine.replica.record_open(node.path)
        handle = await self._files.open(shown := await self.getattr(node), flags, program)
        if flags & os.O_TRUNC and program.uid:
            self._drop_privileges(self.peek(node.path or "") if shown.mode & 0o6000 else None)
        return handle

    def open_at_once(self, node: Node, flags: int, program: Program = UNSEEN) -> Handle | None:
        """This is what a search does for each file: it reads one that is here and is not open."""
        path = node.path
        if flags & (os.O_ACCMODE | os.O_TRUNC) or not path or self._open_files.get(node):
            return None
        body = self.engine.at_hand(path)
        if body is None or (shown := self._shown.stat(path)) is None or shown.node is not node:
            return None
        if self.settings.prefetch:
            self.engine.replica.record_open(path)
        return self._files.open_to_read(shown, program, body)

    async def read(self, handle: Handle, offset: int, length: int) -> bytes:
        return self._files.read(handle, offset, length)

    async def write(self, handle: Handle, offset: int | None, data: bytes) -> None:
        await self._files.write(handle, offset, data)
        if handle.direct and handle.program.uid and handle.node.path:
            self._drop_privileges(self.peek(handle.node.path))

    def _drop_privileges(self, shown: Stat | None) -> None:
        """Somebody other than root has changed the file, in a way that the kernel leaves to us."""
        if shown and shown.node.path is not None:
            privileges = stat.S_ISUID | (stat.S_ISGID if shown.mode & stat.S_IXGRP else 0)
            if shown.mode & privileges:
                self._attributes.set(shown.node.path, Update(mode=shown.mode & ~privileges))
                self.nodes.kernel.outdated(shown.node)

    def flush(self, handle: Handle) -> None:
        if handle.changed:
            self._drafts.flush(self._open_files[handle.node])

    def release(self, handle: Handle) -> None:
        self._files.release(handle)

    def record_output(self, handle: Handle, name: str) -> None:
        self._files.record_output(handle, name)

    def forget_program(self, key: int) -> None:
        self._reads.forget_program(key)

    async def readlink(self, node: Node) -> bytes:
        await self.engine.look(node.live_path())
        path = node.live_path()
        link = self.view.link(path)
        if link is None or link.target != node.variant:
            raise fail(errno.ESTALE)
        if not await self._links.may_follow(path, link):
            raise fail(errno.EACCES)
        return link.target

    async def fsync(self, node: Node, program: Program = UNSEEN) -> None:
        file, is_editor = self._open_files.get(node), self.settings.is_editor(program.name)
        if self.settings.read_only:
            return
        if node.is_dir and node.path is not None:
            await self.sync(node.path, Until.SAVED if is_editor else Until.CHECKED)
        elif file and file.standing is not Standing.UNLINKED:
            self._drafts.queue_for_sync(file)
            until = Until.SAVED if is_editor else Until.STORED
            await self.engine.flusher.file(lambda: file.path, until)

    async def sync(self, folder: str = "", until: Until = Until.TIDY) -> None:
        """Send every closed change, and the open files below `folder`."""
        if not self.settings.read_only:
            self._drafts.queue_open(below=folder)
        await self.engine.flusher.everything(folder, until)

    def _let_go_of_the_past(self, is_meant: Callable[[str], bool]) -> None:
        def is_past(path: str, seen: Version) -> bool:
            body = self.view.body(path) if is_meant(path) else None
            is_shown = isinstance(body, Body) and body.fingerprint == seen.fingerprint
            return is_meant(path) and not is_shown

        self._reads.forget_bytes(is_past)

    def close_files(self) -> None:
        """No more requests will come, so what programs wrote is all there is."""
        self._drafts.close_all()
        if not self.settings.read_only:
            self.engine.metadata_sender.flush()

    def _check_writable(self) -> None:
        if self.settings.read_only:
            raise fail(errno.EROFS)

    def _vacant(self, parent: Node, name: str, taken: int = errno.EEXIST) -> str:
        self._check_writable()
        path = self._child(parent, name)
        if self.engine.updates.has_moved(parent.live_path()):
            raise fail(errno.ESTALE)
        # The kernel has just looked the name up, so only what is known since then counts.
        if self.view.kind(path):
            raise fail(taken)
        return path

    def _new(
        self, path: str, mode: int, owner: Owner, *, rdev: int = 0, target: bytes | None = None
    ) -> Attr:
        attr = self._attributes.new(path, mode, owner, rdev=rdev, target=target)
        return replace(attr, inode=self.nodes.to_keep(path))

    async def create(
        self,
        parent: Node,
        name: str,
        mode: int,
        flags: int,
        owner: Owner,
        program: Program = UNSEEN,
    ) -> tuple[Handle, Stat]:
        # ESTALE makes the kernel look again, and open the file.
        path = self._vacant(parent, name, errno.EEXIST if flags & os.O_EXCL else errno.ESTALE)
        attr = self._new(path, stat.S_IFREG | stat.S_IMODE(mode), owner)
        if flags & os.O_APPEND and path not in self._overlay.changes:
            with self._writer.by(program.name):
                self._writer.add(path, attr, EMPTY)
            self._reads.record_written(program, path, None)  # What it knew was another file.
            found = self._stat(path)
            return self._files.create(found, flags, program), found
        start = self._names.start_of(path, program)
        draft = self._writer.begin(path, EMPTY, attr)
        found = self._stat(path)
        handle = self._files.create(found, flags, program)
        self._drafts.adopt(self._open_files[found.node], program, start, draft)
        return handle, found

    async def mkdir(self, parent: Node, name: str, mode: int, owner: Owner) -> Stat:
        path = self._vacant(parent, name)
        self._writer.add(path, self._new(path, stat.S_IFDIR | stat.S_IMODE(mode), owner))
        return self._stat(path)

    async def symlink(self, parent: Node, name: str, target: bytes, owner: Owner) -> Stat:
        path = self._vacant(parent, name)
        self._writer.add(path, self._new(path, stat.S_IFLNK, owner, target=target))
        return self._stat(path)

    async def mknod(self, parent: Node, name: str, mode: int, rdev: int, owner: Owner) -> Stat:
        path = self._vacant(parent, name)
        self._writer.add(path, self._new(path, mode, owner, rdev=rdev))
        return self._stat(path)

    async def hard_link(
        self, node: Node, parent: Node, name: str, program: Program = UNSEEN
    ) -> Stat:
        self._check_writable()
        shown = await self.getattr(node)
        # Holding it open brings its content here, and keeps it here.
        is_file = stat.S_ISREG(shown.mode)
        handle = await self._files.open(shown, os.O_RDONLY, program) if is_file else None
        try:
            path = self._vacant(parent, name)
            if is_file and self.view.body(node.live_path()) is None:
                raise fail(errno.ESTALE)
            self._stat(node.live_path())
            self._names.link(node.live_path(), path, program)
        finally:
            if handle:
                self.release(handle)
        return self._stat(path)

    async def unlink(self, parent: Node, name: str, program: Program = UNSEEN) -> None:
        self._check_writable()
        shown = self._stat(self._child(parent, name), errno.ENOENT)
        if shown.node.is_dir:
            raise fail(errno.EISDIR)
        self._names.remove(shown, program)

    async def rmdir(self, parent: Node, name: str) -> None:
        self._check_writable()
        await self.engine.look_below(self._child(parent, name))
        path = self._child(parent, name)
        if not (shown := self._stat(path, errno.ENOENT)).node.is_dir:
            raise fail(errno.ENOTDIR)
        if self.view.names(path):
            raise fail(errno.ENOTEMPTY)
        self._names.remove(shown, UNSEEN)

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
        self._check_writable()
        view = self.view
        for path in (self._child(parent, name), self._child(new_parent, new_name)):
            if view.kind(path) == "dir":
                await self.engine.look_below(path)
        source, target = self._child(parent, name), self._child(new_parent, new_name)
        node = self._stat(source, errno.ENOENT).node
        if source == target:
            return
        if existing := self._shown.stat(target):
            if not replace:
                raise fail(errno.EEXIST)
            if existing.node.is_dir != node.is_dir:
                raise fail(errno.ENOTDIR if node.is_dir else errno.EISDIR)
            if node.is_dir and view.names(target):
                raise fail(errno.ENOTEMPTY)
        self._names.rename(source, target, program)

    async def setattr(self, node: Node, update: Update, handle: Handle | None) -> Stat:
        self._check_writable()
        if update.size is not None:
            await self._files.truncate(
                await self.getattr(node), update.size, handle, update.program
            )
        await self.getattr(node)
        if node.path is not None and self.view.kind(node.path):
            self._attributes.set(node.path, update)
        elif file := self._open_files.get(node):
            file.set_nameless(update)
        return await self.getattr(node)
