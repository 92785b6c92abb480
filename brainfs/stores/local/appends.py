"""Settles the appends of an interrupted batch, in files that others may have added to since."""

import os

from brainfs.stores.local.folder import BrainFolder
from brainfs.stores.paths import split
from brainfs.system import files


class StagedAppend:
    """The bytes in the staging folder's file `name`, meant for `path` at `start` or later."""

    def __init__(
        self, folder: BrainFolder, staging: int, name: str, path: str, inode: int | None, start: int
    ) -> None:
        self._folder = folder
        self._path = path
        self._start = start
        with open(os.open(name, os.O_RDONLY | os.O_NOFOLLOW, dir_fd=staging), "rb") as file:
            self._data = file.read()
        self._tail = b""
        if (now := folder.file(path)) and now.st_ino == inode:
            with open(folder.open(path, os.O_RDONLY), "rb") as file:
                file.seek(start)
                self._tail = file.read()

    @property
    def is_buried(self) -> bool:
        """It has landed, and cutting it off would take another program's bytes along."""
        return self._data in self._tail and not self._tail.endswith(self._data)

    def take_back(self) -> None:
        if self._tail.endswith(self._data):
            self._cut(len(self._data))
        elif self._data.startswith(self._tail):
            self._cut(len(self._tail))

    def finish(self) -> None:
        if self._data not in self._tail:
            done = len(self._tail) if self._data.startswith(self._tail) else 0
            flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT
            with self._folder.enter(split(self._path)[0], make=True):
                descriptor = self._folder.open(self._path, flags)
            with open(descriptor, "wb") as file:
                file.write(self._data[done:])
                file.flush()
                files.sync(file.fileno())

    def _cut(self, count: int) -> None:
        if count:
            with open(self._folder.open(self._path, os.O_WRONLY), "wb") as file:
                file.truncate(self._start + len(self._tail) - count)
                files.sync(file.fileno())
