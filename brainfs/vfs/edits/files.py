"""Open files: reading, writing, and when what was written becomes a change."""

import errno
import logging
import os
import time
from collections.abc import Mapping

import trio
from msgspec.structs import replace

from brainfs.stores.base import MAX_FILE_SIZE, MIB
from brainfs.stores.paths import is_below
from brainfs.vfs.edits.handles import OpenFile, OpenFiles
from brainfs.vfs.edits.overlay import Overlay
from brainfs.vfs.edits.pending import DELAY, Pending, delay_for
from brainfs.vfs.edits.records import Attr, Base, Content
from brainfs.vfs.edits.view import View
from brainfs.vfs.interface import Handle, Observer, Stat, fail
from brainfs.vfs.nodes import Node, Nodes
from brainfs.vfs.replica.blobs import EMPTY, Blob, BlobPool, Body, Draft
from brainfs.vfs.replica.replica import Replica

log = logging.getLogger(__name__)

# A file that stays open is sent this often, unless it grew like a copy rather than a log.
HELD_OPEN_PERIOD = 3.0
_BULK = MIB


class Files:
    def __init__(
        self,
        view: View,
        overlay: Overlay,
        pending: Pending,
        open_files: OpenFiles,
        nodes: Nodes,
        replica: Replica,
        pool: BlobPool,
        observer: Observer,
    ) -> None:
        self._open_files = open_files
        self._view = view
        self._overlay = overlay
        self._pending = pending
        self._nodes = nodes
        self._replica = replica
        self._pool = pool
        self._observer = observer

    async def open(self, shown: Stat, flags: int) -> Handle:
        state = self._open_files.get(shown.node)
        if state and state.vanished:  # Only an outdated entry in the kernel leads here.
            raise fail(errno.ESTALE)
        handle = self.attach(shown, flags)
        node, writes = handle.node, handle.writes
        state = self._open_files[node]
        try:
            if state.orphan:
                return handle
            if writes and flags & os.O_TRUNC:
                state.start = None
                await self.truncate(shown, 0, handle)
                return handle
            if handle.direct:
                return handle
            body = await self._body(node, fresh=True)
        except BaseException:
            self._detach(handle)
            raise
        if isinstance(body, Body):
            if writes and not handle.appends:
                state.start = self._view.flatten(body)
            elif state.start and state.start != body.head:
                # An editor here has not read this version yet. When it does, that must show.
                handle.direct = True
            handle.keep_cache = node.paged == body.key
        node.paged = body.key if isinstance(body, Body) else None
        return handle

    def attach(self, shown: Stat, flags: int) -> Handle:
        node, access = shown.node, flags & os.O_ACCMODE
        writes = access != os.O_RDONLY
        appends = writes and bool(flags & os.O_APPEND)
        state = self._open_files.setdefault(node, OpenFile(shown))
        state.handles += 1
        state.writers += writes
        state.shown = shown
        # Past the page cache, each `write` arrives whole and the kernel's idea of the end is moot.
        return Handle(node, writes, appends, direct=appends and access == os.O_WRONLY)

    def _detach(self, handle: Handle) -> None:
        state = self._open_files[handle.node]
        state.handles -= 1
        state.writers -= handle.writes
        if not state.writers:
            state.start = None
        if not state.handles:
            del self._open_files[handle.node]

    async def _body(self, node: Node, *, fresh: bool) -> Body | Draft:
        """The content, fetched if it is not here or, with `fresh`, if it has expired."""
        state, view = self._open_files[node], self._view
        for attempt in range(8):
            held = None
            if (fresh or attempt) and node.path is not None and (origin := view.origin(node.path)):
                held = await self._replica.load(origin)
            if state.orphan and (state.body or state.writers):
                return state.orphan
            path = node.live_path()
            body = view.body(path)
            del held
            if body is None and view.kind(path) != "file":
                body = state.body
                if body is None:
                    raise fail(errno.ESTALE)
            if body is not None:
                state.body = body
                return body
        raise fail(errno.EIO)

    async def read(self, handle: Handle, offset: int, length: int) -> bytes:
        node = handle.node
        # The kernel revalidates the attributes before a read, and that keeps the tree current.
        body = await self._body(node, fresh=False)
        if isinstance(body, Body):
            if handle.writes and not handle.appends:
                self._open_files[node].start = self._view.flatten(body)
            if not handle.direct and node.paged != body.key:
                node.paged = None
        return body.read(offset, length)

    async def write(self, handle: Handle, offset: int, data: bytes) -> None:
        node = handle.node
        state = self._open_files[node]
        node.paged = None
        if handle.appends and not state.orphan and node.path not in self._overlay.drafts:
            self._append(node.live_path(), data)
            state.start = None
        else:
            draft = await self._draft(node, offset)
            offset = draft.size if handle.appends else offset
            if offset + len(data) > MAX_FILE_SIZE:
                raise fail(errno.EFBIG)
            handle.changed = True
            draft.write(offset, data)
        if not state.unsent:
            state.unsent_since, state.appending = trio.current_time(), True
        state.unsent += len(data)
        state.appending &= handle.appends
        handle.changed = True

    def _append(self, path: str, data: bytes) -> None:
        view, overlay = self._view, self._overlay
        shown = view.stat(path)
        if (shown.size if shown else 0) + len(data) > MAX_FILE_SIZE:
            raise fail(errno.EFBIG)
        change = overlay.changes.get(path)
        content = (change.content or Content()) if change else Content(path)
        old = content.data or EMPTY
        if content.origin is None and content.appended_at is None:
            content = replace(content, appended_at=old.size)
        content = replace(content, data=self._pool.extend(old, data))
        revised = overlay.revise(path, content, view.base(path))
        overlay.apply({path: revised}, {path: self._touched(path, time.time_ns())})

    def _touched(self, path: str, mtime_ns: int) -> Attr:
        return replace(self._overlay.attr(path), mtime_ns=mtime_ns, version=None)

    async def _draft(self, node: Node, offset: int, *, empty: bool = False) -> Draft:
        """The draft to write into at `offset`, begun if need be."""
        state, view, overlay = self._open_files[node], self._view, self._overlay
        fetched: Body | Draft | None = None
        while True:
            if state.orphan:
                return state.orphan
            path = node.live_path()
            if draft := overlay.drafts.get(path):
                return draft
            start = state.start
            if path not in overlay.changes and start and self._is_outdated(path, start, offset):
                return self.begin(path, start, Base(None, start))
            if empty:
                return self.begin(path, EMPTY, view.base(path, blind=start is None))
            if fetched is not None:
                return self.begin(path, view.flatten(fetched), view.base(path))
            fetched = await self._body(node, fresh=False)

    def _is_outdated(self, path: str, start: Blob, offset: int) -> bool:
        """Whether the file has changed, and a write at `offset` is meant for what it was."""
        cached = self._replica.cached(path)
        if cached and cached.blob == start:
            return False
        entry = self._replica.file(path)
        at_new_end = entry is not None and 0 < offset == entry.size != start.size
        return entry is None or (offset <= start.size and not at_new_end)

    def begin(
        self,
        path: str,
        start: Blob,
        base: Base | None,
        attrs: Mapping[str, Attr | None] | None = None,
    ) -> Draft:
        overlay = self._overlay
        draft = Draft(self._pool, start)
        change = overlay.changes.get(path)
        content = change.content if change else Content(path) if base else None
        overlay.apply(
            {path: overlay.revise(path, content, base)},
            attrs,
            drafts={path: draft},
        )
        return draft

    async def truncate(self, shown: Stat, size: int, handle: Handle | None) -> None:
        node = shown.node
        if size > MAX_FILE_SIZE:
            raise fail(errno.EFBIG)
        own = handle or self.attach(shown, os.O_WRONLY)
        try:
            state = self._open_files[node]
            if handle is None:
                state.start = None
            if size:
                await self._body(node, fresh=handle is None)
            draft = await self._draft(node, 0, empty=not size)
            own.changed = True
            node.paged = None
            state.emptied |= not size
            draft.truncate(size)
            if handle is None:
                self._freeze(node)
        finally:
            if handle is None:
                self.release(own)

    def flush(self, handle: Handle) -> None:
        """Journal the draft.

        A shell closes a duplicate descriptor before its command writes, so a file that has only
        been emptied waits for its last close.
        """
        path = handle.node.path
        draft = self._overlay.drafts.get(path or "")
        if not handle.changed or path is None or draft is None:
            return
        if draft.starved and self._open_files[handle.node].emptied:
            raise fail(errno.ENOSPC)
        change = self._overlay.changes[path]
        if draft.size or (change.content is None and change.base is None):
            self._freeze(handle.node)

    def flush_for_sync(self, node: Node) -> None:
        draft, state = self._overlay.drafts.get(node.path or ""), self._open_files.get(node)
        if draft and draft.starved and state and state.emptied:
            raise fail(errno.ENOSPC)
        self.queue(node, 0)

    def close_all(self) -> None:
        """Queue what was closed or appended. A rewrite still in progress is not a version."""
        for node, state in self._open_files.items():
            if node.path in self._overlay.drafts and state.emptied:
                self._overlay.apply({}, drafts={node.path: None})
        self.queue_open(below="")
        for path in list(self._pending.held):
            self._pending.add(path, 0)

    def _freeze(self, node: Node) -> None:
        overlay, path = self._overlay, node.path
        if path is None or (draft := overlay.drafts.get(path)) is None:
            return
        blob = draft.freeze()
        overlay.apply(
            {path: overlay.revise(path, Content(None, blob), overlay.changes[path].base)},
            {path: self._touched(path, draft.mtime_ns)},
            drafts={path: None},
        )
        self._pending.held.add(path)
        self._pending.troubles.pop(path, None)
        if state := self._open_files.get(node):
            state.start = blob if state.writers else None
            state.body = Body(blob)
            state.emptied &= not blob.size

    def freeze_all(self, paths: list[str]) -> None:
        for path in paths:
            if path in self._overlay.drafts and (node := self._nodes.get(path)):
                self._freeze(node)

    def queue(self, node: Node, delay: float = DELAY) -> None:
        """Have what the file holds now sent."""
        self._freeze(node)
        if state := self._open_files.get(node):
            state.unsent = 0
        if node.path in self._overlay.changes:
            self._pending.add(node.path, delay)

    def release(self, handle: Handle) -> None:
        node, path = handle.node, handle.node.path
        state = self._open_files[node]
        try:
            if path is None or not handle.changed:
                return
            draft = self._overlay.drafts.get(path)
            if draft and draft.starved and state.emptied:
                self._abandon(node, path)
            elif not (draft and state.writers > 1 and not draft.size):
                self.queue(node, delay_for(path))
        finally:
            self._detach(handle)

    def _abandon(self, node: Node, path: str) -> None:
        """A rewrite that ran out of space must not replace the file with a part of itself."""
        log.warning("a rewrite of %r ran out of space; the file stays as it was", path)
        self._overlay.apply({}, drafts={path: None})
        self._overlay.sweep([path])
        self._pending.add(path)
        self._observer.outdated(node)

    def queue_open(self, *, below: str | None = None) -> None:
        """Queue written files that are still open: those `below` a folder, or else overdue ones.

        One that grew like a copy waits for its own `close` or `fsync`.
        """
        overdue = trio.current_time() - HELD_OPEN_PERIOD
        for node, state in list(self._open_files.items()):
            if not state.unsent or node.path is None:
                continue
            draft = self._overlay.drafts.get(node.path)
            if draft and (draft.starved or not draft.size):
                continue
            wanted = state.unsent_since <= overdue if below is None else is_below(node.path, below)
            if wanted and (state.appending or state.unsent < _BULK):
                self.queue(node, 0)
        # No writer is left to release these, as when the journal had no room at the time.
        for path in {*self._overlay.drafts, *self._pending.held}:
            left = self._nodes.get(path)
            if left and not (left in self._open_files and self._open_files[left].writers):
                self._pending.held.discard(path)
                self.queue(left)
