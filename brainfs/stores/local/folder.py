"""A brain's folder, reached one name at a time so that no symlink leads out of it."""

import contextlib
import errno
import itertools
import os
import stat
from collections.abc import Iterable, Iterator

from brainfs.stores.errors import Invalid
from brainfs.stores.paths import check_path, is_off_limits, is_reserved, join, split

_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


class BrainFolder:
    """Only plain files and folders count. Anything else in it is not part of the brain."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor

    @contextlib.contextmanager
    def enter(self, path: str, *, make: bool = False) -> Iterator[int]:
        here = self._reach(path, make=make)
        try:
            yield here
        finally:
            os.close(here)

    def _reach(self, path: str, *, make: bool = False) -> int:
        """A new descriptor for the folder."""
        here = self.descriptor
        for name in path.split("/") if path else ["."]:
            above = here
            try:
                here = _step(above, name, make=make)
            finally:
                if above != self.descriptor:
                    os.close(above)
        return here

    def lstat(self, path: str) -> os.stat_result | None:
        parent, name = split(path)
        try:
            folder = self._reach(parent)
            try:
                return os.lstat(name, dir_fd=folder)
            finally:
                os.close(folder)
        except OSError as error:
            if error.errno in ABSENT:
                return None
            raise

    def lstats(self, paths: Iterable[str]) -> dict[str, os.stat_result]:
        """Those that exist. Paths that follow each other in a folder share the way to it."""
        found = {}
        for parent, group in by_folder(paths):
            with if_present(), self.enter(parent) as here:
                for path in group:
                    with contextlib.suppress(FileNotFoundError):
                        found[path] = os.lstat(split(path)[1], dir_fd=here)
        return found

    def files(self, paths: Iterable[str]) -> dict[str, os.stat_result]:
        return {path: one for path, one in self.lstats(paths).items() if stat.S_ISREG(one.st_mode)}

    def file(self, path: str) -> os.stat_result | None:
        info = self.lstat(path)
        return info if info and stat.S_ISREG(info.st_mode) else None

    def open(self, path: str, flags: int) -> int:
        parent, name = split(path)
        with self.enter(parent) as folder:
            return os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o666, dir_fd=folder)

    def descend(self, top: str, *, hidden: bool = False) -> Iterator[tuple[str, bool]]:
        """Each path below `top`, and whether it is a folder's. It reads only as far as it is used.

        With `hidden`, `.brain-tmp-*` files count too.
        """
        stack = [top]
        while stack:
            with if_present(), self.enter(folder := stack.pop()) as here:
                for name, is_folder in names_in(here):
                    if is_document(path := join(folder, name), hidden=hidden and not is_folder):
                        yield path, is_folder
                        stack += [path] * is_folder

    def has_files(self, path: str, *, hidden: bool = False) -> bool:
        return not all(is_folder for _, is_folder in self.descend(path, hidden=hidden))

    def rmdir(self, path: str) -> None:
        parent, name = split(path)
        with self.enter(parent) as folder:
            os.rmdir(name, dir_fd=folder)


def by_folder(paths: Iterable[str]) -> Iterator[tuple[str, Iterator[str]]]:
    """Each run of paths that are in one folder, with that folder."""
    return itertools.groupby(paths, lambda path: split(path)[0])


@contextlib.contextmanager
def if_present() -> Iterator[None]:
    """Ends the block quietly if what it works on has gone, or is no folder."""
    try:
        yield
    except OSError as error:
        if error.errno not in ABSENT:
            raise


def names_in(descriptor: int) -> Iterator[tuple[str, bool]]:
    """The plain files and folders in an open folder, and which are folders."""
    with os.scandir(descriptor) as items:
        for item in items:
            is_folder = item.is_dir(follow_symlinks=False)
            if is_folder or item.is_file(follow_symlinks=False):
                yield item.name, is_folder


def _step(above: int, name: str, *, make: bool) -> int:
    try:
        return os.open(name, _FOLDER, dir_fd=above)
    except FileNotFoundError:
        if not make:
            raise
    with contextlib.suppress(FileExistsError):
        os.mkdir(name, dir_fd=above)
    return os.open(name, _FOLDER, dir_fd=above)


def is_document(path: str, *, hidden: bool = False) -> bool:
    """With `hidden`, a `.brain-tmp-*` file counts too."""
    try:
        check_path(path)
    except Invalid:
        return False
    return not (is_off_limits(path) if hidden else is_reserved(path))
