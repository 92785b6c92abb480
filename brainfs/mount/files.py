"""Opening, reading and writing files."""

import errno
import os

import trio
from cachetools import TTLCache
from msgspec.structs import replace

from brainfs.engine.brain import Brain
from brainfs.engine.data.blobs import EMPTY, Draft
from brainfs.engine.data.version import Knew, Version, flatten
from brainfs.mount.drafts import Drafts
from brainfs.mount.edit import EditAction
from brainfs.mount.handles import OpenFile, OpenFiles, Standing
from brainfs.mount.interface import Handle, Program, Stat, fail
from brainfs.mount.nodes import Node
from brainfs.mount.reads import Known, Reads
from brainfs.stores.base import MAX_FILE_SIZE
from brainfs.stores.errors import AWAY
from brainfs.stores.paths import split
from brainfs.stores.patience import patiently
from brainfs.system import clock
from brainfs.text.editors import is_backup, may_be_backup_of


class Files:
    """Answers `open`, `read`, `write` and `release`, and records who has seen which version."""

    def __init__(self, brain: Brain, open_files: OpenFiles, reads: Reads, drafts: Drafts) -> None:
        self._brain = brain
        self._pool = brain.pool
        self._open = open_files
        self._reads = reads
        self._drafts = drafts
        # Processes that were just told to look a name up again. The kernel does that only once.
        self._sent_back: TTLCache[tuple[int, str], Node] = TTLCache(256, 1, trio.current_time)
        # For each open reader that `rereads`, the version that its program knew.
        self._read_before: dict[Handle, Known] = {}

    async def refresh(self, file: OpenFile) -> None:
        """Find out whether an open file's path has grown or was replaced, if it has changed."""
        if (known := self._open.lag(file)) is None:
            return
        # Referring to the content keeps it in the cache until the file has caught up.
        now = self._brain.content(file.path)
        try:
            if now is None and self._brain.size(file.path) >= known.size:
                now = await self._brain.load(file.path)
        except AWAY:
            return
        self._open.catch_up(file)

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
                self._empty(file, handle, self._reads.knew(program, file.path))
            elif isinstance(file.content, Version) and not handle.only_appends:
                self._record_open(file, handle, file.content)
        except BaseException:
            self._open.detach(handle)
            raise
        return handle

    def open_to_read(self, shown: Stat, program: Program, body: Version) -> Handle:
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
        if self._brain.is_in_use_elsewhere(file.path, file.content):
            raise fail(errno.EROFS)

    def _send_back(self, file: OpenFile, program: Program) -> None:
        """Only an outdated entry in the kernel leads to a superseded file."""
        key = program.process, file.path
        if self._sent_back.pop(key, file.node) is file.node:
            self._sent_back[key] = file.node
            raise fail(errno.ESTALE)

    async def _load(self, file: OpenFile, handle: Handle) -> None:
        """Give the file the content that its path has now."""
        path, content = None, None
        while file.standing is Standing.CURRENT and path != file.node.live_path():
            content = await self._brain.load(path := file.node.live_path())
        if file.standing is not Standing.CURRENT:
            return
        if content is None:
            raise fail(errno.ESTALE)
        if file.content is None or len(file.handles) == 1:
            file.content = content
        else:
            # This handle must not hold the file to the version that the others have.
            reading = file.handles.pop(handle)
            self._open.catch_up(file)
            file.handles[handle] = reading

    def _record_open(self, file: OpenFile, handle: Handle, body: Version) -> None:
        """The kernel serves reads from its cache, so opening for reading counts as reading.

        Where that could hide a loss, the cache is dropped and the first real read counts.
        """
        handle.keep_cache, file.node.paged = file.node.paged == body.key, body.key
        handle.size = body.size
        if self._brain.settings.read_only:  # No save can follow.
            return
        own = self._reads.own(handle.program, file.path)
        is_behind = own is None and self._brain.is_unread_news(file.path) and body.size > 0
        is_behind = is_behind and not body.head.is_binary()
        if handle.writes and not handle.appends:
            known = self._reads.knew(handle.program, file.path).versions
            is_outdated = bool(known) and known[-1].fingerprint != body.fingerprint
            is_behind = is_behind or is_outdated or not handle.reads
        if is_behind:
            file.behind[handle], handle.is_watched = body, handle.reads
            handle.keep_cache &= not handle.reads
            return
        # If another program filled the kernel's cache, a read by one that is behind would not show.
        handle.direct = bool(file.behind) and any(other.reads for other in file.behind)
        if own and own.last.version.fingerprint != body.fingerprint:
            handle.rereads, self._read_before[handle] = True, own
        self._record_read(file, handle, body)

    def _record_read(self, file: OpenFile, handle: Handle, body: Version) -> None:
        file.handles[handle] = self._reads.record_read(handle.program, file.path, body)
        self._brain.record_read(file.path, file.standing is Standing.CURRENT)

    def create(self, shown: Stat, flags: int, program: Program) -> Handle:
        handle = Handle.for_flags(shown.node, flags, program)
        handle.changed = True
        file = self._open.attach(shown, handle)
        if not handle.only_appends:
            file.content = self._brain.content(file.path)
        self._reads.record_created(program, shown.node)
        for reader in list(self._read_before) if is_backup(file.path) else ():
            if reader.program.process == program.process:
                self.record_output(reader, split(file.path)[1])
        return handle

    def record_output(self, handle: Handle, name: str) -> None:
        """An editor that copies a file to a backup does not take in what it reads there."""
        file = self._open[handle.node]
        if may_be_backup_of(name, file.path) and (known := self._read_before.pop(handle, None)):
            self._reads.take_back(handle.program, file.path, known)
            self._brain.record_read(file.path, False)

    def read(self, handle: Handle, offset: int, length: int) -> bytes:
        file = self._open[handle.node]
        content = file.content or Version(EMPTY)
        if isinstance(content, Version) and not handle.direct:
            for other in [other for other in file.behind if other.reads]:
                self._record_read(file, other, opened := file.behind.pop(other))
                if content.size > opened.size and (reading := file.handles[other]):
                    reading.grown = content.let_go()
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
        for other in [other for other in file.behind if not other.writes]:
            self._record_read(file, other, file.behind[other])
        file.behind.clear()
        if file.standing is not Standing.UNLINKED:
            file.edit.after(action)

    def _append(self, file: OpenFile, handle: Handle, data: bytes) -> None:
        path, current = file.path, self._open.at(file.path)
        if self._brain.size(path) + len(data) > MAX_FILE_SIZE:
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
            if file.standing is Standing.SUPERSEDED and isinstance(file.content, Version):
                file.content = file.content.extended(self._pool, data)
        self._after(file, handle, EditAction.JOURNAL)

    def _knew(self, file: OpenFile, handle: Handle) -> Knew:
        """What its program knows, if that may be older than what the handle has opened."""
        return self._reads.knew(handle.program, file.path) if handle in file.behind else Knew()

    def _opened(self, file: OpenFile, handle: Handle, content: Version) -> Knew:
        """For a save that starts from what its handle has opened, and may not have read."""
        return Knew((content,), "child", False) if handle in file.behind else Knew((content,))

    async def _draft(self, file: OpenFile, handle: Handle, offset: int) -> Draft:
        """The draft to write into at `offset`, begun if need be."""
        if file.content is None:
            await self._load(file, handle)
        content = file.content or Version(EMPTY)
        if isinstance(content, Draft):
            return content
        self._check_database(file)
        knew = self._knew(file, handle)
        start = knew.versions[-1] if knew.versions else content
        # Databases are written in place under locks, at offsets that hold in every version.
        is_database = (offset or handle.reads) and start.head.is_binary()
        if start is content or not start.has_bytes or offset > start.size or is_database:
            knew, start = self._opened(file, handle, content), content
        return self._drafts.begin(file, handle.program, knew, flatten(self._pool, start))

    def _empty(self, file: OpenFile, handle: Handle, knew: Knew) -> None:
        if isinstance(file.content, Draft):
            file.content.truncate(0)
        else:
            self._drafts.begin(file, handle.program, knew, EMPTY)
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
                knew = self._knew(file, own)
                if not knew.versions and isinstance(file.content, Version):
                    knew = self._opened(file, own, file.content)
                self._empty(file, own, knew)
            if handle is None:
                await patiently(lambda: self._drafts.save(file))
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
