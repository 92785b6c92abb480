"""Links, folders, modes and times: the store's, with what this mount has set laid over them.

A local brain has them on its disk. Any other store has only the `Facts`.
"""

import stat
from collections.abc import Iterable
from typing import NamedTuple

from msgspec.structs import replace

from brainfs.engine.journal.overlay import Overlay
from brainfs.engine.journal.records import Attr
from brainfs.engine.settings import Settings
from brainfs.stores.disk import Disk, Shape
from brainfs.stores.facts import EXECUTABLE, NONE, Facts


class Symlink(NamedTuple):
    target: bytes
    # This mount made it, so it may lead anywhere.
    is_own: bool


def with_execute(mode: int) -> int:
    return mode | stat.S_IXUSR | (mode & 0o044) >> 2


class Shapes:
    def __init__(self, settings: Settings, overlay: Overlay, disk: Disk | None) -> None:
        self.facts = Facts()
        self.disk = disk
        self._settings = settings
        self._overlay = overlay

    def on_disk(self, path: str) -> Shape | None:
        return self.disk.shape(path) if self.disk else None

    def link(self, path: str, attr: Attr, shape: Shape | None) -> Symlink | None:
        """`shape` is what `on_disk` gives."""
        if attr.decides:
            return None if attr.target is None else Symlink(attr.target, not attr.foreign)
        target = shape.target if shape else self.facts.get(path).target
        return Symlink(target, target == attr.target and not attr.foreign) if target else None

    def is_folder(self, path: str, attr: Attr, shape: Shape | None) -> bool:
        """Whether `path` is a folder even if it has no file below it."""
        if attr.decides or (attr.folder and attr.sharing == ""):
            return attr.folder
        if shape:
            return stat.S_ISDIR(shape.mode)
        return self.facts.get(path).kind == "folder" or bool(self.facts.present.count_below(path))

    def names_in(self, folder: str) -> Iterable[str]:
        """Names that may be links or folders."""
        shared = self.facts.present.names_in(folder)
        return [*shared, *self.disk.names(folder)] if self.disk else shared

    def mode(self, path: str, attr: Attr, shape: Shape | None, *, is_dir: bool) -> int:
        mode = attr.mode
        if mode is None:
            mode = stat.S_IMODE(shape.mode) if shape else self._settings.default_mode(is_dir)
        if is_dir or attr.decides:
            return mode
        if self.facts.get(path) == EXECUTABLE:
            return mode if mode & stat.S_IXUSR else with_execute(mode)
        return (
            mode & ~0o111
            if attr.sharing == "shared" and not self.disk and mode & stat.S_IXUSR
            else mode
        )

    def stated(self, path: str, attr: Attr, *, is_private: bool = False) -> Attr:
        """`attr`, marked to reach the store if it says anything that the store holds or should."""
        old = self._overlay.attr(path)
        is_plain = not (attr.folder or attr.target or (attr.mode or 0) & stat.S_IXUSR)
        known = self.facts.get(path) != NONE or self.facts.present.count_below(path)
        if not self.disk and is_plain and not known and old.sharing != "unshared":
            return replace(attr, sharing="")
        is_private = is_private and not known and not self.on_disk(path)
        if is_private or not (self.disk or self._settings.share):
            return replace(attr, sharing="private")
        return replace(attr, sharing="unshared")

    def removed(self, path: str) -> Attr | None:
        """What stays at a path that has lost its file, link or folder, until the store knows."""
        shape = self.on_disk(path)
        known = self.facts.get(path) != NONE or self.facts.present.count_below(path)
        if known or (shape and not stat.S_ISREG(shape.mode)):
            return self.stated(path, Attr(gone=True))
        return None
