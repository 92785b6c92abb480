"""Making, removing and moving names, each as one journal entry. Nothing here waits."""

import errno
import time

from msgspec.structs import replace

from brainfs.stores.paths import check_path, join, split
from brainfs.vfs.edits.drafts import Drafts
from brainfs.vfs.edits.handles import OpenFiles
from brainfs.vfs.edits.overlay import NO_ATTR, Overlay
from brainfs.vfs.edits.pending import Pending, delay_for
from brainfs.vfs.edits.reads import Reads, Seen
from brainfs.vfs.edits.rebase import Rebaser
from brainfs.vfs.edits.records import Attr, Change, Content
from brainfs.vfs.edits.view import View
from brainfs.vfs.interface import UNSEEN, Observer, Program, Settings, fail
from brainfs.vfs.nodes import Node, Nodes
from brainfs.vfs.replica.blobs import Body
from brainfs.vfs.replica.replica import Replica


class Namespace:
    def __init__(
        self,
        settings: Settings,
        view: View,
        overlay: Overlay,
        pending: Pending,
        drafts: Drafts,
        open_files: OpenFiles,
        reads: Reads,
        rebaser: Rebaser,
        nodes: Nodes,
        replica: Replica,
        observer: Observer,
    ) -> None:
        self._settings = settings
        self._view = view
        self._overlay = overlay
        self._pending = pending
        self._drafts = drafts
        self._open_files = open_files
        self._reads = reads
        self._rebaser = rebaser
        self._nodes = nodes
        self._replica = replica
        self._observer = observer

    def start_of(self, path: str, program: Program, source: Node | None = None) -> Seen | None:
        """The version that a file which `program` makes at `path`, or moves there, goes on from."""
        if self._overlay.has_local_name(path) or not self._rebaser.still_counts(path, program):
            return None
        return self._reads.last(program, path, source=source)

    def touch_parent(self, path: str, *, leaving: int = 0) -> dict[str, Attr | None]:
        """The attributes of a folder whose names change. It stays when `leaving` files empty it."""
        folder, overlay = split(path)[0], self._overlay
        attr = replace(overlay.attr(folder), mtime_ns=time.time_ns())
        if leaving and folder and not attr.folder:
            untouched = self._replica.count(folder) - overlay.changed.count_below(folder)
            if max(untouched, overlay.present.count_below(folder)) <= leaving:
                attr = replace(attr, folder=True)
        return {folder: attr}

    def add(self, path: str, attr: Attr, content: Content | None = None) -> None:
        """Make a folder, or a file whose content is known."""
        changes = {}
        if content:
            changes[path] = self._overlay.revise(path, content, self._view.base(path))
        self._overlay.apply(changes, {path: attr, **self.touch_parent(path)})

    def unlink(self, path: str, program: Program) -> None:
        view, overlay = self._view, self._overlay
        body = view.body(path)
        old = overlay.changes.get(path)
        change = replace(overlay.revise(path, None, view.base(path, blind=True)), came_from=None)
        attrs = {path: None, **self.touch_parent(path, leaving=1)}
        self._rebaser.note_removal(path, program)
        overlay.apply({path: change}, attrs, drafts={path: None})
        self._open_files.unlink(path, body)
        self._nodes.detach(path)
        self._pending.renew(path)
        if old and old.came_from:
            self._pending.add(old.came_from)

    def rmdir(self, path: str) -> None:
        self._overlay.apply({}, {path: None, **self.touch_parent(path, leaving=1)})
        self._nodes.detach(path)

    def rename(self, source: str, target: str, program: Program) -> None:
        view, overlay = self._view, self._overlay
        is_dir = view.kind(source) == "dir"
        files, folders = self._contents(source) if is_dir else ([source], [])
        moves = {path: target + path[len(source) :] for path in (*files, *folders)}
        for path in moves.values():
            check_path(path)
        if overlay.attr(source).symlink and not overlay.has_local_name(target):
            raise fail(errno.EPERM)
        writing = [path for path in files if path in overlay.drafts or path in self._pending.held]
        for file in filter(None, map(self._open_files.at, writing)):
            self._drafts.freeze(file)
        old_body, old_change = view.body(target), overlay.changes.get(target)
        changes: dict[str, Change] = {}
        attrs: dict[str, Attr | None] = dict.fromkeys(moves)
        for path in files:
            changes |= self._move(path, moves[path])
            shown = view.stat(path)
            mtime = shown.mtime_ns if shown else None
            attrs[moves[path]] = replace(overlay.attr(path), mtime_ns=mtime, version=None)
            if (moved := changes[moves[path]]) and moved.is_noop:
                version = self._replica.file(moved.path)
                attrs[moved.path] = replace(attrs[moved.path] or NO_ATTR, version=version)
        attrs |= {moves[path]: overlay.attr(path) for path in folders}
        attrs |= self.touch_parent(target) | self.touch_parent(source, leaving=len(moves))
        seen, copies = (None, {}) if is_dir else self._as_edit(source, target, program, changes)
        if not is_dir:
            is_backup = (
                target.endswith("~")
                and not source.endswith("~")
                and self._settings.is_editor(program)
            )
            changes[target] = replace(changes[target], backup_of=source if is_backup else None)
            self._rebaser.note_removal(source, program)
        overlay.apply(changes | copies, attrs, drafts={target: None})
        if not is_dir:
            self._open_files.unlink(target, old_body)
            self._drafts.note_written(program, target, seen, copies)
        self._open_files.move(source, target)
        self._nodes.move(source, target, is_dir)
        for path in changes:
            self._pending.renew(path, delay_for(target))
        self._pending.held.update(moves[path] for path in writing)
        if old_change and old_change.came_from:
            self._pending.add(old_change.came_from)

    def undo_interrupted_saves(self) -> None:
        """The last run ended after an editor had moved a file away, and before it wrote it anew."""
        for change in list(self._overlay.changes.values()):
            if change.backup_of and change.content and self._view.kind(change.backup_of) is None:
                self.rename(change.path, change.backup_of, UNSEEN)

    def _as_edit(
        self, source: str, target: str, program: Program, changes: dict[str, Change]
    ) -> tuple[Seen | None, dict[str, Change]]:
        """Rebase the move in `changes` if it is an edit of `target`. Return as `Rebased` does."""
        body, moved = self._view.body(source), changes[target]
        start = self.start_of(target, program, self._nodes.get(source))
        if not isinstance(body, Body) or moved.origin == target:
            return None, {}
        if start is None:
            return self._reads.seen(target, body), {}
        data = self._view.flatten(body)
        content, base, copies, seen = self._rebaser.rebase(target, start, data)
        if content.data != data or moved.origin is None:
            moved = replace(moved, content=content)
        changes[target] = replace(moved, base=base)
        if content.data != data and (node := self._nodes.get(source)):
            node.paged = None
            self._observer.outdated(node)
        return seen, copies

    def _contents(self, top: str) -> tuple[list[str], list[str]]:
        files: list[str] = []
        folders = [top]
        for folder in folders:  # Also visits the folders added here.
            for name in self._view.names(folder):
                path = join(folder, name)
                (folders if self._view.kind(path) == "dir" else files).append(path)
        return files, folders

    def _move(self, source: str, target: str) -> dict[str, Change]:
        view, overlay = self._view, self._overlay
        old = overlay.changes.get(source)
        base = view.base(source)
        content = old.content if old and old.content else Content(source)
        if content.origin == source and base is None:  # Begun by an append, and only here so far.
            content = Content(None, content.data)
        came_from = (old.came_from if old else None) or (source if base else None)
        moved = overlay.revise(target, content, view.base(target, blind=True))
        if old and not old.is_noop:
            moved = replace(
                moved, since=min(old.since, moved.since), ticket=min(old.ticket, moved.ticket)
            )
        return {
            source: replace(overlay.revise(source, None, base), came_from=None),
            target: replace(moved, came_from=None if came_from == target else came_from),
        }
