"""Links, folders, modes and times: the store's, with what this mount has set laid over them.

A local brain has them on its disk. Any other store has only the `Sidecar`.
"""

import stat
from collections.abc import Iterable

from msgspec.structs import replace

from brainfs.engine.data.files import Symlink, with_execute
from brainfs.engine.data.settings import Settings
from brainfs.engine.journal.overlay import Overlay
from brainfs.engine.journal.records import Attr
from brainfs.stores.disk import Disk, DiskStat
from brainfs.stores.sidecar import EXECUTABLE, NONE, Sidecar


class Metadata:
    """Says whether a path is a link or a folder, and what mode it has. It never waits."""

    def __init__(self, settings: Settings, overlay: Overlay, disk: Disk | None) -> None:
        self.sidecar = Sidecar(settings.subdir)
        self.disk = disk
        self._settings = settings
        self._overlay = overlay

    def on_disk(self, path: str) -> DiskStat | None:
        return self.disk.lstat(path) if self.disk else None

    def link(self, path: str, attr: Attr, disk_stat: DiskStat | None) -> Symlink | None:
        """`lstat` is what `on_disk` gives."""
        if attr.overrides_store:
            return None if attr.target is None else Symlink(attr.target, not attr.foreign)
        target = disk_stat.target if disk_stat else self.sidecar.get(path).target
        return Symlink(target, target == attr.target and not attr.foreign) if target else None

    def is_folder(self, path: str, attr: Attr, disk_stat: DiskStat | None) -> bool:
        """Whether `path` is a folder even if it has no file below it."""
        if attr.overrides_store or (attr.folder and attr.sharing == ""):
            return attr.folder
        if disk_stat:
            return stat.S_ISDIR(disk_stat.mode)
        return self.sidecar.get(path).kind == "folder" or bool(
            self.sidecar.present.count_below(path)
        )

    def names_in(self, folder: str) -> Iterable[str]:
        """Names that may be links or folders."""
        shared = self.sidecar.present.names_in(folder)
        return [*shared, *self.disk.names(folder)] if self.disk else shared

    def mode(self, path: str, attr: Attr, disk_stat: DiskStat | None, *, is_dir: bool) -> int:
        mode = attr.mode
        if mode is None:
            mode = (
                stat.S_IMODE(disk_stat.mode) if disk_stat else self._settings.default_mode(is_dir)
            )
        if is_dir or attr.overrides_store:
            return mode
        if self.sidecar.get(path) == EXECUTABLE:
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
        known = self.sidecar.get(path) != NONE or self.sidecar.present.count_below(path)
        if not self.disk and is_plain and not known and old.sharing != "unshared":
            return replace(attr, sharing="")
        is_private = is_private and not known and not self.on_disk(path)
        if is_private or not (self.disk or self._settings.share):
            return replace(attr, sharing="private")
        return replace(attr, sharing="unshared")

    def removed(self, path: str) -> Attr | None:
        """What stays at a path that has lost its file, link or folder, until the store knows."""
        disk_stat = self.on_disk(path)
        known = self.sidecar.get(path) != NONE or self.sidecar.present.count_below(path)
        if known or (disk_stat and not stat.S_ISREG(disk_stat.mode)):
            return self.stated(path, Attr(gone=True))
        return None
