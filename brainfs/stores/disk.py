"""What a store that is a folder on this machine has beyond documents."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from brainfs.stores.base import Entry


class DiskStat(NamedTuple):
    """A file, a folder or a symlink, as `lstat` describes it."""

    mode: int
    uid: int
    gid: int
    atime_ns: int
    mtime_ns: int
    ctime_ns: int
    target: bytes | None = None
    size: int = 0


class Meta(NamedTuple):
    """Attributes to set. Those that are None stay as they are, or get their default."""

    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    atime_ns: int | None = None
    mtime_ns: int | None = None
    # The path that it was moved from, whose owner, mode and extended attributes it starts with.
    like: str | None = None


class Disk(ABC):
    """Each call is a few system calls, and follows no symlink. Failures are `OSError`."""

    @abstractmethod
    def lstat(self, path: str) -> DiskStat | None: ...

    def lstats(self, paths: Iterable[str]) -> dict[str, DiskStat]:
        """Those that exist. Paths of one folder should follow each other."""
        return {path: found for path in paths if (found := self.lstat(path))}

    @abstractmethod
    def names(self, folder: str) -> list[str]:
        """The folders and symlinks in `folder`."""

    @abstractmethod
    def make_folder(self, path: str, meta: Meta) -> None:
        """Its owner can write to it until `set_meta` says otherwise."""

    @abstractmethod
    def make_link(self, path: str, target: bytes) -> None: ...

    @abstractmethod
    def remove(self, path: str) -> None:
        """Remove a symlink or an empty folder. Anything else is left alone."""

    @abstractmethod
    def set_meta(self, path: str, meta: Meta) -> "tuple[Entry, Entry] | None":
        """For a file, return its entry before and after, since that gives it a new tag."""
