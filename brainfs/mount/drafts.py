"""How what programs write becomes a change: it is begun, journalled and then queued."""

import contextlib
import errno
import logging

import trio
from msgspec.structs import replace

from brainfs.engine.brain import Brain
from brainfs.engine.data.blobs import Blob, Draft
from brainfs.engine.data.version import Knew, Saved
from brainfs.mount.edit import EditAction, State
from brainfs.mount.handles import OpenFile, OpenFiles, Standing
from brainfs.mount.interface import Program, fail
from brainfs.mount.nodes import Node, Nodes
from brainfs.mount.reads import Reads
from brainfs.stores.base import MIB
from brainfs.stores.paths import is_below
from brainfs.stores.patience import TakesLong, only_short_work

log = logging.getLogger(__name__)

# A file that stays open is sent this often, unless it grew like a copy rather than a log.
HELD_OPEN_PERIOD = 3.0
_BULK = MIB


class Drafts:
    """Holds what a program writes until the file is whole, and then hands it to the engine."""

    def __init__(self, brain: Brain, nodes: Nodes, open_files: OpenFiles, reads: Reads) -> None:
        self._brain = brain
        self._nodes = nodes
        self._open = open_files
        self._reads = reads

    def begin(self, file: OpenFile, program: Program, knew: Knew, content: Blob) -> Draft:
        other = self._open.at(file.path)
        if other and other is not file:
            self.save(other)
        file.content = draft = self._brain.begin(file.path, content, knew, program.author)
        if file.standing is not Standing.CURRENT:
            if other and other.content is not None:
                self._open.supersede(other)
            self._open.reinstate(file)
        if content.size not in (0, file.shown.size):
            self._nodes.kernel.outdated(file.node)
        file.edit.program = program
        file.edit.after(EditAction.WRITE)
        return draft

    def adopt(self, file: OpenFile, program: Program, draft: Draft) -> None:
        """`file` has just been created, with `draft` in its place."""
        file.content, file.edit.program, file.edit.is_creation = draft, program, True
        file.edit.after(EditAction.WRITE)

    def append(self, path: str, data: bytes, program: Program) -> None:
        appended = self._brain.append(path, data, program.author)
        self._reads.record_appended(program, path, data, appended)

    def flush(self, file: OpenFile) -> None:
        """The kernel's word for each `close`. A file that was only emptied waits for its last."""
        if file.edit.state is State.STARVED:
            raise fail(errno.ENOSPC)
        is_new = file.edit.is_creation and not self._brain.replaces_stored(file.path)
        if file.edit.has_draft and (is_new or self._brain.size(file.path)):
            self.save(file)

    def save(self, file: OpenFile) -> None:
        """Put the draft into the journal, where it is held back until it is queued."""
        if not (file.edit.has_draft and isinstance(draft := file.content, Draft)):
            return
        saved = self._brain.save(file.path)
        file.content, file.shown = saved.version, replace(file.shown, mtime_ns=draft.mtime_ns)
        file.edit.after(EditAction.JOURNAL)
        self.record_saved(file.node, file.path, file.edit.program, saved)

    def record_saved(self, node: Node, path: str, program: Program, saved: Saved) -> None:
        """A merged save shows something else than the kernel has seen its program write."""
        self._reads.record_written(program, path, saved)
        if saved.is_merged:
            node.paged = None
            self._nodes.kernel.outdated(node)

    def queue(self, file: OpenFile, *, at_once: bool = False) -> None:
        """Have what the file holds now sent."""
        self.save(file)
        file.edit.after(EditAction.FINISH)
        if file.standing is not Standing.UNLINKED:
            self._brain.queue(file.path, at_once=at_once)

    def queue_for_sync(self, file: OpenFile) -> None:
        if file.edit.state is State.STARVED:
            raise fail(errno.ENOSPC)
        self.queue(file, at_once=True)

    def close(self, file: OpenFile) -> None:
        """The last descriptor of a handle that has written is closed, so its work is queued."""
        if file.edit.state is State.STARVED:
            log.warning("a rewrite of %r ran out of space; the file stays as it was", file.path)
            self._abandon(file)
        elif not (file.edit.has_draft and file.writers > 1 and not self._brain.size(file.path)):
            # No program waits for this request, so a long merge is left to `queue_open`.
            with contextlib.suppress(TakesLong), only_short_work({}):
                self.queue(file)

    def _abandon(self, file: OpenFile) -> None:
        self._brain.abandon(file.path)
        file.edit.after(EditAction.FINISH)
        file.content = self._brain.content(file.path)
        self._nodes.kernel.outdated(file.node)

    def close_all(self) -> None:
        """No more requests will come. Queue what was closed or appended."""
        for file in self._open:
            if file.edit.is_partial or self._is_replacing(file):
                self._abandon(file)
        self.queue_open(below="")
        for path in self._brain.held():
            self._brain.queue(path, at_once=True)

    def _is_replacing(self, file: OpenFile) -> bool:
        """Whether its draft began with nothing, where the brain has a file."""
        is_anew = file.edit.is_partial or file.edit.is_creation
        return is_anew and self._brain.replaces_stored(file.path)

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
            if not file.writers:  # When it was closed, it needed a long merge or more room.
                self.queue(file)
                self._open.tidy(file)
            elif edit.unsent and not (edit.has_draft and not self._brain.size(file.path)):
                is_asked = below is not None and is_below(file.path, below)
                due = edit.unsent_since <= overdue or (is_asked and not self._is_replacing(file))
                if due and (edit.only_appends or edit.unsent < _BULK):
                    self.queue(file, at_once=True)
        for path in self._brain.held():
            writing = self._open.at(path)
            if not (writing and writing.writers):
                self._brain.queue(path)
