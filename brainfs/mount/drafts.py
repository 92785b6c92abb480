"""How what programs write becomes a change: it is begun, journalled and then queued."""

import errno
import logging

import trio
from msgspec.structs import replace

from brainfs.engine.journal.merging import is_binary
from brainfs.engine.journal.pending import DELAY, delay_for
from brainfs.engine.journal.rebase import Rebased
from brainfs.engine.journal.version import Version
from brainfs.engine.parts import Engine
from brainfs.engine.replica.blobs import Blob, Body, Draft
from brainfs.mount.edit import EditAction, Override, State
from brainfs.mount.handles import OpenFile, Standing
from brainfs.mount.interface import Program, fail
from brainfs.mount.nodes import Node
from brainfs.mount.reads import Reads
from brainfs.mount.shown import Shown
from brainfs.stores.base import MIB
from brainfs.stores.paths import is_below

log = logging.getLogger(__name__)

# A file that stays open is sent this often, unless it grew like a copy rather than a log.
HELD_OPEN_PERIOD = 3.0
_BULK = MIB


class Drafts:
    """Holds what a program writes until the file is whole, and then hands it to the engine."""

    def __init__(self, engine: Engine, shown: Shown, reads: Reads) -> None:
        self._view = engine.view
        self._overlay = engine.overlay
        self._pending = engine.pending
        self._writer = engine.writer
        self._open = shown.open_files
        self._nodes = shown.nodes
        self._reads = reads

    def begin(
        self, file: OpenFile, program: Program, start: Version | None, content: Blob
    ) -> Draft:
        other = self._open.at(file.path)
        if other and other is not file:
            self.save(other)
        file.content = draft = self._writer.begin(file.path, content)
        if file.standing is not Standing.CURRENT:
            if other and other.content is not None:
                self._open.supersede(other)
            self._open.reinstate(file)
        if content.size not in (0, file.shown.size):
            self._nodes.kernel.outdated(file.node)
        file.edit.program, file.edit.start = program, start
        file.edit.after(EditAction.WRITE)
        return draft

    def adopt(self, file: OpenFile, program: Program, start: Version | None, draft: Draft) -> None:
        """`file` has just been created, with `draft` in its place."""
        file.content, file.edit.program, file.edit.start = draft, program, start
        file.edit.after(EditAction.WRITE)

    def append(self, path: str, data: bytes, program: Program) -> None:
        with self._writer.by(program.name):
            self._writer.append(path, data)
        self._reads.record_appended(program, path, data)

    def flush(self, file: OpenFile) -> None:
        """The kernel's word for each `close`. A file that was only emptied waits for its last."""
        if file.edit.state is State.STARVED:
            raise fail(errno.ENOSPC)
        if file.edit.has_draft:
            change = self._overlay.changes[file.path]
            if self._view.size(file.path) or (change.content is None and change.base is None):
                self.save(file)

    def save(self, file: OpenFile) -> None:
        """Put the draft into the journal, where it is held back until it is queued."""
        overlay, path, edit = self._overlay, file.path, file.edit
        if not edit.has_draft:
            return
        start, change, mtime_ns = edit.start, overlay.changes[path], overlay.drafts[path].mtime_ns
        if (was := edit.override) and was.content is change.content and was.program == edit.program:
            start, change = was.start, was.replaced
        with self._writer.by(edit.program.name):
            saved = self._writer.save(path, start, change)
        file.content, file.shown = Body(saved.written), replace(file.shown, mtime_ns=mtime_ns)
        edit.after(EditAction.JOURNAL)
        can_undo = saved.overrides and path not in overlay.busy
        edit.override = Override(saved.content, edit.program, start, change) if can_undo else None
        self.record_saved(file.node, path, edit.program, saved)

    def record_saved(self, node: Node, path: str, program: Program, saved: Rebased) -> None:
        """A merged save shows something else than the kernel has seen its program write."""
        self.record_written(program, path, saved.version)
        if saved.is_merged:
            node.paged = None
            self._nodes.kernel.outdated(node)

    def record_written(self, program: Program, path: str, seen: Version | None) -> None:
        self._reads.record_written(program, path, seen)
        body = seen.body if seen and self._reads.is_known_elsewhere(program, path) else None
        if body and is_binary(body.head):
            # Nothing could be merged, so among programs here the last writer wins, as on a disk.
            self._reads.forget_elsewhere(program, path)

    def queue(self, file: OpenFile, delay: float = DELAY) -> None:
        """Have what the file holds now sent."""
        self.save(file)
        file.edit.after(EditAction.FINISH)
        if file.standing is not Standing.UNLINKED and file.path in self._overlay.changes:
            self._pending.add(file.path, delay)

    def queue_for_sync(self, file: OpenFile) -> None:
        if file.edit.state is State.STARVED:
            raise fail(errno.ENOSPC)
        self.queue(file, 0)

    def close(self, file: OpenFile) -> None:
        """The last descriptor of a handle that has written is closed, so its work is queued."""
        if file.edit.state is State.STARVED:
            log.warning("a rewrite of %r ran out of space; the file stays as it was", file.path)
            self._abandon(file)
        elif not (file.edit.has_draft and file.writers > 1 and not self._view.size(file.path)):
            self.queue(file, delay_for(file.path))

    def _abandon(self, file: OpenFile) -> None:
        self._writer.abandon(file.path)
        file.edit.after(EditAction.FINISH)
        file.content = self._view.body(file.path)
        self._nodes.kernel.outdated(file.node)

    def close_all(self) -> None:
        """No more requests will come. Queue what was closed or appended."""
        for file in self._open:
            if file.edit.is_partial or self._is_replacing(file):
                self._abandon(file)
        self.queue_open(below="")
        for path in list(self._pending.held):
            self._pending.add(path, 0)

    def _is_replacing(self, file: OpenFile) -> bool:
        """Whether its draft began with nothing, where the brain has a file."""
        if not file.edit.has_draft:
            return False
        change = self._overlay.changes[file.path]
        return change.base is not None and (file.edit.is_partial or change.content is None)

    def queue_open(self, *, below: str | None = None) -> None:
        """Queue written files that are still open: those `below` a folder, or else overdue ones.

        One that grew like a copy waits for its own `close` or `fsync`. One that is being written
        anew waits until it is overdue: its first part would take the rest of the file from others.
        """
        overdue = trio.current_time() - HELD_OPEN_PERIOD
        for file in self._open:
            edit = file.edit
            if edit.state is State.IDLE or edit.state is State.STARVED:
                continue
            if not file.writers:  # The journal had no room when it was closed.
                self.queue(file)
                self._open.tidy(file)
            elif edit.unsent and not (edit.has_draft and not self._view.size(file.path)):
                is_asked = below is not None and is_below(file.path, below)
                due = edit.unsent_since <= overdue or (is_asked and not self._is_replacing(file))
                if due and (edit.only_appends or edit.unsent < _BULK):
                    self.queue(file, 0)
        for path in list(self._pending.held):
            writing = self._open.at(path)
            if not (writing and writing.writers):
                self._pending.add(path)
