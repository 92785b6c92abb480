"""The modes, owners, times, symlinks and folders of a local brain."""

import contextlib
import errno
import os
import stat
from collections.abc import Iterable, Iterator

from brainfs.stores.base import Entry
from brainfs.stores.disk import Disk, DiskStat, Meta
from brainfs.stores.local.folder import BrainFolder, by_folder, if_present, is_document
from brainfs.stores.local.versions import entry_of
from brainfs.stores.paths import ancestors, join, split
from brainfs.system.attributes import FileAttributes, attributes_at
from brainfs.system.clock import file_clock


@contextlib.contextmanager
def _attributes(folder: BrainFolder, path: str) -> Iterator[FileAttributes]:
    parent, name = split(path)
    with folder.enter(parent) as here, attributes_at(here, name or ".") as attributes:
        yield attributes


def set_times(target: FileAttributes, meta: Meta) -> None:
    info = target.stat()
    old = info.st_atime_ns, info.st_mtime_ns
    new = (
        old[0] if meta.atime_ns is None else meta.atime_ns,
        old[1] if meta.mtime_ns is None else meta.mtime_ns,
    )
    if new != old:
        target.utime(*new)


def inherit(folder: BrainFolder, path: str, target: FileAttributes) -> int | None:
    """Give `target` the owner, ACLs and extended attributes of `path`, and return its mode."""
    try:
        with _attributes(folder, path) as model:
            is_alike = stat.S_IFMT(model.stat().st_mode) == stat.S_IFMT(target.stat().st_mode)
            return target.succeed(model) if is_alike else None
    except OSError:
        return None


def stage_for(folder: BrainFolder, staging: int, path: str) -> None:
    """Have the next file in `staging` begin with the ACL and the group of one made at `path`."""
    for above in (*ancestors(path), ""):
        with if_present(), folder.enter(above) as nearest:
            FileAttributes(staging).stand_in_for(FileAttributes(nearest))
            return


def dress(folder: BrainFolder, descriptor: int, model: str | None, meta: Meta | None) -> None:
    """Give a new file the attributes of the file `model`, and then those in `meta`."""
    target = FileAttributes(descriptor)
    mode = inherit(folder, model, target) if model else None
    if meta is None:  # A client of `serve` must not get to fill a set-id program.
        meta = Meta(None if mode is None else mode & 0o777)
    target.set_owner(meta.uid, meta.gid)
    if (mode := mode if meta.mode is None else meta.mode) is not None:
        target.chmod(mode)


def _describe(folder: int, name: str) -> DiskStat | None:
    try:
        info = os.lstat(name, dir_fd=folder)
        is_link = stat.S_ISLNK(info.st_mode)
        target = os.fsencode(os.readlink(name, dir_fd=folder)) if is_link else None
    except OSError:
        return None
    if not (is_link or stat.S_ISREG(info.st_mode) or stat.S_ISDIR(info.st_mode)):
        return None
    times = info.st_atime_ns, info.st_mtime_ns, info.st_ctime_ns
    return DiskStat(info.st_mode, info.st_uid, info.st_gid, *times, target, info.st_size)


class LocalDisk(Disk):
    """Reaches each path one name at a time, so that no symlink leads out of the brain."""

    def __init__(self, root: str) -> None:
        self._root = root

    @contextlib.contextmanager
    def _folder(self) -> Iterator[BrainFolder]:
        descriptor = os.open(self._root, os.O_RDONLY | os.O_DIRECTORY)
        try:
            yield BrainFolder(descriptor)
        finally:
            os.close(descriptor)

    @contextlib.contextmanager
    def _beside(self, path: str, *, make: bool = False) -> Iterator[tuple[int, str]]:
        parent, name = split(path)
        with self._folder() as folder, folder.enter(parent, make=make) as here:
            yield here, name or "."

    def lstat(self, path: str) -> DiskStat | None:
        try:
            with self._beside(path) as (here, name):
                return _describe(here, name)
        except OSError:
            return None

    def lstats(self, paths: Iterable[str]) -> dict[str, DiskStat]:
        found: dict[str, DiskStat] = {}
        for parent, group in by_folder(paths):
            with contextlib.suppress(OSError), self._folder() as root, root.enter(parent) as here:
                found |= {path: one for path in group if (one := _describe(here, split(path)[1]))}
        return found

    def names(self, folder: str) -> list[str]:
        try:
            with self._folder() as root, root.enter(folder) as here, os.scandir(here) as items:
                found = [i.name for i in items if i.is_symlink() or i.is_dir(follow_symlinks=False)]
        except OSError:
            return []
        return [name for name in found if is_document(join(folder, name))]

    def make_folder(self, path: str, meta: Meta) -> None:
        with self._beside(path, make=True) as (here, name):
            os.mkdir(name, 0o777 if meta.mode is None else 0o700, dir_fd=here)
        with self._folder() as folder, _attributes(folder, path) as made:
            if meta.like:
                inherit(folder, meta.like, made)
        mode = None if meta.mode is None else meta.mode | stat.S_IRWXU
        self.set_meta(path, Meta(mode, meta.uid, meta.gid))

    def make_link(self, path: str, target: bytes) -> None:
        with self._beside(path, make=True) as (here, name):
            os.symlink(target, name, dir_fd=here)

    def remove(self, path: str) -> None:
        with contextlib.suppress(FileNotFoundError), self._beside(path) as (here, name):
            mode = os.lstat(name, dir_fd=here).st_mode
            try:
                if stat.S_ISLNK(mode):
                    os.unlink(name, dir_fd=here)
                elif stat.S_ISDIR(mode):
                    os.rmdir(name, dir_fd=here)
            except OSError as error:
                if error.errno != errno.ENOTEMPTY:
                    raise

    def set_meta(self, path: str, meta: Meta) -> tuple[Entry, Entry] | None:
        with self._folder() as folder, _attributes(folder, path) as target:
            clock, before = file_clock(), target.stat()
            target.set_owner(meta.uid, meta.gid)
            is_link = stat.S_ISLNK(before.st_mode)
            if not is_link and meta.mode not in (None, stat.S_IMODE(target.stat().st_mode)):
                target.chmod(meta.mode or 0)
            set_times(target, meta)
            after = target.stat()
        if not stat.S_ISREG(after.st_mode):
            return None
        return entry_of(path, before, clock), entry_of(path, after, clock)
