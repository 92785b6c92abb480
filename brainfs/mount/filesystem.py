"""A brain as a filesystem: names, inodes and handles over the engine's paths and versions."""

import contextlib
import errno
import os
import stat
from collections.abc import AsyncIterator

import trio

from brainfs.engine.brain import Brain
from brainfs.engine.data.blobs import EMPTY
from brainfs.engine.data.files import NewFile, Owner
from brainfs.engine.data.report import Report, Until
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
from brainfs.stores.patience import patiently
from brainfs.stores.tasks import keep_running

_CHORE_PERIOD = 0.5


class CachedFilesystem(Filesystem):
    """Turns what programs do into the engine's calls."""

    def __init__(self, brain: Brain) -> None:
        super().__init__(brain.settings)
        self.brain, nodes = brain, self.nodes
        nodes.kept, nodes.reserved = brain.inode, brain.inodes
        self._reads = reads = Reads(brain)
        self._open_files = opened = OpenFiles(brain, nodes)
        self._shown = shown = Shown(brain, nodes, opened, reads)
        self._drafts = drafts = Drafts(brain, nodes, opened, reads)
        self._files = Files(brain, opened, reads, drafts)
        self._names = Namespace(brain, nodes, shown, opened, reads, drafts)
        brain.send_changes_to(shown)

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
                await patiently(self._drafts.queue_open)
            except OSError as error:
                self.brain.record_error(error)

    def report(self) -> Report:
        return self.brain.report()

    async def usage(self) -> Usage:
        return await self.brain.usage()

    def free_bytes(self) -> int:
        return self.brain.pool.free_bytes()

    def peek(self, path: str) -> Stat | None:
        return self._open_files.showing(self._shown.stat(path))

    async def lookup(self, parent: Node, name: str) -> Stat:
        path = self._looked_up(parent, name)
        await self.brain.look(path)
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
        self.brain.check_name(path)
        return path

    def _stat(self, path: str, missing: int = errno.ESTALE) -> Stat:
        if (found := self.peek(path)) is None:
            raise fail(missing)
        return found

    async def getattr(self, node: Node) -> Stat:
        file = self._open_files.get(node)
        path = file.path if file and file.standing is Standing.FOLLOWING else node.path
        if path:
            await self.brain.look(path)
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
            self.brain.settle_folder(node.path, in_use=in_use)

    async def listdir(self, node: Node) -> list[str]:
        await self.brain.look_inside(node.live_path())
        names = self.brain.names(node.live_path())
        return names if node.path else [name for name in names if not is_server_index(name)]

    async def open(self, node: Node, flags: int, program: Program = UNSEEN) -> Handle:
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            self._check_writable()
        handle = await self._files.open(shown := await self.getattr(node), flags, program)
        if flags & os.O_TRUNC and program.uid:
            self._drop_privileges(self.peek(node.path or "") if shown.mode & 0o6000 else None)
        return handle

    def open_at_once(self, node: Node, flags: int, program: Program = UNSEEN) -> Handle | None:
        """Open a cached file for reading without a trip through the scheduler, for `grep -r`."""
        path = node.path
        if flags & (os.O_ACCMODE | os.O_TRUNC) or not path or self._open_files.get(node):
            return None
        body = self.brain.at_hand(path)
        if body is None or (shown := self._shown.stat(path)) is None or shown.node is not node:
            return None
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
                self.brain.set_attributes(shown.node.path, Update(mode=shown.mode & ~privileges))
                self.nodes.kernel.outdated(shown.node)

    async def flush(self, handle: Handle) -> None:
        if handle.changed:
            await patiently(lambda: self._drafts.flush(self._open_files[handle.node]))

    def release(self, handle: Handle) -> None:
        self._files.release(handle)

    def record_output(self, handle: Handle, name: str) -> None:
        self._files.record_output(handle, name)

    def forget_program(self, key: int) -> None:
        self._reads.forget_program(key)

    async def readlink(self, node: Node) -> bytes:
        await self.brain.look(node.live_path())
        path = node.live_path()
        link = self.brain.link(path)
        if link is None or link.target != node.variant:
            raise fail(errno.ESTALE)
        if not await self.brain.may_follow(path, link):
            raise fail(errno.EACCES)
        return link.target

    async def fsync(self, node: Node, program: Program = UNSEEN) -> None:
        if self.settings.read_only:
            return
        file = self._open_files.get(node)
        is_brief = self.settings.is_editor(program.name) or self.brain.is_rationed
        if node.is_dir and node.path is not None:
            await self.sync(node.path, Until.SAVED if is_brief else Until.CHECKED)
        elif file and file.standing is not Standing.UNLINKED:
            await patiently(lambda: self._drafts.queue_for_sync(file))
            until = Until.SAVED if is_brief else Until.STORED
            await self.brain.flush_file(lambda: file.path, until)

    async def sync(self, folder: str = "", until: Until = Until.TIDY) -> None:
        """Send every closed change, and the open files below `folder`."""
        if not self.settings.read_only:
            await patiently(lambda: self._drafts.queue_open(below=folder))
        await self.brain.flush(folder, until)

    def close_files(self) -> None:
        """No more requests will come, so what programs wrote is all there is."""
        self._drafts.close_all()

    def _check_writable(self) -> None:
        if self.settings.read_only:
            raise fail(errno.EROFS)

    def _vacant(self, parent: Node, name: str, taken: int = errno.EEXIST) -> str:
        self._check_writable()
        path = self._child(parent, name)
        if self.brain.has_moved(parent.live_path()):
            raise fail(errno.ESTALE)
        # The kernel has just looked the name up, so only what is known since then counts.
        if self.brain.kind(path):
            raise fail(taken)
        return path

    def _make(self, path: str, new: NewFile) -> Stat:
        self.brain.create(path, new._replace(inode=self.nodes.to_keep(path)))
        return self._stat(path)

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
        new = NewFile(stat.S_IFREG | stat.S_IMODE(mode), owner, inode=self.nodes.to_keep(path))
        if flags & os.O_APPEND and not self.brain.replaces_stored(path):
            self.brain.create(path, new, EMPTY, program.author)
            self._reads.record_written(program, path, None)  # What it knew was another file.
            found = self._stat(path)
            return self._files.create(found, flags, program), found
        draft = self.brain.begin(path, EMPTY, self._reads.knew(program, path), program.author, new)
        found = self._stat(path)
        handle = self._files.create(found, flags, program)
        self._drafts.adopt(self._open_files[found.node], program, draft)
        return handle, found

    async def mkdir(self, parent: Node, name: str, mode: int, owner: Owner) -> Stat:
        new = NewFile(stat.S_IFDIR | stat.S_IMODE(mode), owner)
        return self._make(self._vacant(parent, name), new)

    async def symlink(self, parent: Node, name: str, target: bytes, owner: Owner) -> Stat:
        return self._make(self._vacant(parent, name), NewFile(stat.S_IFLNK, owner, target=target))

    async def mknod(self, parent: Node, name: str, mode: int, rdev: int, owner: Owner) -> Stat:
        return self._make(self._vacant(parent, name), NewFile(mode, owner, rdev))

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
            if is_file and self.brain.content(node.live_path()) is None:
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
        await self.brain.look_below(self._child(parent, name))
        path = self._child(parent, name)
        if not (shown := self._stat(path, errno.ENOENT)).node.is_dir:
            raise fail(errno.ENOTDIR)
        if self.brain.names(path):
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
        for path in (self._child(parent, name), self._child(new_parent, new_name)):
            if self.brain.kind(path) == "dir":
                await self.brain.look_below(path)
        await patiently(
            lambda: self._rename(
                self._child(parent, name), self._child(new_parent, new_name), replace, program
            )
        )

    def _rename(self, source: str, target: str, replace: bool, program: Program) -> None:
        node = self._stat(source, errno.ENOENT).node
        if source == target:
            return
        if existing := self._shown.stat(target):
            if not replace:
                raise fail(errno.EEXIST)
            if existing.node.is_dir != node.is_dir:
                raise fail(errno.ENOTDIR if node.is_dir else errno.EISDIR)
            if node.is_dir and self.brain.names(target):
                raise fail(errno.ENOTEMPTY)
        self._names.rename(source, target, program)

    async def setattr(self, node: Node, update: Update, handle: Handle | None) -> Stat:
        self._check_writable()
        if update.size is not None:
            await self._files.truncate(
                await self.getattr(node), update.size, handle, update.program
            )
        await self.getattr(node)
        if node.path is not None and self.brain.kind(node.path):
            self.brain.set_attributes(node.path, update)
        elif file := self._open_files.get(node):
            file.set_nameless(update)
        return await self.getattr(node)
