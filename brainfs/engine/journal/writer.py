"""Every change that is made on this machine, each as one entry in the journal.

Nothing here waits or asks the store, so a front end can keep its own state in step with each call.
A call that raises has changed nothing. The caller has checked that the change makes sense.
"""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import NamedTuple

from msgspec.structs import replace

from brainfs.engine.journal.attributes import Attributes
from brainfs.engine.journal.overlay import NO_ATTR
from brainfs.engine.journal.pending import Pending, delay_for
from brainfs.engine.journal.rebase import Rebased, Rebaser
from brainfs.engine.journal.records import Attr, Change, Content
from brainfs.engine.journal.updates import Updates
from brainfs.engine.journal.version import Version
from brainfs.engine.journal.view import View
from brainfs.engine.replica.blobs import Blob, Body, Draft
from brainfs.stores.errors import printable
from brainfs.stores.paths import check_path, join, split
from brainfs.stores.sidecar import FOLDER
from brainfs.system import clock

log = logging.getLogger(__name__)


class Move(NamedTuple):
    """What a front end can say of a rename beyond its two paths."""

    # For a file: the version of the target that its content was made from, if any.
    start: Version | None = None
    # Any number that tells the writers of a front end apart.
    by: int = 0
    # An editor is moving the file out of its way, and is about to write it anew.
    is_backup: bool = False
    # For each old and new path, the inode number to keep in the journal.
    inode: Callable[[str, str], int | None] = lambda old, new: None


class Moved(NamedTuple):
    """What a rename has done, for a front end that has its own record of the files."""

    # The new paths of the files.
    files: list[str]
    # How it turned out, if it counted as a save of the target.
    saved: Rebased | None


class Writer:
    """Makes the changes that a front end asks for. None of its calls waits.

    It does not ask the store, so the caller looks at a path before it changes it.
    """

    def __init__(self, view: View, pending: Pending, updates: Updates, longest_path: int) -> None:
        self.attributes = Attributes(view)
        self.rebaser = Rebaser(view)
        self._view = view
        self._overlay = view.overlay
        self._metadata = view.metadata
        self._pending = pending
        self._updates = updates
        self._longest_path = longest_path

    @contextlib.contextmanager
    def by(self, program: str) -> Iterator[None]:
        """The changes made inside are this program's. Nothing may be awaited there."""
        self._overlay.program = printable(program)
        try:
            yield
        finally:
            self._overlay.program = ""

    # Contents.

    def begin(self, path: str, content: Blob, attr: Attr | None = None) -> Draft:
        """Show a draft at `path`, which is a new file if it comes with an `attr`.

        What was unsent there stays in the journal until the draft is saved.
        """
        overlay, base = self._overlay, self._view.base(path, blind=True)
        attrs = {path: attr, **self._touch_parent(path)} if attr else {}
        if not attr and (shown := self._view.stat(path)):
            # Without a time of its own, the atime would follow the mtime.
            attrs[path] = replace(overlay.attr(path), atime_ns=shown.atime_ns)
        draft, change = Draft(self._view.pool, content), overlay.changes.get(path)
        unsent = change.content if change else Content(path) if base else None
        with self.by(change.program if change else ""):
            overlay.apply({path: overlay.revise(path, unsent, base)}, attrs, drafts={path: draft})
        return draft

    def save(self, path: str, start: Version | None, instead_of: Change | None = None) -> Rebased:
        """Journal the draft at `path` as an edit of `start`. It is held until it is queued.

        With `instead_of`, it is as if the unsent change there were still that earlier one.
        """
        overlay = self._overlay
        draft = overlay.drafts[path]
        saved = self.rebaser.rebase(
            path, start, draft.freeze(), instead_of or overlay.changes[path]
        )
        overlay.apply(
            {path: overlay.revise(path, saved.content, saved.base), **saved.copies},
            {path: self._touched(path, draft.mtime_ns + saved.is_merged)},
            drafts={path: None},
        )
        self._pending.held.add(path)
        self._pending.troubles.pop(path, None)
        self._record_saved(path, saved)
        return saved

    def abandon(self, path: str) -> None:
        """Drop the draft at `path`. This needs no room in the journal."""
        self._overlay.apply({}, drafts={path: None})
        self._overlay.sweep([path])
        self._pending.add(path)

    def append(self, path: str, data: bytes) -> None:
        """It is not sent until it is queued."""
        overlay = self._overlay
        revised = overlay.with_append(path, data, self._view.base(path))
        overlay.apply({path: revised}, {path: self._touched(path, clock.now_ns())})
        self._view.appended[path] += len(data)

    def _record_saved(self, path: str, saved: Rebased) -> None:
        self.rebaser.record_new_file(path)
        self._view.record_read(path, True)
        if saved.is_merged:
            self._overlay.followers.on_merged(path, saved.written)
        for copy in saved.copies:
            log.info("%r was also changed by another program here; one side is %r", path, copy)
            self._pending.add(copy)
            self._updates.front_end.announce("created", copy, False)

    def _touched(self, path: str, mtime_ns: int) -> Attr:
        attr, draft = self._overlay.attr(path), self._overlay.drafts.get(path)
        shown = self._view.stat(path) if attr.atime_ns is None else None
        return replace(
            attr,
            mtime_ns=mtime_ns,
            ctime_ns=max(attr.ctime_ns or 0, draft.ctime_ns if draft else clock.now_ns()),
            atime_ns=shown.atime_ns if shown else attr.atime_ns,
            version=None,
            is_written=True,
        )

    # Names.

    def add(self, path: str, attr: Attr, content: Blob | None = None) -> None:
        """Make a folder, a link, a special file, or a file whose content is known."""
        changes = {}
        if content:
            # An empty one is an append of nothing, which cannot erase a file made elsewhere.
            is_append = not content.size and path not in self._overlay.changes
            unsent = Content(path if is_append else None, content)
            changes[path] = self._overlay.revise(path, unsent, self._view.base(path))
        self._overlay.apply(changes, {path: attr, **self._touch_parent(path)})
        if attr.folder:
            self._overlay.new_folders[path] = True

    def copy(self, source: str, target: str, inode: int | None = None) -> None:
        """Give a free name the content and attributes of a file that is here, or of a link."""
        body = self._view.body(source)
        attr = replace(self._carried(source, target, inode), ctime_ns=clock.now_ns())
        self.add(target, attr, self._view.flatten(body) if body else None)
        if body:
            self._pending.renew(target)
            self.rebaser.record_new_file(target)

    def delete(self, path: str, by: int = 0) -> None:
        """Remove a file, a link, a special file or an empty folder. `by` is as in a `Move`."""
        view, overlay = self._view, self._overlay
        attrs = {path: self._metadata.removed(path), **self._touch_parent(path, leaving=1)}
        if view.kind(path) != "file":
            overlay.apply({}, attrs)
            view.forget(path)
            return
        old = overlay.changes.get(path)
        change = replace(overlay.revise(path, None, view.base(path, blind=True)), came_from=None)
        for folder in view.repositories.implied_by(path):
            attrs[folder] = self._metadata.stated(
                folder, replace(overlay.attr(folder), folder=True)
            )
        self.rebaser.record_removal(path, by)
        overlay.apply({path: change}, attrs, drafts={path: None})
        view.record_read(path, None)
        self._pending.renew(path)
        if old and old.came_from:
            self._pending.add(old.came_from)

    def rename(self, source: str, target: str, move: Move) -> Moved:
        """Move anything, with all that is below it. No draft may be among that."""
        view, overlay = self._view, self._overlay
        is_file = view.kind(source) == "file"
        files, others = self._contents(source)
        moves = {path: target + path[len(source) :] for path in (*files, *others)}
        for path in moves.values():
            check_path(path, self._longest_path)
        held = [moves[path] for path in files if path in self._pending.held]
        replaced = overlay.changes.get(target)
        attrs = {path: self._metadata.removed(path) for path in moves}
        for path, new in moves.items():
            if view.kind(path):
                attrs[new] = self._carried(path, new, move.inode(path, new))
        attrs[target] = replace(attrs[target] or NO_ATTR, ctime_ns=clock.now_ns())
        changes: dict[str, Change] = {}
        for path in files:
            changes |= self._move(path, new := moves[path])
            if changes[new].is_noop:
                attrs[new] = replace(attrs[new] or NO_ATTR, version=view.tree.file(new))
        attrs |= self._touch_parent(target) | self._touch_parent(source, leaving=len(moves))
        saved = self._as_save(source, target, move.start, changes) if is_file else None
        if is_file:
            changes[target] = replace(changes[target], backup_of=source if move.is_backup else None)
            self.rebaser.record_removal(source, move.by)
        elif view.kind(target) == "file":
            gone = overlay.revise(target, None, view.base(target, blind=True))
            changes[target] = replace(gone, came_from=None)
        changes |= saved.copies if saved else {}
        overlay.apply(changes, attrs, drafts={target: None})
        view.forget(target)
        view.record_moves(moves)
        for path in files:
            self.rebaser.record_new_file(moves[path])
        if saved:
            self._record_saved(target, saved)
        for path in changes:
            self._pending.renew(path, delay_for(target))
        self._pending.held.update(held)
        if replaced and replaced.came_from:
            self._pending.add(replaced.came_from)
        return Moved([moves[path] for path in files], saved)

    def undo_interrupted_saves(self) -> None:
        """The last run ended after an editor had moved a file away, and before it wrote it anew."""
        for change in list(self._overlay.changes.values()):
            name = change.backup_of
            if not (name and change.content) or self._view.kind(name):
                continue
            if self._view.kind(change.path):
                self.rename(change.path, name, Move())
            else:  # The store lacked the file when last asked. If it returns, it keeps its name.
                self._overlay.apply(self._move(change.path, name))
                self._pending.renew(name)

    def _touch_parent(self, path: str, *, leaving: int = 0) -> dict[str, Attr | None]:
        """The attributes of a folder whose names change. It stays when `leaving` files empty it."""
        folder, overlay, metadata = split(path)[0], self._overlay, self._metadata
        now, attr = clock.now_ns(), overlay.attr(folder)
        if attr.atime_ns is None or (metadata.disk and not attr.overrides_store):
            attr = replace(attr, atime_ns=self._view.other_stat(folder, "dir").atime_ns)
        attr = replace(attr, mtime_ns=now, ctime_ns=now, gone=False, target=None)
        untouched = self._view.tree.count(folder) - overlay.changed.count_below(folder)
        is_emptied = max(untouched, overlay.present.count_below(folder)) <= leaving or attr.folder
        is_filled = metadata.sidecar.get(folder) == FOLDER or folder in self._view.in_use
        if metadata.disk or (folder and ((leaving and is_emptied) or is_filled)):
            attr = metadata.stated(folder, replace(attr, folder=True))
        return {folder: attr}

    def _carried(self, source: str, target: str, inode: int | None) -> Attr:
        """The attributes that go from one name to another."""
        attr = self.attributes.held(source)
        like = attr.like or (source if attr.folder else None)
        attr = replace(attr, version=None, like=like, inode=inode)
        if (disk_stat := self._metadata.on_disk(source)) and attr.sharing != "unshared":
            attr = replace(attr, uid=disk_stat.uid if attr.uid is None else attr.uid)
            attr = replace(attr, gid=disk_stat.gid if attr.gid is None else attr.gid)
        is_local = not attr.folder and self._overlay.has_local_name(target)
        return self._metadata.stated(target, attr, is_private=bool(attr.special) or is_local)

    def _as_save(
        self, source: str, target: str, start: Version | None, changes: dict[str, Change]
    ) -> Rebased | None:
        """Rebase the move in `changes`, a save of `target` unless the file only returns."""
        body, moved = self._view.body(source), changes[target]
        change = self._overlay.changes.get(target)
        if not isinstance(body, Body) or moved.origin == target or not (start or change):
            return None
        if start is None and change:
            change = replace(change, base=moved.base)
        saved = self.rebaser.rebase(target, start, self._view.flatten(body), change)
        if saved.is_merged or moved.origin is None:
            moved = replace(moved, content=saved.content)
        changes[target] = replace(moved, base=saved.base)
        return saved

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
                moved, since=min(old.since, moved.since), sequence=min(old.sequence, moved.sequence)
            )
        return {
            source: replace(overlay.revise(source, None, base), came_from=None),
            target: replace(moved, came_from=None if came_from == target else came_from),
        }
