"""How what programs write becomes a change: it is begun, journalled and then queued."""

import errno
import logging
from collections.abc import Iterable, Mapping

import trio
from msgspec.structs import replace

from brainfs.stores.base import MIB
from brainfs.stores.paths import is_below
from brainfs.vfs import clock
from brainfs.vfs.edits.edit import Action, Override, State
from brainfs.vfs.edits.handles import OpenFile, OpenFiles, Standing
from brainfs.vfs.edits.merging import is_binary
from brainfs.vfs.edits.overlay import Overlay
from brainfs.vfs.edits.pending import DELAY, Pending, delay_for
from brainfs.vfs.edits.reads import Reads, Seen
from brainfs.vfs.edits.rebase import Rebaser
from brainfs.vfs.edits.records import Attr, Content
from brainfs.vfs.edits.view import View
from brainfs.vfs.interface import Observer, Program, fail
from brainfs.vfs.nodes import Node
from brainfs.vfs.replica.blobs import Blob, BlobPool, Body, Draft
from brainfs.vfs.replica.follower import Followers

log = logging.getLogger(__name__)

# A file that stays open is sent this often, unless it grew like a copy rather than a log.
HELD_OPEN_PERIOD = 3.0
_BULK = MIB


class Drafts:
    def __init__(
        self,
        followers: Followers,
        view: View,
        overlay: Overlay,
        pending: Pending,
        open_files: OpenFiles,
        reads: Reads,
        rebaser: Rebaser,
        pool: BlobPool,
        observer: Observer,
    ) -> None:
        self._followers = followers
        self._view = view
        self._overlay = overlay
        self._pending = pending
        self._open = open_files
        self._reads = reads
        self._rebaser = rebaser
        self._pool = pool
        self._observer = observer

    def place(
        self, path: str, content: Blob, attrs: Mapping[str, Attr | None] | None = None
    ) -> Draft:
        """Show a draft at `path`. What was unsent there stays in the journal until it is frozen."""
        overlay, base = self._overlay, self._view.base(path, blind=True)
        draft = Draft(self._pool, content)
        change = overlay.changes.get(path)
        unsent = change.content if change else Content(path) if base else None
        overlay.apply({path: overlay.revise(path, unsent, base)}, attrs, drafts={path: draft})
        return draft

    def begin(self, file: OpenFile, program: Program, start: Seen | None, content: Blob) -> Draft:
        other = self._open.at(file.path)
        if other and other is not file:
            self.freeze(other)
        attr, shown = self._overlay.attr(file.path), self._view.stat(file.path)
        # Without a time of its own, the atime would follow the mtime.
        attrs = {file.path: replace(attr, atime_ns=shown.atime_ns)} if shown else {}
        file.content = draft = self.place(file.path, content, attrs)
        if file.standing is not Standing.CURRENT:
            if other and other.content is not None:
                self._open.supersede(other)
            self._open.reinstate(file)
        if content.size not in (0, file.shown.size):
            self._observer.outdated(file.node)
        file.edit.program, file.edit.start = program, start
        file.edit.after(Action.WRITE)
        return draft

    def adopt(self, file: OpenFile, program: Program, start: Seen | None, draft: Draft) -> None:
        """`file` has just been created, with `draft` in its place."""
        file.content, file.edit.program, file.edit.start = draft, program, start
        file.edit.after(Action.WRITE)

    def append(self, path: str, data: bytes, program: Program) -> None:
        overlay = self._overlay
        revised = overlay.with_append(path, data, self._view.base(path))
        overlay.apply({path: revised}, {path: self._touched(path, clock.now_ns())})
        self._reads.note_appended(
            program, path, len(data), lambda old: Body(old.head, self._pool.extend(old.tail, data))
        )

    def _touched(self, path: str, mtime_ns: int) -> Attr:
        attr = self._overlay.attr(path)
        ctime_ns = max(
            attr.ctime_ns or 0,
            clock.now_ns()
            if path not in self._overlay.drafts
            else self._overlay.drafts[path].ctime_ns,
        )
        shown = self._view.stat(path) if attr.atime_ns is None else None
        atime_ns = shown.atime_ns if shown else attr.atime_ns
        return replace(
            attr,
            mtime_ns=mtime_ns,
            ctime_ns=ctime_ns,
            atime_ns=atime_ns,
            version=None,
            is_written=True,
        )

    def flush(self, file: OpenFile) -> None:
        """A `close`. A file that has only been emptied waits for its last one."""
        if file.edit.state is State.STARVED:
            raise fail(errno.ENOSPC)
        if file.edit.has_draft:
            change = self._overlay.changes[file.path]
            if self._view.size(file.path) or (change.content is None and change.base is None):
                self.freeze(file)

    def freeze(self, file: OpenFile) -> None:
        """Put the draft into the journal, where it is held back until it is queued."""
        overlay, path, edit = self._overlay, file.path, file.edit
        if not edit.has_draft:
            return
        draft = overlay.drafts[path]
        blob = draft.freeze()
        start, change = edit.start, overlay.changes[path]
        if (was := edit.override) and was.content is change.content and was.program == edit.program:
            start, change = was.start, was.replaced
        content, base, copies, seen, overrides = self._rebaser.rebase(path, start, blob, change)
        overlay.apply(
            {path: overlay.revise(path, content, base), **copies},
            {path: self._touched(path, draft.mtime_ns + (content.data != blob))},
            drafts={path: None},
        )
        self._pending.held.add(path)
        self._pending.troubles.pop(path, None)
        file.content, file.shown = Body(blob), file.shown._replace(mtime_ns=draft.mtime_ns)
        edit.after(Action.JOURNAL)
        can_undo = overrides and path not in overlay.busy
        edit.override = Override(content, edit.program, start, change) if can_undo else None
        self.note_written(edit.program, path, seen, copies)
        self.note_saved(file.node, path, blob, is_merged=content.data != blob)

    def note_saved(self, node: Node, path: str, written: Blob, *, is_merged: bool) -> None:
        """A merged save shows something else than the kernel has seen its program write."""
        node.is_read = True
        if is_merged:
            node.paged = None
            self._observer.outdated(node)
            self._followers.tell(lambda follower: follower.on_merged(path, written))

    def note_written(
        self, program: Program, path: str, seen: Seen | None, copies: Iterable[str] = ()
    ) -> None:
        self._rebaser.note_new_file(path)
        self._reads.note_written(program, path, seen)
        if seen and seen.body and is_binary(seen.body.head):
            # Nothing could be merged, so among programs here the last writer wins, as on a disk.
            self._reads.forget_elsewhere(program, path)
        for copy in copies:
            log.info("%r was also changed by another program here; one side is %r", path, copy)
            self._pending.add(copy)
            self._observer.announce("created", copy, False)

    def queue(self, file: OpenFile, delay: float = DELAY) -> None:
        """Have what the file holds now sent."""
        self.freeze(file)
        file.edit.after(Action.FINISH)
        if file.standing is not Standing.UNLINKED and file.path in self._overlay.changes:
            self._pending.add(file.path, delay)

    def queue_for_sync(self, file: OpenFile) -> None:
        if file.edit.state is State.STARVED:
            raise fail(errno.ENOSPC)
        self.queue(file, 0)

    def close(self, file: OpenFile) -> None:
        """A handle that has written is gone."""
        if file.edit.state is State.STARVED:
            log.warning("a rewrite of %r ran out of space; the file stays as it was", file.path)
            self._abandon(file)
        elif not (file.edit.has_draft and file.writers > 1 and not self._view.size(file.path)):
            self.queue(file, delay_for(file.path))

    def _abandon(self, file: OpenFile) -> None:
        self._overlay.apply({}, drafts={file.path: None})
        self._overlay.sweep([file.path])
        self._pending.add(file.path)
        file.edit.after(Action.FINISH)
        file.content = self._view.body(file.path)
        self._observer.outdated(file.node)

    def close_all(self) -> None:
        """No more requests will come. Queue what was closed or appended."""
        for file in self._open:
            if file.edit.is_partial:
                self._abandon(file)
        self.queue_open(below="")
        for path in list(self._pending.held):
            self._pending.add(path, 0)

    def queue_open(self, *, below: str | None = None) -> None:
        """Queue written files that are still open: those `below` a folder, or else overdue ones.

        One that grew like a copy waits for its own `close` or `fsync`.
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
                due = edit.unsent_since <= overdue if below is None else is_below(file.path, below)
                if due and (edit.only_appends or edit.unsent < _BULK):
                    self.queue(file, 0)
        for path in list(self._pending.held):
            writing = self._open.at(path)
            if not (writing and writing.writers):
                self._pending.add(path)
