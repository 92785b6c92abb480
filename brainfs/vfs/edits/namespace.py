"""Making, removing and moving names, each as one journal entry. Nothing here waits."""

import errno
import time

from msgspec.structs import replace

from brainfs.stores.paths import check_path, join, split
from brainfs.vfs.edits.files import Files
from brainfs.vfs.edits.handles import OpenFiles
from brainfs.vfs.edits.overlay import NO_ATTR, Overlay
from brainfs.vfs.edits.pending import Pending, delay_for
from brainfs.vfs.edits.records import Attr, Base, Change, Content
from brainfs.vfs.edits.view import View
from brainfs.vfs.interface import fail
from brainfs.vfs.nodes import Nodes
from brainfs.vfs.replica.replica import Replica


class Namespace:
    def __init__(
        self,
        view: View,
        overlay: Overlay,
        pending: Pending,
        files: Files,
        open_files: OpenFiles,
        nodes: Nodes,
        replica: Replica,
    ) -> None:
        self._view = view
        self._overlay = overlay
        self._pending = pending
        self._files = files
        self._open_files = open_files
        self._nodes = nodes
        self._replica = replica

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

    def unlink(self, path: str) -> None:
        view, overlay = self._view, self._overlay
        body = view.body(path)
        old = overlay.changes.get(path)
        change = replace(overlay.revise(path, None, view.base(path, blind=True)), came_from=None)
        attrs = {path: None, **self.touch_parent(path, leaving=1)}
        overlay.apply({path: change}, attrs, drafts={path: None})
        if node := self._nodes.get(path):
            self._open_files.orphan(node, body)
        self._nodes.detach(path)
        self._pending.renew(path)
        if old and old.came_from:
            self._pending.add(old.came_from)

    def rmdir(self, path: str) -> None:
        self._overlay.apply({}, {path: None, **self.touch_parent(path, leaving=1)})
        self._nodes.detach(path)

    def rename(self, source: str, target: str, replaced: Base | None = None) -> None:
        """`replaced` overrides the version of `target` that the new content is an edit of."""
        view, overlay = self._view, self._overlay
        is_dir = view.kind(source) == "dir"
        files, folders = self._contents(source) if is_dir else ([source], [])
        moves = {path: target + path[len(source) :] for path in (*files, *folders)}
        for path in moves.values():
            check_path(path)
        if overlay.attr(source).symlink and not overlay.has_local_name(target):
            raise fail(errno.EPERM)
        writing = [path for path in files if path in overlay.drafts or path in self._pending.held]
        self._files.freeze_all(files)
        old_body, old_change = view.body(target), overlay.changes.get(target)
        changes: dict[str, Change | None] = {}
        attrs: dict[str, Attr | None] = dict.fromkeys(moves)
        for path in files:
            changes |= self._move(path, moves[path], replaced)
            shown = view.stat(path)
            mtime = shown.mtime_ns if shown else None
            attrs[moves[path]] = replace(overlay.attr(path), mtime_ns=mtime, version=None)
            if (moved := changes[moves[path]]) and moved.is_noop:
                version = self._replica.file(moved.path)
                attrs[moved.path] = replace(attrs[moved.path] or NO_ATTR, version=version)
        attrs |= {moves[path]: overlay.attr(path) for path in folders}
        attrs |= self.touch_parent(target) | self.touch_parent(source, leaving=len(moves))
        overlay.apply(changes, attrs, drafts={target: None})
        if not is_dir and (node := self._nodes.get(target)):
            self._open_files.orphan(node, old_body)
        self._nodes.move(source, target, is_dir)
        for path in changes:
            self._pending.renew(path, delay_for(target))
        self._pending.held.update(moves[path] for path in writing)
        if old_change and old_change.came_from:
            self._pending.add(old_change.came_from)

    def _contents(self, top: str) -> tuple[list[str], list[str]]:
        files: list[str] = []
        folders = [top]
        for folder in folders:  # Also visits the folders added here.
            for name in self._view.names(folder):
                path = join(folder, name)
                (folders if self._view.kind(path) == "dir" else files).append(path)
        return files, folders

    def _move(self, source: str, target: str, replaced: Base | None) -> dict[str, Change]:
        view, overlay = self._view, self._overlay
        old = overlay.changes.get(source)
        base = view.base(source)
        content = old.content if old and old.content else Content(source)
        if content.origin == source and base is None:  # Begun by an append, and only here so far.
            content = Content(None, content.data)
        came_from = (old.came_from if old else None) or (source if base else None)
        moved = overlay.revise(target, content, replaced or view.base(target, blind=True))
        if old and not old.is_noop:
            moved = replace(
                moved, since=min(old.since, moved.since), ticket=min(old.ticket, moved.ticket)
            )
        return {
            source: replace(overlay.revise(source, None, base), came_from=None),
            target: replace(moved, came_from=None if came_from == target else came_from),
        }
