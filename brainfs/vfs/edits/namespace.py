"""Making, removing and moving names, each as one journal entry. Nothing here waits."""

import stat

from cachetools import LRUCache
from msgspec.structs import replace

from brainfs.stores.facts import FOLDER
from brainfs.stores.paths import check_path, join, split
from brainfs.vfs import clock
from brainfs.vfs.edits.attributes import Attributes
from brainfs.vfs.edits.drafts import Drafts
from brainfs.vfs.edits.handles import OpenFiles
from brainfs.vfs.edits.overlay import NO_ATTR, Overlay
from brainfs.vfs.edits.pending import Pending, delay_for
from brainfs.vfs.edits.reads import Reads, Seen
from brainfs.vfs.edits.rebase import Rebased, Rebaser
from brainfs.vfs.edits.records import Attr, Change, Content
from brainfs.vfs.edits.shapes import Shapes
from brainfs.vfs.edits.view import View
from brainfs.vfs.interface import UNSEEN, Observer, Program, Settings, Stat
from brainfs.vfs.nodes import Node, Nodes
from brainfs.vfs.replica.blobs import Body
from brainfs.vfs.replica.replica import Replica


class Namespace:
    def __init__(
        self,
        settings: Settings,
        view: View,
        overlay: Overlay,
        shapes: Shapes,
        attributes: Attributes,
        pending: Pending,
        drafts: Drafts,
        open_files: OpenFiles,
        reads: Reads,
        rebaser: Rebaser,
        nodes: Nodes,
        replica: Replica,
        observer: Observer,
        longest_path: int,
    ) -> None:
        self._settings = settings
        self._view = view
        self._overlay = overlay
        self._shapes = shapes
        self._attributes = attributes
        self._pending = pending
        self._drafts = drafts
        self._open_files = open_files
        self._reads = reads
        self._rebaser = rebaser
        self._nodes = nodes
        self._replica = replica
        self._observer = observer
        self._longest_path = longest_path
        # For a file that was linked while it was open for writing: the copy, and what that got.
        self._linked: LRUCache[Node, tuple[Node, object]] = LRUCache(64)

    def start_of(self, path: str, program: Program, source: Node | None = None) -> Seen | None:
        """The version that a file which `program` makes at `path`, or moves there, goes on from."""
        if self._overlay.has_local_name(path) or not self._rebaser.still_counts(path, program):
            return None
        return self._reads.last(program, path, source=source)

    def touch_parent(self, path: str, *, leaving: int = 0) -> dict[str, Attr | None]:
        """The attributes of a folder whose names change. It stays when `leaving` files empty it."""
        folder, overlay, shapes = split(path)[0], self._overlay, self._shapes
        now, attr = clock.now_ns(), overlay.attr(folder)
        if attr.atime_ns is None or (shapes.disk and not attr.decides):
            attr = replace(attr, atime_ns=self._view.other_stat(folder, "dir").atime_ns)
        attr = replace(attr, mtime_ns=now, ctime_ns=now, gone=False, target=None)
        untouched = self._replica.count(folder) - overlay.changed.count_below(folder)
        is_emptied = max(untouched, overlay.present.count_below(folder)) <= leaving or attr.folder
        is_filled = shapes.facts.get(folder) == FOLDER or folder in self._view.in_use
        if shapes.disk or (folder and ((leaving and is_emptied) or is_filled)):
            attr = shapes.stated(folder, replace(attr, folder=True))
        return {folder: attr}

    def add(self, path: str, attr: Attr, content: Content | None = None) -> None:
        """Make a folder, a link, a special file, or a file whose content is known."""
        changes = {}
        if content:
            changes[path] = self._overlay.revise(path, content, self._view.base(path))
        self._overlay.apply(changes, {path: attr, **self.touch_parent(path)})
        if attr.folder:
            self._overlay.new_folders[path] = True

    def link(self, source: str, target: str, program: Program) -> None:
        """A brain has one name for each file, so the new name gets a copy. Its content is here."""
        view, file = self._view, self._open_files.at(source)
        shown, body = view.stat(source), view.body(source)
        assert shown
        attr = replace(self._moved_attr(source, target, shown, None), ctime_ns=clock.now_ns())
        if body is None:
            self.add(target, attr)
            return
        data = view.flatten(body)
        self.add(target, attr, Content(None, data))
        self._pending.renew(target)
        self._note_arrival(target, program, None)
        if file and file.writers:
            self._linked[file.node] = self._nodes.ensure(target, False), Body(data).fingerprint

    def _heir(self, path: str) -> Node | None:
        """The unchanged copy that takes over when a file which is being written is unlinked."""
        node = self._nodes.get(path)
        copy, fingerprint = self._linked.pop(node, (None, None)) if node else (None, None)
        body = self._view.body(copy.path) if copy and copy.path else None
        return copy if isinstance(body, Body) and body.fingerprint == fingerprint else None

    def unlink(self, path: str, program: Program) -> None:
        view, overlay = self._view, self._overlay
        if view.kind(path) != "file":
            self.remove(path)
            return
        if heir := self._heir(path):
            self._observer.outdated(heir)
            self.rename(path, heir.live_path(), program)
            return
        body, old = view.body(path), overlay.changes.get(path)
        change = replace(overlay.revise(path, None, view.base(path, blind=True)), came_from=None)
        attrs = {path: self._shapes.removed(path), **self.touch_parent(path, leaving=1)}
        for folder in view.repositories.implied_by(path):
            attrs[folder] = self._shapes.stated(folder, replace(overlay.attr(folder), folder=True))
        self._rebaser.note_removal(path, program)
        overlay.apply({path: change}, attrs, drafts={path: None})
        self._open_files.unlink(path, body)
        self._nodes.detach(path)
        self._pending.renew(path)
        if old and old.came_from:
            self._pending.add(old.came_from)

    def remove(self, path: str) -> None:
        """Remove an empty folder, a link or a special file."""
        shown = self._view.stat(path)
        self._overlay.apply(
            {}, {path: self._shapes.removed(path), **self.touch_parent(path, leaving=1)}
        )
        self._forget(path, shown)

    def _forget(self, path: str, shown: Stat | None) -> None:
        self._view.in_use.discard(path)
        self._view.repositories.note_removed(path)
        if shown and not stat.S_ISREG(shown.mode):
            shown.node.remains = shown._replace(valid_until=0)
        self._nodes.detach(path)

    def _moved_attr(self, source: str, target: str, shown: Stat, number: int | None) -> Attr:
        attr = replace(self._attributes.held(shown), inode=self._nodes.to_keep(target, number))
        attr = replace(attr, version=None, like=attr.like or (source if attr.folder else None))
        if (
            self._shapes.disk
            and (shape := self._shapes.on_disk(source))
            and attr.sharing != "unshared"
        ):
            attr = replace(attr, uid=shape.uid if attr.uid is None else attr.uid)
            attr = replace(attr, gid=shape.gid if attr.gid is None else attr.gid)
        is_private = bool(attr.special) or (
            not attr.folder and self._overlay.has_local_name(target)
        )
        return self._shapes.stated(target, attr, is_private=is_private)

    def rename(self, source: str, target: str, program: Program) -> None:
        view, overlay = self._view, self._overlay
        kind, replaced = view.kind(source), view.stat(target)
        is_dir, is_file = kind == "dir", kind == "file"
        files, others = self._contents(source)
        moves = {path: target + path[len(source) :] for path in (*files, *others)}
        for path in moves.values():
            check_path(path, self._longest_path)
        writing = [path for path in files if path in overlay.drafts or path in self._pending.held]
        for file in filter(None, map(self._open_files.at, writing)):
            self._drafts.freeze(file)
        old_body, old_change = view.body(target), overlay.changes.get(target)
        changes: dict[str, Change] = {}
        attrs = {path: self._shapes.removed(path) for path in moves}
        for path, new in moves.items():
            if shown := view.stat(path):
                attrs[new] = self._moved_attr(path, new, shown, shown.node.ino)
        attrs[target] = replace(attrs[target] or NO_ATTR, ctime_ns=clock.now_ns())
        for path in files:
            changes |= self._move(path, new := moves[path])
            if changes[new].is_noop:
                attrs[new] = replace(attrs[new] or NO_ATTR, version=self._replica.file(new))
        if not is_file and view.kind(target) == "file":
            gone = overlay.revise(target, None, view.base(target, blind=True))
            changes[target] = replace(gone, came_from=None)
        attrs |= self.touch_parent(target) | self.touch_parent(source, leaving=len(moves))
        saved = self._as_edit(source, target, program, changes) if is_file else None
        if is_file:
            is_backup = target.endswith("~") and not source.endswith("~")
            is_backup = is_backup and self._settings.is_editor(program)
            changes[target] = replace(changes[target], backup_of=source if is_backup else None)
            self._rebaser.note_removal(source, program)
        changes |= saved.copies if saved else {}
        overlay.apply(changes, attrs, drafts={target: None})
        if not is_dir:
            self._open_files.unlink(target, old_body)
        self._forget(target, replaced)
        view.in_use -= moves.keys()
        self._open_files.move(source, target)
        self._nodes.move(source, target, is_dir)
        for path in files:
            self._note_arrival(moves[path], program, saved)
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
    ) -> Rebased | None:
        """Rebase the move in `changes`, a save of `target` unless the file only returns."""
        body, moved = self._view.body(source), changes[target]
        if not isinstance(body, Body) or moved.origin == target:
            return None
        for file in self._open_files:
            for handle in file.handles if file.path == target else ():
                if handle.program.process == program.process:
                    self._open_files.note_overtaken(handle)
        start = self.start_of(target, program, self._nodes.get(source))
        data, change = self._view.flatten(body), self._overlay.changes.get(target)
        if start is None and change is None:
            return None
        if start is None and change:
            change = replace(change, base=moved.base)
        saved = self._rebaser.rebase(target, start, data, change)
        if saved.content.data != data or moved.origin is None:
            moved = replace(moved, content=saved.content)
        changes[target] = replace(moved, base=saved.base)
        return saved

    def _note_arrival(self, path: str, program: Program, saved: Rebased | None) -> None:
        """Whoever moves a file to a name knows what that name holds."""
        if saved is None:
            body = self._view.body(path)
            seen = self._reads.seen(path, body) if isinstance(body, Body) else None
            self._drafts.note_written(program, path, seen)
            return
        self._drafts.note_written(program, path, saved.seen, saved.copies)
        written, node = saved.seen.body, self._nodes.get(path)
        if written and node:
            is_merged = saved.content.data != written.head
            self._drafts.note_saved(node, path, written.head, is_merged=is_merged)

    def _contents(self, top: str) -> tuple[list[str], list[str]]:
        """The files at and below `top`, and everything else there."""
        files: list[str] = []
        others: list[str] = []
        paths = [top]
        for path in paths:  # Also visits the paths added here.
            kind = self._view.kind(path)
            (files if kind == "file" else others).append(path)
            if kind == "dir":
                paths += [join(path, name) for name in self._view.names(path)]
        return files, others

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
