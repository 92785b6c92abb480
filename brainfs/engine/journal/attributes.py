"""The modes, owners and times of new files, and changes to them, by Linux's rules."""

import os
import stat

from msgspec.structs import replace

from brainfs.engine.data.files import Info, NewAttributes, NewFile, Owner
from brainfs.engine.journal.records import Attr
from brainfs.engine.journal.view import View
from brainfs.stores.paths import split
from brainfs.system import clock


class Attributes:
    """Gives new files their mode, owner and times, and journals changes to those."""

    def __init__(self, view: View) -> None:
        self._settings = view.settings
        self._view = view
        self._overlay = view.overlay
        self._metadata = view.metadata

    def new(self, path: str, file: NewFile) -> Attr:
        mode, owner, rdev, target, inode, is_foreign = file
        owner = owner or Owner(os.getuid(), os.getgid())
        settings, is_dir, now = self._settings, stat.S_ISDIR(mode), clock.now_ns()
        special = 0 if is_dir or target or stat.S_ISREG(mode) else stat.S_IFMT(mode)
        mode = stat.S_IMODE(mode)
        uid = None if owner.uid in (settings.uid, os.getuid()) else owner.uid
        gid = None if owner.gid in (settings.gid, os.getgid()) else owner.gid
        if parent := self._with_setgid(split(path)[0]):
            gid, mode = parent.gid, mode | (stat.S_ISGID if is_dir else 0)
        is_default = mode == settings.default_mode(is_dir) and not (special or self._metadata.disk)
        attr = Attr(None if is_default or target else mode, uid, gid, now, now, ctime_ns=now)
        attr = replace(
            attr,
            folder=is_dir,
            target=target,
            special=special,
            rdev=rdev,
            inode=inode,
            foreign=is_foreign,
        )
        is_private = bool(special) or (not is_dir and settings.has_local_name(path))
        return self._metadata.stated(path, attr, is_private=is_private)

    def _with_setgid(self, folder: str) -> Info | None:
        """The folder, if it passes its group on. Most do not, which is quicker to find out."""
        attr, metadata = self._overlay.attr(folder), self._metadata
        may = metadata.disk or metadata.mode(folder, attr, None, is_dir=True) & stat.S_ISGID
        found = self._view.stat(folder) if may else None
        return found if found and found.mode & stat.S_ISGID else None

    def held(self, path: str) -> Attr:
        """The path's own attributes, with what it shows of the store's fixed in them."""
        shown = self._view.stat(path)
        assert shown
        is_dir = stat.S_ISDIR(shown.mode)
        attr, link = self._overlay.attr(path), self._view.link(path)
        attr = replace(
            attr, mtime_ns=shown.mtime_ns, atime_ns=shown.atime_ns, ctime_ns=shown.ctime_ns
        )
        attr = replace(attr, gone=False, folder=is_dir, version=self._view.tree.file(path))
        if link:
            return replace(attr, target=link.target, foreign=not link.is_own)
        disk_stat = self._metadata.on_disk(self._view.origin(path) or path)
        if disk_stat and stat.S_IFMT(disk_stat.mode) != stat.S_IFMT(shown.mode):
            disk_stat = None
        mode = self._metadata.mode(path, self._overlay.attr(path), disk_stat, is_dir=is_dir)
        is_default = mode == self._settings.default_mode(is_dir)
        keep = not is_default or self._metadata.disk or attr.special
        return replace(attr, mode=mode if keep else None, target=None)

    def set(self, path: str, update: NewAttributes) -> None:
        shown, old, given = (
            self._view.stat(path),
            self._overlay.attr(path),
            update.owners_and_times(),
        )
        if shown is None or (update.mode is None and not given):
            return
        for time_ns in filter(None, (update.mtime_ns, update.atime_ns)):
            clock.observe(time_ns)
        given = {k: v for k, v in given.items() if k[1:] != "id" or v != getattr(shown, k)}
        attr = replace(self.held(path), ctime_ns=clock.now_ns(), **given)
        if update.mode is not None:
            attr = replace(attr, mode=stat.S_IMODE(update.mode))
        changes_fact = update.mode is not None and not stat.S_ISDIR(shown.mode)
        if old.sharing == "private" or not (self._metadata.disk or changes_fact):
            # What the store says of it still counts, should that change.
            mode = old.mode if update.mode is None else attr.mode
            attr = replace(
                attr, mode=mode, folder=old.folder, target=old.target, foreign=old.foreign
            )
        else:
            attr = self._metadata.stated(path, attr)
        draft, change = self._overlay.drafts.get(path), self._overlay.changes.get(path)
        # A file that is only a draft so far is not in the journal, so its attributes can wait.
        is_new = draft and change and not (change.base or change.content)
        self._overlay.apply({}, {path: attr}, drafts={path: draft} if is_new else None)
        if draft:
            draft.mtime_ns = attr.mtime_ns or 0
