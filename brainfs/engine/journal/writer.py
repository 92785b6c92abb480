"""Every change that is made on this machine, each as one entry in the journal.

Nothing here waits or asks the store, so a front end can keep its own state in step with each call.
A call that raises has changed nothing. The caller has checked that the change makes sense.
"""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import NamedTuple

from msgspec.structs import replace

from brainfs.engine.data.blobs import Blob, Draft
from brainfs.engine.data.files import NewFile
from brainfs.engine.data.version import Author, Knew, Saved, Version, flatten
from brainfs.engine.journal.attributes import Attributes
from brainfs.engine.journal.merging import conflict_name
from brainfs.engine.journal.overlay import NO_ATTR
from brainfs.engine.journal.pending import Pending, delay_for
from brainfs.engine.journal.rebase import Rebased, Rebaser, Save
from brainfs.engine.journal.records import Attr, Base, Change, Content, Replaced
from brainfs.engine.journal.rule import Way
from brainfs.engine.journal.traces import leave_traces
from brainfs.engine.journal.updates import Updates
from brainfs.engine.journal.view import View
from brainfs.stores.errors import printable
from brainfs.stores.paths import check_path, join, split
from brainfs.stores.sidecar import FOLDER
from brainfs.system import clock
from brainfs.text.editors import is_backup

log = logging.getLogger(__name__)


# For the old and the new path of a move, the inode number to keep in the journal.
Inodes = Callable[[str, str], int | None]


class _Interim(NamedTuple):
    """A `close` has journalled `content`. If more of that save is written, it is judged anew."""

    save: Save
    content: Content
    # What the path had before, and the conflict copy that was made of this part.
    change: Change
    copy: str | None


class Writer:
    """Makes the changes that a front end asks for. None of its calls waits.

    It does not ask the store, so the caller looks at a path before it changes it.
    """

    def __init__(
        self, view: View, rebaser: Rebaser, pending: Pending, updates: Updates, longest_path: int
    ) -> None:
        self.attributes = Attributes(view)
        self._rebaser = rebaser
        self._view = view
        self._overlay = view.overlay
        self._metadata = view.metadata
        self._pending = pending
        self._updates = updates
        self._longest_path = longest_path
        # By path: the saves whose drafts are being written, and those that may be taken again.
        self._saves: dict[str, Save] = {}
        self._interim: dict[str, _Interim] = {}

    @contextlib.contextmanager
    def _by(self, program: str) -> Iterator[None]:
        """The changes made inside are this program's."""
        self._overlay.program = printable(program)
        try:
            yield
        finally:
            self._overlay.program = ""

    # Contents.

    def begin(self, path: str, content: Blob, knew: Knew, by: Author, new: NewFile | None) -> Draft:
        """Show a draft at `path`. What was unsent there stays in the journal until it is saved."""
        overlay, base = self._overlay, self._view.base(path, blind=True)
        save = self._save_of(path, knew, by) if new else Save(knew, by)
        attrs = {path: self.attributes.new(path, new), **self._touch_parent(path)} if new else {}
        if not new and (shown := self._view.stat(path)):
            # Without a time of its own, the atime would follow the mtime.
            attrs[path] = replace(overlay.attr(path), atime_ns=shown.atime_ns)
        draft, change = Draft(self._view.pool, content), overlay.changes.get(path)
        unsent = change.content if change else Content(path) if base else None
        with self._by(change.program if change else ""):
            overlay.apply({path: overlay.revise(path, unsent, base)}, attrs, drafts={path: draft})
        self._saves[path] = save
        if not content.size:
            self._interim.pop(path, None)
        return draft

    def _save_of(self, path: str, knew: Knew, by: Author) -> Save:
        """For a file that is made at `path`, or is moved there."""
        is_anew = self._overlay.has_local_name(path) or self._rebaser.starts_anew(path, by)
        return Save(Knew() if is_anew else knew, by)

    def save(self, path: str) -> Saved:
        """Journal the draft at `path`. It is held back until it is queued."""
        overlay = self._overlay
        draft, save, change = overlay.drafts[path], self._saves[path], overlay.changes[path]
        interim = self._interim.get(path)
        if not (interim and interim.content is change.content and interim.save.by == save.by):
            interim = None
        if interim:
            save, change = interim.save, interim.change
        saved, rebased = self._write(path, draft.freeze(), save, change, draft.mtime_ns)
        self._interim.pop(path, None)
        if interim and interim.copy and self._view.kind(interim.copy) == "file":
            self.delete(interim.copy, Knew(), save.by)
            self._updates.front_end.announce("deleted", interim.copy, False)
        is_plain = not (saved.is_merged or saved.has_trace or rebased.ruling.way is Way.PUT_BACK)
        if not is_plain and path not in overlay.busy:
            self._interim[path] = _Interim(save, rebased.content, change, saved.copy)
        self._pending.held.add(path)
        return saved

    def write(self, path: str, data: Blob, knew: Knew, onto: Blob | None) -> Saved:
        """Save the whole content of a file that exists."""
        change = self._overlay.changes.get(path)
        return self._write(path, data, Save(knew, Author(), onto=onto), change, clock.now_ns())[0]

    def _write(
        self, path: str, data: Blob, save: Save, change: Change | None, mtime_ns: int
    ) -> tuple[Saved, Rebased]:
        overlay = self._overlay
        rebased = self._rebaser.rebase(path, data, save, change)
        with self._by(save.by.name):
            revised = overlay.revise(path, rebased.content, rebased.base)
            saved, copies = self._outcome(path, data, rebased)
        revised = replace(revised, replaced=(change.replaced if change else ()) + rebased.replaced)
        attrs = {copy: Attr(overlay.attr(path).mode) for copy in copies}
        if not revised.is_noop:
            attrs[path] = self._touched(path, mtime_ns + saved.is_merged)
        overlay.apply({path: revised, **copies}, attrs, drafts={path: None})
        self._pending.troubles.pop(path, None)
        self._record_saved(path, saved)
        return saved, rebased

    def _outcome(self, path: str, data: Blob, rebased: Rebased) -> tuple[Saved, dict[str, Change]]:
        """What to tell the front end, and the conflict copy if the save needs one."""
        view, overlay, start = self._view, self._overlay, rebased.ruling.start
        version = Version(data, appended=start.appended if start else view.appended[path])
        saved = Saved(version, rebased.content.data != data, bool(rebased.replaced))
        if not rebased.is_conflict:
            return saved, {}
        name = conflict_name(view, overlay, view.pool, path)
        return saved._replace(copy=name), {name: overlay.revise(name, Content(None, data), None)}

    def _record_saved(self, path: str, saved: Saved) -> None:
        self._saves.pop(path, None)
        self._rebaser.record_new_file(path)
        self._view.record_read(path, True)
        if saved.is_merged and not saved.copy:
            self._overlay.followers.on_merged(path, saved.version.head)
        if saved.copy:
            log.info("%r was changed twice and cannot be merged; one is now %r", path, saved.copy)
            self._pending.add(saved.copy)
            self._updates.front_end.announce("created", saved.copy, False)

    def queue(self, path: str, delay: float) -> None:
        self._interim.pop(path, None)
        if path in self._overlay.changes:
            self._pending.add(path, delay)
        else:
            self._pending.forget(path)

    def publish(self, path: str) -> None:
        """Queue a change that no program has made, and tell the front end of it."""
        self.queue(path, 0)
        self._updates.on_surprises([path])

    def abandon(self, path: str) -> None:
        """Drop the draft at `path`. This needs no room in the journal."""
        self._overlay.apply({}, drafts={path: None})
        self._overlay.sweep([path])
        self._saves.pop(path, None)
        self._pending.add(path)

    def append(self, path: str, data: bytes, by: Author, onto: Blob | None) -> None:
        """`onto` is the text that `data` was added to, in case the store's is not here."""
        overlay, base = self._overlay, self._view.base(path)
        if base and onto and not base.blob and path not in overlay.changes:
            base = Base(base.entry, onto) if base.entry and base.entry.size == onto.size else base
        with self._by(by.name):
            revised = overlay.with_append(path, data, base)
        overlay.apply({path: revised}, {path: self._touched(path, clock.now_ns())})
        self._view.appended[path] += len(data)

    def mend(self, path: str, data: Blob) -> None:
        """Put `data` in the place of a damaged change. If in doubt, both sides are kept."""
        old = self._overlay.changes[path]
        base = old.base if old.origin is None else Base(None)
        if base and base.blob and not base.blob.intact():
            base = replace(base, blob=None)
        self._overlay.apply({path: self._overlay.revise(path, Content(None, data), base)})
        self._pending.renew(path, 0)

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

    def create(self, path: str, new: NewFile, content: Blob | None, by: Author) -> None:
        """Make a folder, a link, a special file, or a file whose content is known."""
        self._add(path, self.attributes.new(path, new), content, by)

    def _add(self, path: str, attr: Attr, content: Blob | None, by: Author) -> None:
        changes = {}
        if content:
            # An empty one is an append of nothing, which cannot erase a file made elsewhere.
            is_append = not content.size and path not in self._overlay.changes
            unsent = Content(path if is_append else None, content)
            with self._by(by.name):
                changes[path] = self._overlay.revise(path, unsent, self._view.base(path))
        self._overlay.apply(changes, {path: attr, **self._touch_parent(path)})
        if attr.folder:
            self._overlay.new_folders[path] = True

    def copy(self, source: str, target: str, inode: int | None, by: Author) -> None:
        """Give a free name the content and attributes of a file that is here, or of a link."""
        body = self._view.body(source)
        attr = replace(self._carried(source, target, inode), ctime_ns=clock.now_ns())
        self._add(target, attr, flatten(self._view.pool, body) if body else None, by)
        if body:
            self._pending.renew(target)
            self._rebaser.record_new_file(target)

    def delete(self, path: str, knew: Knew, by: Author) -> None:
        """Remove a file, a link, a special file or an empty folder."""
        view, overlay = self._view, self._overlay
        attrs = {path: self._metadata.removed(path), **self._touch_parent(path, leaving=1)}
        if view.kind(path) != "file":
            overlay.apply({}, attrs)
            view.forget(path)
            return
        old = overlay.changes.get(path)
        replaced = (old.replaced if old else ()) + self._rebaser.deleting(path, knew)
        with self._by(by.name):
            change = overlay.revise(path, None, view.base(path, blind=True))
        change = replace(change, came_from=None, replaced=replaced)
        for folder in view.repositories.implied_by(path):
            attrs[folder] = self._metadata.stated(
                folder, replace(overlay.attr(folder), folder=True)
            )
        self._rebaser.record_removal(path, by)
        overlay.apply({path: change}, attrs, drafts={path: None})
        if path not in overlay.changes:  # The store never had the file, so nothing will land.
            leave_traces(overlay.followers, change, None, None)
        self._saves.pop(path, None)
        view.record_read(path, False)
        self._pending.renew(path)
        if old and old.came_from:
            self._pending.add(old.came_from)

    def rename(
        self, source: str, target: str, knew: Knew, by: Author, inode: Inodes
    ) -> Saved | None:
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
        for path in (*files, *filter(view.kind, others)):
            attrs[moves[path]] = self._carried(path, moves[path], inode(path, moves[path]))
        attrs[target] = replace(attrs[target] or NO_ATTR, ctime_ns=clock.now_ns())
        changes: dict[str, Change] = {}
        saved = None
        with self._by(by.name):
            for path in files:
                changes |= self._move(path, new := moves[path])
                if changes[new].is_noop:
                    attrs[new] = replace(attrs[new] or NO_ATTR, version=view.tree.file(new))
            attrs |= self._touch_parent(target) | self._touch_parent(source, leaving=len(moves))
            if is_file:
                saved = self._as_save(source, target, self._save_of(target, knew, by), changes)
                makes_backup = is_backup(target) and not is_backup(source)
                is_editors = makes_backup and view.settings.is_editor(by.name)
                changes[target] = replace(changes[target], backup_of=source if is_editors else None)
                self._rebaser.record_removal(source, by, target)
            elif view.kind(target) == "file":
                gone = overlay.revise(target, None, view.base(target, blind=True))
                unseen = gone.replaced + self._rebaser.deleting(target, knew)
                changes[target] = replace(gone, came_from=None, replaced=unseen)
        overlay.apply(changes, attrs, drafts={target: None})

        view.forget(target)
        view.record_moves(moves)
        for path in files:
            self._rebaser.record_new_file(moves[path])
            self._interim.pop(path, None)
            if not saved and view.appended[path] != view.appended[moves[path]]:
                view.appended[moves[path]] = view.appended[path]
        if saved:
            self._record_saved(target, saved)
        delay = delay_for(target)
        for path in changes:
            self._pending.renew(path, delay)
        self._pending.held.update(held)
        if replaced and replaced.came_from:
            self._pending.add(replaced.came_from)
        return saved

    def forget(self, is_meant: Callable[[str], bool]) -> None:
        """Stop referring to these paths' earlier contents."""
        self._rebaser.forget_removals(is_meant)

    def undo_interrupted_saves(self) -> None:
        """The last run ended after an editor had moved a file away, and before it wrote it anew."""
        for change in list(self._overlay.changes.values()):
            name = change.backup_of
            if not (name and change.content):
                continue
            if self._view.kind(name):
                if self._is_only_in_backup(change, name):  # The store has got that name since.
                    moved = self._move(change.path, name)
                    self._overlay.apply(moved | {name: replace(moved[name], base=None)})
                    self._pending.renew(name)
            elif self._view.kind(change.path):
                self.rename(change.path, name, Knew(), Author(), lambda old, new: None)
            else:  # The store lacked the file when last asked. If it returns, it keeps its name.
                self._overlay.apply(self._move(change.path, name))
                self._pending.renew(name)

    def _is_only_in_backup(self, backup: Change, name: str) -> bool:
        """Whether it holds a file that the store never had, and that was not written anew."""
        is_written = name in self._overlay.changes or self._overlay.attr(name).is_written
        return not (is_written or backup.origin or backup.came_from)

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
        self, source: str, target: str, save: Save, changes: dict[str, Change]
    ) -> Saved | None:
        """Rebase the move in `changes`, a save of `target` unless the file only returns."""
        view, moved = self._view, changes[target]
        body, change = view.body(source), self._overlay.changes.get(target)
        if moved.origin == target or not (save.knew.versions or change or view.kind(target)):
            return None
        if not isinstance(body, Version):
            if (entry := view.tree.file(target)) and not change and not view.is_read(target):
                unseen = (Replaced(None, None),) if view.is_foreign(entry) else ()
                changes[target] = replace(moved, replaced=moved.replaced + unseen)
            return None
        if change and not save.knew.versions:
            change = replace(change, base=moved.base)
        data = flatten(view.pool, body)
        rebased = self._rebaser.rebase(target, data, save, change)
        saved, copies = self._outcome(target, data, rebased)
        if saved.is_merged or moved.origin is None:
            moved = replace(moved, content=rebased.content)
        moved = replace(moved, base=rebased.base, replaced=moved.replaced + rebased.replaced)
        changes |= {target: moved, **copies}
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
                moved,
                since=min(old.since, moved.since),
                sequence=min(old.sequence, moved.sequence),
                replaced=moved.replaced + old.replaced,
            )
        return {
            source: replace(overlay.revise(source, None, base), came_from=None, replaced=()),
            target: replace(moved, came_from=None if came_from == target else came_from),
        }
