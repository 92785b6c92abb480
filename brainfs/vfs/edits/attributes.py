"""The modes, owners and times of new files, and changes to them, by Linux's rules."""

import os
import stat

from msgspec.structs import replace

from brainfs.stores.paths import split
from brainfs.vfs import clock
from brainfs.vfs.edits.handles import OpenFile
from brainfs.vfs.edits.overlay import Overlay
from brainfs.vfs.edits.records import Attr
from brainfs.vfs.edits.shapes import Shapes
from brainfs.vfs.edits.view import View
from brainfs.vfs.interface import Observer, Owner, Settings, Stat, Update
from brainfs.vfs.nodes import Nodes
from brainfs.vfs.replica.blobs import Draft
from brainfs.vfs.replica.replica import Replica


def _given(update: Update) -> dict[str, int]:
    fields = {name: getattr(update, name) for name in ("uid", "gid", "mtime_ns", "atime_ns")}
    return {name: value for name, value in fields.items() if value is not None}


class Attributes:
    def __init__(
        self,
        settings: Settings,
        view: View,
        overlay: Overlay,
        shapes: Shapes,
        replica: Replica,
        observer: Observer,
        nodes: Nodes,
    ) -> None:
        self._nodes = nodes
        self._settings = settings
        self._view = view
        self._overlay = overlay
        self._shapes = shapes
        self._replica = replica
        self._observer = observer

    def new(
        self, path: str, mode: int, owner: Owner, *, rdev: int = 0, target: bytes | None = None
    ) -> Attr:
        """`mode` includes the type."""
        settings, is_dir, now = self._settings, stat.S_ISDIR(mode), clock.now_ns()
        special = 0 if is_dir or target or stat.S_ISREG(mode) else stat.S_IFMT(mode)
        mode = stat.S_IMODE(mode)
        uid = None if owner.uid in (settings.uid, os.getuid()) else owner.uid
        gid = None if owner.gid in (settings.gid, os.getgid()) else owner.gid
        if parent := self._with_setgid(split(path)[0]):
            gid, mode = parent.gid, mode | (stat.S_ISGID if is_dir else 0)
        is_default = mode == settings.default_mode(is_dir) and not (special or self._shapes.disk)
        attr = Attr(None if is_default or target else mode, uid, gid, now, now, ctime_ns=now)
        attr = replace(attr, folder=is_dir, target=target, special=special, rdev=rdev)
        attr = replace(attr, inode=self._nodes.to_keep(path))
        is_private = bool(special) or (not is_dir and settings.has_local_name(path))
        return self._shapes.stated(path, attr, is_private=is_private)

    def _with_setgid(self, folder: str) -> Stat | None:
        """The folder, if it passes its group on. Most do not, which is quicker to find out."""
        attr, shapes = self._overlay.attr(folder), self._shapes
        may = shapes.disk or shapes.mode(folder, attr, None, is_dir=True) & stat.S_ISGID
        found = self._view.stat(folder) if may else None
        return found if found and found.mode & stat.S_ISGID else None

    def held(self, shown: Stat) -> Attr:
        """The path's own attributes, with what it shows of the store's fixed in them."""
        path = shown.node.live_path()
        attr, link = self._overlay.attr(path), self._view.link(path)
        attr = replace(
            attr, mtime_ns=shown.mtime_ns, atime_ns=shown.atime_ns, ctime_ns=shown.ctime_ns
        )
        attr = replace(attr, gone=False, folder=shown.node.is_dir, version=self._replica.file(path))
        if link:
            return replace(attr, target=link.target, foreign=not link.is_own)
        shape = self._shapes.on_disk(self._view.origin(path) or path)
        if shape and stat.S_IFMT(shape.mode) != stat.S_IFMT(shown.mode):
            shape = None
        mode = self._shapes.mode(path, self._overlay.attr(path), shape, is_dir=shown.node.is_dir)
        is_default = mode == self._settings.default_mode(shown.node.is_dir)
        keep = not is_default or self._shapes.disk or attr.special
        return replace(attr, mode=mode if keep else None, target=None)

    def set(self, shown: Stat, update: Update) -> None:
        path, old = shown.node.live_path(), self._overlay.attr(shown.node.live_path())
        if update.mode is None and not _given(update):
            return
        for time_ns in filter(None, (update.mtime_ns, update.atime_ns)):
            clock.observe(time_ns)
        given = {k: v for k, v in _given(update).items() if k[1:] != "id" or v != getattr(shown, k)}
        attr = replace(self.held(shown), ctime_ns=clock.now_ns(), **given)
        if update.mode is not None:
            attr = replace(attr, mode=stat.S_IMODE(update.mode))
        changes_fact = update.mode is not None and not shown.node.is_dir
        if old.sharing == "private" or not (self._shapes.disk or changes_fact):
            # What the store says of it still counts, should that change.
            mode = old.mode if update.mode is None else attr.mode
            attr = replace(
                attr, mode=mode, folder=old.folder, target=old.target, foreign=old.foreign
            )
        else:
            attr = self._shapes.stated(path, attr)
        self._overlay.apply({}, {path: attr})
        if draft := self._overlay.drafts.get(path):
            draft.mtime_ns = attr.mtime_ns or 0

    def set_nameless(self, file: OpenFile, update: Update) -> None:
        """The file lives on only in its handles."""
        shown = file.stat()._replace(ctime_ns=clock.now_ns(), **_given(update))  # type: ignore[arg-type]
        if update.mode is not None:
            shown = shown._replace(mode=stat.S_IFMT(shown.mode) | stat.S_IMODE(update.mode))
        file.shown = shown
        if isinstance(file.content, Draft):
            file.content.mtime_ns = shown.mtime_ns

    def drop_privileges(self, shown: Stat | None) -> None:
        """Somebody other than root has changed the file, in a way that the kernel leaves to us."""
        if shown and shown.node.path is not None:
            privileges = stat.S_ISUID | (stat.S_ISGID if shown.mode & stat.S_IXGRP else 0)
            if shown.mode & privileges:
                self.set(shown, Update(mode=shown.mode & ~privileges))
                self._observer.outdated(shown.node)
