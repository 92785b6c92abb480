"""A brain's folder, reached one name at a time so that no symlink leads out of it."""

import contextlib
import errno
import itertools
import os
import stat
from collections.abc import Iterator

from brainfs.stores.errors import Invalid
from brainfs.stores.paths import (
    UPLOAD_PREFIX,
    check_path,
    is_off_limits,
    is_reserved,
    join,
    split,
)

_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


class Folder:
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

    def file(self, path: str) -> os.stat_result | None:
        info = self.lstat(path)
        return info if info and stat.S_ISREG(info.st_mode) else None

    def open(self, path: str, flags: int) -> int:
        parent, name = split(path)
        with self.enter(parent) as folder:
            return os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o666, dir_fd=folder)

    def scan(self, path: str, prefix: str = "") -> list[tuple[str, os.stat_result | None]]:
        """The files in a folder, and its folders with None."""
        found: list[tuple[str, os.stat_result | None]] = []
        hidden = prefix.startswith(UPLOAD_PREFIX)
        try:
            with self.enter(path) as folder, os.scandir(folder) as items:
                for item in items:
                    if not item.name.startswith(prefix):
                        continue
                    if not is_document(join(path, item.name), hidden=hidden):
                        continue
                    if item.is_dir(follow_symlinks=False):
                        found += [] if hidden else [(join(path, item.name), None)]
                    elif item.is_file(follow_symlinks=False):
                        with contextlib.suppress(FileNotFoundError):
                            found.append((join(path, item.name), item.stat(follow_symlinks=False)))
        except OSError as error:
            if error.errno not in ABSENT:
                raise
        return found

    def descend(self, top: str) -> Iterator[tuple[str, os.stat_result | None]]:
        """Everything below `top`. A folder comes before it is read."""
        stack = [top]
        while stack:
            for path, info in self.scan(stack.pop()):
                yield path, info
                if info is None:
                    stack.append(path)

    def has_files(self, path: str) -> bool:
        return any(info for _, info in self.descend(path))

    def is_listed(self, path: str) -> bool:
        """Whether a folder holds any file, even a `.brain-tmp-*` one that a client may seek."""
        below = itertools.chain([(path, None)], self.descend(path))
        return any(info or self.scan(name, UPLOAD_PREFIX) for name, info in below)

    def rmdir(self, path: str) -> None:
        parent, name = split(path)
        with self.enter(parent) as folder:
            os.rmdir(name, dir_fd=folder)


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
