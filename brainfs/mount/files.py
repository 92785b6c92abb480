"""Opening, reading and writing files."""

import errno
import os

import trio
from cachetools import TTLCache
from msgspec.structs import replace

from brainfs.engine.journal.merging import is_binary
from brainfs.engine.journal.version import Version
from brainfs.engine.parts import Engine
from brainfs.engine.replica.blobs import EMPTY, Body, Draft
from brainfs.engine.replica.connection import AWAY
from brainfs.mount.databases import is_written_elsewhere
from brainfs.mount.drafts import Drafts
from brainfs.mount.edit import EditAction
from brainfs.mount.handles import OpenFile, OpenFiles, Standing
from brainfs.mount.interface import Handle, Program, Stat, fail
from brainfs.mount.nodes import Node
from brainfs.mount.reads import Reads
from brainfs.stores.base import MAX_FILE_SIZE
from brainfs.stores.paths import split
from brainfs.system import clock
from brainfs.text.editors import is_backup, may_be_backup_of

_ATTEMPTS = 8


class Files:
    """Answers `open`, `read`, `write` and `release`, and records who has seen which version."""

    def __init__(self, engine: Engine, open_files: OpenFiles, reads: Reads, drafts: Drafts) -> None:
        self._view = engine.view
        self._overlay = engine.overlay
        self._replica = engine.replica
        self._pool = engine.pool
        self._open = open_files
        self._reads = reads
        self._drafts = drafts
        # Processes that were just told to look a name up again. The kernel does that only once.
        self._sent_back: TTLCache[tuple[int, str], Node] = TTLCache(256, 1, trio.current_time)
        # For each open reader that `rereads`, the version that its program knew.
        self._read_before: dict[Handle, Version] = {}

    async def refresh(self, file: OpenFile) -> None:
        """Find out whether an open file's path has grown or was replaced, if it has changed."""
        for _ in range(_ATTEMPTS):
            known, origin = self._open.lag(file), self._view.origin(file.path)
            if known is None:
                return
            if (
                origin is None
                or self._view.body(file.path)
                or self._view.size(file.path) < known.size
            ):
                self._open.catch_up(file)
                return
            try:
                held = await self._replica.load(origin)
            except AWAY:
                return
            if held is None or self._view.body(file.path):
                self._open.catch_up(file)
                return

    async def open(self, shown: Stat, flags: int, program: Program) -> Handle:
        handle = Handle.for_flags(shown.node, flags, program)
        file = self._open.attach(shown, handle)
        try:
            truncates = flags & os.O_TRUNC
            if not truncates and not handle.only_appends:
                await self._load(file, handle)
            if file.standing in (Standing.FOLLOWING, Standing.SUPERSEDED):
                self._send_back(file, program)
            else:
                self._admit(file, program)
            if handle.writes and handle.reads and not truncates:
                self._check_database(file)
            if truncates:
                start = self._reads.last(program, file.path)
                self._empty(file, handle, start)
            elif isinstance(file.content, Body) and not handle.only_appends:
                self._record_open(file, handle, file.content)
        except BaseException:
            self._open.detach(handle)
            raise
        return handle

    def open_to_read(self, shown: Stat, program: Program, body: Body) -> Handle:
        """Like `open`, for a file that nobody has open and whose path holds `body`."""
        file = self._open.attach(shown, handle := Handle(shown.node, program))
        file.content = body
        self._admit(file, program)
        self._record_open(file, handle, body)
        return handle

    def _admit(self, file: OpenFile, program: Program) -> None:
        if (program.process, file.path) in self._sent_back:
            self._sent_back.pop((program.process, file.path), None)

    def _check_database(self, file: OpenFile) -> None:
        if is_written_elsewhere(file.path, file.content, self._overlay, self._replica):
            raise fail(errno.EROFS)

    def _send_back(self, file: OpenFile, program: Program) -> None:
        """Only an outdated entry in the kernel leads to a superseded file."""
        key = program.process, file.path
        if self._sent_back.pop(key, file.node) is file.node:
            self._sent_back[key] = file.node
            raise fail(errno.ESTALE)

    async def _load(self, file: OpenFile, handle: Handle) -> None:
        """Give the file the content that its path has now."""
        for _ in range(_ATTEMPTS):
            origin = self._view.origin(file.path) if file.standing is Standing.CURRENT else None
            held = await self._replica.load(origin) if origin else None
            if file.standing is not Standing.CURRENT:
                return
            body = self._view.body(file.node.live_path())
            if body is None and self._view.kind(file.path) != "file":
                raise fail(errno.ESTALE)
            if body is not None:
                if file.content is None or len(file.handles) == 1:
                    file.content = body
                else:
                    # This handle must not hold the file to the version that the others have.
                    seen = file.handles.pop(handle)
                    self._open.catch_up(file)
                    file.handles[handle] = seen
                return
            del held
        raise fail(errno.EIO)

    def _record_open(self, file: OpenFile, handle: Handle, body: Body) -> None:
        """The kernel serves reads from its cache, so opening for reading counts as reading."""
        known = self._reads.last if handle.writes else self._reads.own
        node, before = file.node, known(handle.program, file.path)
        handle.keep_cache, node.paged = node.paged == body.key, body.key
        handle.size = body.size
        outdated = before is not None and before.fingerprint != body.fingerprint
        if handle.writes and not handle.appends and (outdated or not handle.reads):
            file.behind.add(handle)
            handle.keep_cache &= not handle.reads
            return
        # If another program filled the kernel's cache, a read by one that is behind would not show.
        handle.direct = bool(file.behind) and any(other.reads for other in file.behind)
        if before and outdated and not before.is_borrowed:
            handle.rereads, self._read_before[handle] = True, before
        self._record_read(file, handle, body)

    def _record_read(self, file: OpenFile, handle: Handle, body: Body) -> None:
        seen = file.handles[handle] = self._seen(file, body)
        self._reads.record_read(handle.program, file.path, seen)
        self._view.record_read(file.path, file.standing is Standing.CURRENT)

    def _seen(self, file: OpenFile, body: Body) -> Version:
        return self._view.version(file.path, body, None if body.tail.size else body.entry)

    def create(self, shown: Stat, flags: int, program: Program) -> Handle:
        handle = Handle.for_flags(shown.node, flags, program)
        handle.changed = True
        file = self._open.attach(shown, handle)
        if not handle.only_appends:
            file.content = self._view.body(file.path)
        self._reads.record_created(program, shown.node)
        for reader in list(self._read_before) if is_backup(file.path) else ():
            if reader.program.process == program.process:
                self.record_output(reader, split(file.path)[1])
        return handle

    def record_output(self, handle: Handle, name: str) -> None:
        """An editor that copies a file to a backup does not take in what it reads there."""
        file = self._open[handle.node]
        if may_be_backup_of(name, file.path) and (known := self._read_before.pop(handle, None)):
            self._reads.record_read(handle.program, file.path, known)
            self._view.record_read(file.path, False)

    def read(self, handle: Handle, offset: int, length: int) -> bytes:
        file = self._open[handle.node]
        content = file.content or Body(EMPTY)
        if isinstance(content, Body) and not handle.direct:
            for other in [other for other in file.behind if other.reads]:
                file.behind.remove(other)
                self._record_read(file, other, content)
            if file.node.paged != content.key:
                file.node.paged = None
        return content.read(offset, length)

    async def write(self, handle: Handle, offset: int | None, data: bytes) -> None:
        file = self._open[handle.node]
        file.node.paged = None
        if offset is None and not isinstance(file.content, Draft):
            self._append(file, handle, data)
        else:
            draft = await self._draft(file, handle, offset or 0)
            if (draft.size if offset is None else offset) + len(data) > MAX_FILE_SIZE:
                raise fail(errno.EFBIG)
            try:
                draft.write(draft.size if offset is None else offset, data)
            except OSError:
                self._after(file, handle, EditAction.RUN_OUT_OF_SPACE)
                raise
            self._after(file, handle, EditAction.WRITE)
        if file.standing is not Standing.UNLINKED:
            file.edit.count(len(data), appended=offset is None)

    def _after(self, file: OpenFile, handle: Handle, action: EditAction) -> None:
        handle.changed = True
        file.node.paged = None
        file.behind.clear()
        if file.standing is not Standing.UNLINKED:
            file.edit.after(action)

    def _append(self, file: OpenFile, handle: Handle, data: bytes) -> None:
        path, current = file.path, self._open.at(file.path)
        if self._view.size(path) + len(data) > MAX_FILE_SIZE:
            raise fail(errno.EFBIG)
        in_step = current and not self._open.lag(current)
        if current and isinstance(current.content, Draft):
            current.content.append(data)
        else:
            self._drafts.append(path, data, handle.program)
        if current and in_step:
            self._open.catch_up(current, appended_here=True)
        if file is not current:
            file.shown = replace(file.shown, mtime_ns=clock.now_ns())
            if file.standing is Standing.SUPERSEDED and isinstance(file.content, Body):
                file.content = Body(file.content.head, self._pool.extend(file.content.tail, data))
        self._after(file, handle, EditAction.JOURNAL)

    def _earlier_read(self, file: OpenFile, handle: Handle) -> Version | None:
        return self._reads.last(handle.program, file.path) if handle in file.behind else None

    async def _draft(self, file: OpenFile, handle: Handle, offset: int) -> Draft:
        """The draft to write into at `offset`, begun if need be."""
        if file.content is None:
            await self._load(file, handle)
        content = file.content or Body(EMPTY)
        if isinstance(content, Draft):
            return content
        self._check_database(file)
        start = self._earlier_read(file, handle)
        body = start.body if start else None
        # Databases are written in place under locks, at offsets that hold in every version.
        database = body and (offset or handle.reads) and is_binary(body.head)
        if start is None or body is None or offset > body.size or database:
            start, body = self._seen(file, content), content
        return self._drafts.begin(file, handle.program, start, self._view.flatten(body))

    def _empty(self, file: OpenFile, handle: Handle, start: Version | None) -> None:
        if isinstance(file.content, Draft):
            file.content.truncate(0)
        else:
            self._drafts.begin(file, handle.program, start, EMPTY)
        self._after(file, handle, EditAction.EMPTY)

    async def truncate(
        self, shown: Stat, size: int, handle: Handle | None, program: Program
    ) -> None:
        if size > MAX_FILE_SIZE:
            raise fail(errno.EFBIG)
        own = handle or Handle.for_flags(shown.node, os.O_WRONLY, program)
        file = self._open[own.node] if handle else self._open.attach(shown, own)
        try:
            if size:
                (await self._draft(file, own, 0)).truncate(size)
                self._after(file, own, EditAction.WRITE)
            else:
                content = file.content
                opened = self._seen(file, content) if isinstance(content, Body) else None
                self._empty(file, own, self._earlier_read(file, own) or opened)
            if handle is None:
                self._drafts.save(file)
        finally:
            if handle is None:
                self.release(own)

    def release(self, handle: Handle) -> None:
        self._read_before.pop(handle, None)
        try:
            if self._reads.is_author(handle.program):
                self._open.record_overtaken(handle)
            if handle.changed:
                self._drafts.close(self._open[handle.node])
        finally:
            self._open.detach(handle)
