"""The filesystem over a store of documents: cached, writable and journalled."""

import contextlib
import errno
import logging
import os
import stat
from collections.abc import AsyncIterator, Awaitable, Callable

import trio
from msgspec.structs import replace

from brainfs.stores.base import Store, Usage
from brainfs.stores.errors import Invalid, NameTooLong, StoreError
from brainfs.stores.merge import is_conflict_copy
from brainfs.stores.paths import FACTS, check_path, is_reserved, is_server_index, join
from brainfs.stores.tasks import together
from brainfs.vfs.edits.attributes import Attributes
from brainfs.vfs.edits.drafts import Drafts
from brainfs.vfs.edits.factsfile import FactsFile
from brainfs.vfs.edits.files import Files
from brainfs.vfs.edits.handles import OpenFiles, Standing
from brainfs.vfs.edits.journal import Journal
from brainfs.vfs.edits.links import Links
from brainfs.vfs.edits.namespace import Namespace
from brainfs.vfs.edits.overlay import Overlay
from brainfs.vfs.edits.pending import Pending
from brainfs.vfs.edits.reads import Reads, Seen
from brainfs.vfs.edits.rebase import Rebaser
from brainfs.vfs.edits.records import Content
from brainfs.vfs.edits.shapes import Shapes
from brainfs.vfs.edits.updates import Updates
from brainfs.vfs.edits.view import View
from brainfs.vfs.interface import (
    UNSEEN,
    Filesystem,
    Handle,
    Owner,
    Program,
    Report,
    Settings,
    Stat,
    Update,
    fail,
)
from brainfs.vfs.nodes import Node
from brainfs.vfs.replica.blobs import EMPTY, Blob, Body
from brainfs.vfs.replica.follower import Followers
from brainfs.vfs.replica.link import Link
from brainfs.vfs.replica.replica import Known, Replica
from brainfs.vfs.sending.sender import Sender
from brainfs.vfs.sending.sharing import Sharer
from brainfs.vfs.sending.syncing import Syncer
from brainfs.vfs.sending.waiting import Until

log = logging.getLogger(__name__)

_CHORE_PERIOD = 0.5
_LOW_SPACE = 16 * 1024 * 1024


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
        self.followers = followers = Followers()
        # Says whether these bytes were ever a version of the file. History knows, where it is kept.
        self.past: Callable[[str, Blob], bool] = lambda path, data: False
        self.pool = pool = journal.pool
        self.link = link = Link(store)
        self.known = known = Known(journal.folder, pool, settings, local=store.traits.local)
        pool.find_leftovers()
        self._overlay = overlay = Overlay(journal, settings, followers, known.tree.file)
        self.shapes = shapes = Shapes(settings, overlay, store.disk)
        pending = Pending()
        nodes, observer = self.nodes, self.observers
        nodes.kept, nodes.reserved = lambda path: overlay.attr(path).inode, overlay.inodes
        self.view = view = View(settings, nodes, overlay, shapes, known, pool)
        self._reads = reads = Reads()
        self._open_files = opened = OpenFiles(view, nodes, reads, pool, observer)
        self._updates = updates = Updates(view, overlay, known.cache, nodes, opened, link, observer)
        self.replica = replica = Replica(link, known, pool, updates, followers, nursery)
        self._rebaser = rebaser = Rebaser(
            view, overlay, reads, pool, lambda path, data: self.past(path, data)
        )
        self._drafts = drafts = Drafts(
            followers, view, overlay, pending, opened, reads, rebaser, pool, observer
        )
        self._files = Files(view, overlay, opened, drafts, reads, replica, pool)
        self._attributes = Attributes(settings, view, overlay, shapes, replica, observer, nodes)
        self._facts = FactsFile(
            settings, view, overlay, shapes, pending, known.freshness, replica, updates, pool
        )
        self._links = Links(view, overlay, self._look)
        self._sharer = Sharer(settings, view, overlay, shapes, self._facts, replica, link)
        self._names = Namespace(
            settings,
            view,
            overlay,
            shapes,
            self._attributes,
            pending,
            drafts,
            opened,
            reads,
            rebaser,
            nodes,
            replica,
            observer,
            store.traits.longest_path,
        )
        self._sender = sender = Sender(
            view, overlay, journal, pending, replica, link, updates, self._sharer
        )
        self.outbox, self.waiter = sender.outbox, sender.waiter
        self._syncer = Syncer(
            settings, overlay, pending, opened, drafts, self._facts, self._sharer, sender.waiter
        )

    @classmethod
    @contextlib.asynccontextmanager
    async def running(
        cls, store: Store, journal: Journal, settings: Settings
    ) -> AsyncIterator["CachedFilesystem"]:
        async with trio.open_nursery() as nursery:
            fs = cls(store, journal, settings, nursery)
            for task in (fs.link.run, *fs.replica.tasks(), fs._facts.run, fs._do_chores):
                nursery.start_soon(_keep_running, task)
            if not settings.read_only:
                fs._names.undo_interrupted_saves()
                for task in fs._sender.tasks:
                    nursery.start_soon(_keep_running, task)
            try:
                with fs.followers.joined_by(fs._facts):
                    yield fs
            finally:
                nursery.cancel_scope.cancel()
                fs.replica.save()
                fs.known.snapshot.close()
                journal.pool.collect()

    async def warm_up(self) -> None:
        await self.replica.warm_up()

    async def _look(self, path: str) -> None:
        if origin := self.view.to_check(path):
            await self._with_facts(self.replica.look, origin)

    async def _with_facts(self, look: Callable[[str], Awaitable[None]], path: str) -> None:
        if self._facts.is_fresh():
            await look(path)
        else:
            await together(lambda: look(path), self._facts.refresh)

    async def _do_chores(self) -> None:
        pool = self.pool
        while True:
            await trio.sleep(_CHORE_PERIOD)
            try:
                self.replica.save()
                if self._overlay.changes and self.free_bytes() < _LOW_SPACE:
                    self.known.cache.make_room()
                while pool.garbage:
                    pool.collect(100)
                    await trio.lowlevel.checkpoint()
                self._drafts.queue_open()
            except OSError as error:
                self.link.note(error)

    def report(self) -> Report:
        problem, revived = self.link.problem, self.outbox.remarks("revived")
        return Report(
            connected=problem is None,
            problem=None if problem is None else str(problem),
            last_error=self.link.last_error,
            events=self.link.following,
            queue=self.outbox.queue(),
            conflicts=sorted(
                entry.path
                for entry in self.known.tree.files_below("")
                if (is_conflict_copy(entry.path) or entry.path in revived)
                and self.view.kind(entry.path)
            ),
            overwrites=self.outbox.remarks("overwrite"),
        )

    async def usage(self) -> Usage:
        if self.link.problem is None:
            with contextlib.suppress(StoreError), trio.move_on_after(1):
                if usage := await self.link.store.usage():
                    return usage
        return Usage(self.replica.count(""), self.known.tree.total_size)

    def free_bytes(self) -> int:
        return self.pool.free_bytes()

    def peek(self, path: str) -> Stat | None:
        return self._open_files.showing(self.view.stat(path))

    def recall(self, parent: Node, name: str) -> Stat | None:
        path = join(parent.live_path(), name)
        if self.known.tree.file(path):
            return self._fresh_file(path)
        if self._open_files.at(path) or not self._is_fresh(self._looked_up(parent, name)):
            return None
        return self._stat(path, errno.ENOENT)

    def recall_node(self, node: Node) -> Stat | None:
        path = node.path
        if path is None:
            return None
        if node.is_dir:
            found = self.view.stat(path) if self._is_fresh(path) else None
        else:
            found = self._fresh_file(path) if self.known.tree.file(path) else None
        return found if found and found.node is node else None

    def _is_fresh(self, path: str) -> bool:
        """Whether `_look` would have nothing to wait for."""
        origin = self.view.to_check(path)
        return not origin or (self.replica.is_fresh(origin) and self._facts.is_fresh())

    def _fresh_file(self, path: str) -> Stat | None:
        """A stored file, if what is known of it has not expired."""
        found, now = self.peek(path), trio.current_time()
        if found is None or found.valid_until <= now or not stat.S_ISREG(found.mode):
            return None
        self.replica.look_ahead(path, now)
        return found if self._facts.is_fresh() else None

    async def lookup(self, parent: Node, name: str) -> Stat:
        path = self._looked_up(parent, name)
        await self._look(path)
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
        check_path(path, self.link.store.traits.longest_path)
        if is_reserved(name) or path == FACTS:
            raise Invalid(f"{name!r} is a name that brain servers keep for themselves")
        return path

    def _stat(self, path: str, missing: int = errno.ESTALE) -> Stat:
        if (found := self.peek(path)) is None:
            raise fail(missing)
        return found

    async def getattr(self, node: Node) -> Stat:
        if found := self.recall_node(node):
            return found
        file = self._open_files.get(node)
        path = file.path if file and file.standing is Standing.FOLLOWING else node.path
        if path:
            await self._look(path)
        if file := self._open_files.get(node):
            await self._files.refresh(file)
        found = None if node.path is None else self.peek(node.path)
        if found and found.node is node:
            return found
        if file:
            return file.stat()
        if node.is_dir and node.path is not None:  # A program may still stand in it.
            return self.view.other_stat(node.path, "dir")
        if isinstance(node.remains, Stat):
            return node.remains
        raise fail(errno.ESTALE)

    def settle_folder(self, node: Node, *, in_use: bool) -> None:
        self._updates.settle_folder(node, in_use=in_use)

    async def listdir(self, node: Node) -> list[str]:
        await self._with_facts(self.replica.look_inside, node.live_path())
        names = self.view.names(node.live_path())
        return names if node.path else [name for name in names if not is_server_index(name)]

    async def open(self, node: Node, flags: int, program: Program = UNSEEN) -> Handle:
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            self._check_writable()
        elif self.settings.prefetch and node.path:
            self.replica.note_open(node.path)
        handle = await self._files.open(shown := await self.getattr(node), flags, program)
        if flags & os.O_TRUNC and program.uid:
            self._attributes.drop_privileges(
                self.peek(node.path or "") if shown.mode & 0o6000 else None
            )
        return handle

    async def read(self, handle: Handle, offset: int, length: int) -> bytes:
        return self._files.read(handle, offset, length)

    async def write(self, handle: Handle, offset: int | None, data: bytes) -> None:
        await self._files.write(handle, offset, data)
        if handle.direct and handle.program.uid and handle.node.path:
            self._attributes.drop_privileges(self.peek(handle.node.path))

    def flush(self, handle: Handle) -> None:
        if handle.changed:
            self._drafts.flush(self._open_files[handle.node])

    def release(self, handle: Handle) -> None:
        self._files.release(handle)

    def note_output(self, handle: Handle, name: str) -> None:
        self._files.note_output(handle, name)

    def forget_program(self, key: int) -> None:
        self._reads.forget_program(key)

    async def readlink(self, node: Node) -> bytes:
        await self._look(node.live_path())
        path = node.live_path()
        link = self.view.link(path)
        if link is None or link.target != node.variant:
            raise fail(errno.ESTALE)
        if not await self._links.may_follow(path, link):
            raise fail(errno.EACCES)
        return link.target

    async def fsync(self, node: Node, program: Program = UNSEEN) -> None:
        await self._syncer.fsync(node, program)

    async def sync(self, folder: str = "", until: Until = Until.TIDY) -> None:
        await self._syncer.sync(folder, until)

    def let_go_of_the_past(self, is_meant: Callable[[str], bool]) -> None:
        """Stop referring to these paths' earlier contents, so that their blobs can be removed."""

        def is_past(path: str, seen: Seen) -> bool:
            body = self.view.body(path) if is_meant(path) else None
            is_shown = isinstance(body, Body) and body.fingerprint == seen.fingerprint
            return is_meant(path) and not is_shown

        self._reads.forget_bytes(is_past)
        self._rebaser.forget_removals(is_meant)
        self.outbox.forget_commits(is_meant)

    def disown_link(self, path: str) -> None:
        """Hold the link at `path` to the rules for links from elsewhere."""
        if (attr := self._overlay.attr(path)).target:
            self._overlay.apply({}, {path: replace(attr, foreign=True)})

    def close_files(self) -> None:
        """No more requests will come, so what programs wrote is all there is."""
        self._drafts.close_all()
        if not self.settings.read_only:
            self._sharer.flush()

    def _check_writable(self) -> None:
        if self.settings.read_only:
            raise fail(errno.EROFS)

    def _vacant(self, parent: Node, name: str, taken: int = errno.EEXIST) -> str:
        self._check_writable()
        path = self._child(parent, name)
        if self._updates.has_moved(parent.live_path()):
            raise fail(errno.ESTALE)
        # The kernel has just looked the name up, so only what is known since then counts.
        if self.view.kind(path):
            raise fail(taken)
        return path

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
        attr = self._attributes.new(path, stat.S_IFREG | stat.S_IMODE(mode), owner)
        if flags & os.O_APPEND and path not in self._overlay.changes:
            self._names.add(path, attr, Content(path, EMPTY))
            found = self._stat(path)
            return self._files.create(found, flags, program), found
        start = self._names.start_of(path, program)
        draft = self._drafts.place(path, EMPTY, {path: attr, **self._names.touch_parent(path)})
        found = self._stat(path)
        handle = self._files.create(found, flags, program)
        self._drafts.adopt(self._open_files[found.node], program, start, draft)
        return handle, found

    async def mkdir(self, parent: Node, name: str, mode: int, owner: Owner) -> Stat:
        path = self._vacant(parent, name)
        self._names.add(path, self._attributes.new(path, stat.S_IFDIR | stat.S_IMODE(mode), owner))
        return self._stat(path)

    async def symlink(self, parent: Node, name: str, target: bytes, owner: Owner) -> Stat:
        path = self._vacant(parent, name)
        self._names.add(path, self._attributes.new(path, stat.S_IFLNK, owner, target=target))
        return self._stat(path)

    async def mknod(self, parent: Node, name: str, mode: int, rdev: int, owner: Owner) -> Stat:
        path = self._vacant(parent, name)
        self._names.add(path, self._attributes.new(path, mode, owner, rdev=rdev))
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
        path = self._child(parent, name)
        if self._stat(path, errno.ENOENT).node.is_dir:
            raise fail(errno.EISDIR)
        self._names.unlink(path, program)

    async def rmdir(self, parent: Node, name: str) -> None:
        self._check_writable()
        await self._with_facts(self.replica.look_below, self._child(parent, name))
        path = self._child(parent, name)
        if not self._stat(path, errno.ENOENT).node.is_dir:
            raise fail(errno.ENOTDIR)
        if self.view.names(path):
            raise fail(errno.ENOTEMPTY)
        self._names.remove(path)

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
                await self._with_facts(self.replica.look_below, path)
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
        self._names.rename(source, target, program)

    async def setattr(self, node: Node, update: Update, handle: Handle | None) -> Stat:
        self._check_writable()
        if update.size is not None:
            await self._files.truncate(
                await self.getattr(node), update.size, handle, update.program
            )
        shown = await self.getattr(node)
        if node.path is not None and self.view.kind(node.path):
            self._attributes.set(shown, update)
        elif file := self._open_files.get(node):
            self._attributes.set_nameless(file, update)
        return await self.getattr(node)
