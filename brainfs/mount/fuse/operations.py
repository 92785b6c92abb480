"""FUSE requests, translated for a `Filesystem`. No error in one of them ends the mount."""

import contextlib
import errno
import functools
import itertools
import logging
import os
import stat
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from dataclasses import dataclass, field
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import pyfuse3
from pyfuse3 import (
    EntryAttributes,
    FileHandleT,
    FileInfo,
    FileNameT,
    FlagT,
    InodeT,
    ModeT,
    RequestContext,
)

from brainfs.engine.data.files import Owner
from brainfs.mount.fuse.callers import Callers, named, outputs
from brainfs.mount.fuse.echo import Echo
from brainfs.mount.fuse.errors import to_errno
from brainfs.mount.fuse.inodes import Inodes
from brainfs.mount.fuse.trace import Trace
from brainfs.mount.interface import Filesystem, Handle, Program, Update, fail
from brainfs.mount.nodes import Node
from brainfs.stores.paths import MAX_NAME, join, split

P = ParamSpec("P")
T = TypeVar("T")

_BLOCK = 4096
_FILLED_SIZE = 32 * 1024
# The echo helper's handle, behind which there is no file.
_NO_HANDLE = FileHandleT(0)


def _answers(
    handler: Callable[Concatenate["Operations", P], Awaitable[T]],
) -> Callable[Concatenate["Operations", P], Coroutine[Any, Any, T]]:
    operation, parameters = handler.__name__, handler.__code__.co_varnames[1:]

    @functools.wraps(handler)
    async def guarded(self: "Operations", /, *args: P.args, **kwargs: P.kwargs) -> T:
        trace = None
        if self.is_traced:
            trace = Trace(operation, zip(parameters, args, strict=False), self.path_of)
        try:
            reply = await handler(self, *args, **kwargs)
        except Exception as error:
            code = to_errno(error, operation)
            if trace:
                trace.end(errno.errorcode.get(code, str(code)))
            raise pyfuse3.FUSEError(code) from None
        if trace:
            trace.end("done")
        return reply

    return guarded


def _text(name: bytes) -> str:
    """Names are UTF-8 whatever the locale. Other bytes survive until a check refuses them."""
    return name.decode("utf-8", "surrogateescape")


class _Opener(NamedTuple):
    """Requests on an open file do not say who makes them, so they count as its opener's."""

    thread: int
    program: Program


@dataclass
class _OpenFolder:
    node: Node
    opener: _Opener
    names: list[str] = field(default_factory=list)


class Operations(pyfuse3.Operations):
    """One method for each kind of request. Each error becomes an errno."""

    supports_dot_lookup = False

    def __init__(self, fs: Filesystem, mountpoint: str) -> None:
        super().__init__()
        self.is_traced = logging.getLogger(__name__).isEnabledFor(logging.DEBUG)
        self._fs = fs
        self._inodes = Inodes(fs.nodes.root)
        self._node = self._inodes.node
        self.echo = Echo(fs, self._inodes, mountpoint)
        self.callers = Callers(fs.forget_program)
        self._waiting = self.callers.interruptible
        self._numbers = itertools.count(1)
        self._files: dict[int, Handle] = {}
        self._threads: dict[int, int] = {}
        self._folders: dict[int, _OpenFolder] = {}

    def path_of(self, parameter: str, number: int) -> str | None:
        if parameter == "fh":
            opened = self._files.get(number) or self._folders.get(number)
            return opened.node.path if opened else None
        with contextlib.suppress(OSError):
            return self._node(number).path
        return None

    def _program(self, ctx: RequestContext, *, writes: bool = True) -> Program:
        program = self.callers.identify(ctx.pid, ctx.uid)
        return named(program) if writes else program

    @_answers
    async def lookup(
        self, parent_inode: InodeT, name: FileNameT, ctx: RequestContext
    ) -> EntryAttributes:
        parent, text, fs = self._node(parent_inode), _text(name), self._fs
        if ctx.pid == self.echo.pid:
            return self._inodes.entry(self.echo.lookup(parent, text))
        found = await self._waiting(ctx.pid, fs.lookup(parent, text))
        return self._inodes.entry(found)

    async def forget(self, inode_list: Sequence[tuple[InodeT, int]]) -> None:
        self._inodes.forget(inode_list)

    @_answers
    async def getattr(self, inode: InodeT, ctx: RequestContext) -> EntryAttributes:
        node, fs = self._node(inode), self._fs
        if ctx.pid == self.echo.pid:
            return self._inodes.attributes(self.echo.getattr(node))
        found = await self._waiting(ctx.pid, fs.getattr(node))
        return self._inodes.attributes(found)

    @_answers
    async def setattr(
        self,
        inode: InodeT,
        attr: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        fh: FileHandleT | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        node = self._node(inode)
        if ctx.pid == self.echo.pid:
            return self._inodes.attributes(self.echo.setattr(node))
        update = Update(
            size=attr.st_size if fields.update_size else None,
            mode=attr.st_mode if fields.update_mode else None,
            uid=attr.st_uid if fields.update_uid else None,
            gid=attr.st_gid if fields.update_gid else None,
            mtime_ns=attr.st_mtime_ns if fields.update_mtime else None,
            atime_ns=attr.st_atime_ns if fields.update_atime else None,
            program=self._program(ctx, writes=fields.update_size),
        )
        handle = None if fh is None else self._files.get(fh)
        return self._inodes.attributes(
            await self._waiting(ctx.pid, self._fs.setattr(node, update, handle))
        )

    @_answers
    async def opendir(self, inode: InodeT, ctx: RequestContext) -> FileHandleT:
        number = next(self._numbers)
        self._folders[number] = _OpenFolder(
            self._node(inode), _Opener(ctx.pid, self._program(ctx, writes=False))
        )
        return FileHandleT(number)

    @_answers
    async def readdir(self, fh: FileHandleT, start_id: int, token: pyfuse3.ReaddirToken) -> None:
        folder = self._folders[fh]
        if folder.node.path is None:
            return
        if start_id == 0 or not folder.names:
            names = await self._waiting(folder.opener.thread, self._fs.listdir(folder.node))
            folder.names = [".", "..", *names]
        path = folder.node.live_path()
        for index in range(start_id, len(folder.names)):
            name = folder.names[index]
            found = self._fs.peek(join(path, name) if index > 1 else (path, split(path)[0])[index])
            if found is None:
                continue
            raw = FileNameT(name.encode("utf-8", "surrogateescape"))
            if not pyfuse3.readdir_reply(token, raw, self._inodes.attributes(found), index + 1):
                return
            if index > 1:
                self._inodes.count_lookup(found)

    @_answers
    async def fsyncdir(self, fh: FileHandleT, datasync: bool) -> None:
        node, (thread, program) = self._folders[fh].node, self._folders[fh].opener
        await self._waiting(thread, self._fs.fsync(node, named(program)))

    @_answers
    async def releasedir(self, fh: FileHandleT) -> None:
        del self._folders[fh]

    def _opened(self, handle: Handle, ctx: RequestContext) -> FileInfo:
        number = FileHandleT(next(self._numbers))
        self._files[number], self._threads[number] = handle, ctx.pid
        self._inodes.count_open(handle)
        return FileInfo(fh=number, direct_io=handle.direct, keep_cache=handle.keep_cache)

    @_answers
    async def open(self, inode: InodeT, flags: FlagT, ctx: RequestContext) -> FileInfo:
        if ctx.pid == self.echo.pid:
            return FileInfo(fh=_NO_HANDLE)
        program = self._program(ctx, writes=flags & os.O_ACCMODE != os.O_RDONLY)
        node, fs = self._node(inode), self._fs
        handle = fs.open_at_once(node, flags, program) or await self._waiting(
            ctx.pid, fs.open(node, flags, program)
        )
        if (
            handle.rereads
            and not handle.writes
            and self._fs.settings.is_editor(named(program).name)
        ):
            handle.direct = True  # So that `read` can tell whether this is for a backup.
        is_plain = not (handle.writes or handle.direct or handle.is_watched)
        if is_plain and self._inodes.is_unopened(handle.node):
            await self._fill(handle)
        return self._opened(handle, ctx)

    async def _fill(self, handle: Handle) -> None:
        told = self._inodes.told(handle.node)
        if told and 0 < told.size <= _FILLED_SIZE:
            with contextlib.suppress(OSError):  # The program's own read will report it.
                content = await self._fs.read(handle, 0, told.size + 1)
                handle.keep_cache = self._inodes.fill(handle.node, content)

    @_answers
    async def create(
        self, parent_inode: InodeT, name: FileNameT, mode: ModeT, flags: FlagT, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        parent, owner = self._node(parent_inode), Owner(ctx.uid, ctx.gid)
        handle, made = await self._fs.create(
            parent, _text(name), mode, flags, owner, self._program(ctx)
        )
        entry = self._inodes.entry(made)  # Only an inode that is held can count its opens.
        return self._opened(handle, ctx), entry

    @_answers
    async def read(self, fh: FileHandleT, off: int, size: int) -> bytes:
        self._inodes.record_read(handle := self._files[fh])
        if handle.rereads and handle.direct and not off:
            for name in outputs(handle.program):
                self._fs.record_output(handle, name)
        return await self._fs.read(handle, off, size)

    @_answers
    async def write(self, fh: FileHandleT, off: int, buf: bytes) -> int:
        handle = self._files[fh]
        # The kernel writes mapped pages back through any handle, also one with O_APPEND.
        is_page = not handle.direct and self._inodes.is_write_back(handle.node, off, len(buf))
        await self._fs.write(handle, None if handle.appends and not is_page else off, buf)
        self._inodes.record_write(handle.node, off + len(buf))
        return len(buf)

    @_answers
    async def flush(self, fh: FileHandleT) -> None:
        # After this answer, the kernel stops asking. `open` cannot be declined in the same way,
        # since pyfuse3 would then not say which file a `read` is for.
        if self._fs.settings.read_only:
            raise fail(errno.ENOSYS)
        if fh != _NO_HANDLE:
            await self._fs.flush(self._files[fh])

    @_answers
    async def fsync(self, fh: FileHandleT, datasync: bool) -> None:
        handle = self._files[fh]
        await self._waiting(self._threads[fh], self._fs.fsync(handle.node, named(handle.program)))

    @_answers
    async def release(self, fh: FileHandleT) -> None:
        if fh != _NO_HANDLE:
            del self._threads[fh]
            self._inodes.record_release(handle := self._files.pop(fh))
            self._fs.release(handle)

    @_answers
    async def mknod(
        self, parent_inode: InodeT, name: FileNameT, mode: ModeT, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        parent, owner = self._node(parent_inode), Owner(ctx.uid, ctx.gid)
        if ctx.pid == self.echo.pid:
            return self._inodes.entry(self.echo.make(parent, _text(name), is_dir=False))
        if not stat.S_ISREG(mode):
            return self._inodes.entry(await self._fs.mknod(parent, _text(name), mode, rdev, owner))
        flags = os.O_WRONLY | os.O_EXCL
        handle, made = await self._fs.create(
            parent, _text(name), mode, flags, owner, self._program(ctx)
        )
        self._fs.release(handle)
        return self._inodes.entry(made)

    @_answers
    async def mkdir(
        self, parent_inode: InodeT, name: FileNameT, mode: ModeT, ctx: RequestContext
    ) -> EntryAttributes:
        parent, owner = self._node(parent_inode), Owner(ctx.uid, ctx.gid)
        if ctx.pid == self.echo.pid:
            return self._inodes.entry(self.echo.make(parent, _text(name), is_dir=True))
        return self._inodes.entry(await self._fs.mkdir(parent, _text(name), mode, owner))

    @_answers
    async def symlink(
        self, parent_inode: InodeT, name: FileNameT, target: FileNameT, ctx: RequestContext
    ) -> EntryAttributes:
        parent, owner = self._node(parent_inode), Owner(ctx.uid, ctx.gid)
        if ctx.pid == self.echo.pid:
            return self._inodes.entry(self.echo.make(parent, _text(name), is_dir=False))
        return self._inodes.entry(await self._fs.symlink(parent, _text(name), target, owner))

    @_answers
    async def readlink(self, inode: InodeT, ctx: RequestContext) -> FileNameT:
        return FileNameT(await self._fs.readlink(self._node(inode)))

    @_answers
    async def link(
        self, inode: InodeT, new_parent_inode: InodeT, new_name: FileNameT, ctx: RequestContext
    ) -> EntryAttributes:
        node, parent = self._node(inode), self._node(new_parent_inode)
        linking = self._fs.hard_link(node, parent, _text(new_name), self._program(ctx))
        return self._inodes.entry(await self._waiting(ctx.pid, linking))

    @_answers
    async def unlink(self, parent_inode: InodeT, name: FileNameT, ctx: RequestContext) -> None:
        if ctx.pid == self.echo.pid:
            self.echo.remove(self._node(parent_inode), _text(name))
        else:
            await self._fs.unlink(self._node(parent_inode), _text(name), self._program(ctx))

    @_answers
    async def rmdir(self, parent_inode: InodeT, name: FileNameT, ctx: RequestContext) -> None:
        if ctx.pid == self.echo.pid:
            self.echo.remove(self._node(parent_inode), _text(name))
        else:
            await self._waiting(ctx.pid, self._fs.rmdir(self._node(parent_inode), _text(name)))

    @_answers
    async def rename(
        self,
        parent_inode_old: InodeT,
        name_old: FileNameT,
        parent_inode_new: InodeT,
        name_new: FileNameT,
        flags: FlagT,
        ctx: RequestContext,
    ) -> None:
        if flags & ~pyfuse3.RENAME_NOREPLACE:
            raise fail(errno.EINVAL)
        old, new = self._node(parent_inode_old), self._node(parent_inode_new)
        renaming = self._fs.rename(
            old,
            _text(name_old),
            new,
            _text(name_new),
            replace=not flags,
            program=self._program(ctx),
        )
        await self._waiting(ctx.pid, renaming)

    @_answers
    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        usage = await self._fs.usage()
        reply = pyfuse3.StatvfsData()
        reply.f_bsize = reply.f_frsize = _BLOCK
        reply.f_bfree = reply.f_bavail = reply.f_ffree = reply.f_favail = (
            self._fs.free_bytes() // _BLOCK
        )
        reply.f_blocks = reply.f_bfree + min(-(-usage.bytes // _BLOCK), 2**60)
        reply.f_files = reply.f_ffree + usage.files
        reply.f_namemax = MAX_NAME
        return reply
