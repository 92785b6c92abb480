"""Reading files together with the name of the version that was read. Every call blocks."""

import contextlib
import errno
import os
import stat
from collections.abc import Iterable, Iterator, Sequence

from brainfs.stores.base import MIB, Entry, Payload
from brainfs.stores.errors import NotFound
from brainfs.stores.local.folder import ABSENT, BrainFolder, by_folder, if_present
from brainfs.stores.local.versions import entry_of, is_settled, settle, tag_of
from brainfs.stores.paths import is_off_limits, split
from brainfs.system import files
from brainfs.system.clock import file_clock

_ATTEMPTS = 3
# A longer new end is not held in memory: the caller reads the whole file in pieces.
_LONGEST_REST = 32 * MIB
_QUICK_SIZE = 128 * 1024


def open_file(folder: BrainFolder, path: str) -> int:
    with if_present(), folder.enter(split(path)[0]) as here:
        if (descriptor := _open_in(here, path)) is not None:
            return descriptor
    raise NotFound(f"there is no file {path!r}")


def _open_in(here: int, path: str) -> int | None:
    """Looks before it opens, since opening a device or a pipe has effects."""
    name = split(path)[1]
    if is_off_limits(path) or not stat.S_ISREG(os.lstat(name, dir_fd=here).st_mode):
        return None
    return os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=here)


def _each_opened(folder: BrainFolder, paths: Iterable[str]) -> Iterator[tuple[str, int]]:
    """Those that are files and may be read. Each is open until the next is asked for."""
    for parent, group in by_folder(paths):
        with if_present(), contextlib.suppress(PermissionError), folder.enter(parent) as here:
            for path in group:
                try:
                    descriptor = _open_in(here, path)
                except OSError as error:
                    if error.errno not in (*ABSENT, errno.EACCES, errno.EPERM):
                        raise
                    continue
                if descriptor is not None:
                    try:
                        yield path, descriptor
                    finally:
                        os.close(descriptor)


@contextlib.contextmanager
def _opened(folder: BrainFolder, path: str) -> Iterator[int]:
    descriptor = open_file(folder, path)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def version(path: str, descriptor: int) -> Entry:
    found = settle(path, lambda: os.fstat(descriptor))
    assert found
    return found[0]


def is_still(entry: Entry, descriptor: int) -> bool:
    return tag_of(os.fstat(descriptor)) == entry.tag


def quickly(folder: BrainFolder, path: str) -> tuple[Entry, bytes]:
    """A small file that is in the page cache. Raises `BlockingIOError` rather than wait."""
    with _opened(folder, path) as descriptor:
        clock, info = file_clock(), os.fstat(descriptor)
        if info.st_size > _QUICK_SIZE or not is_settled(info, clock):
            raise BlockingIOError
        entry, data = entry_of(path, info, clock), files.read_cached(descriptor, info.st_size)
        if len(data) != entry.size or not is_still(entry, descriptor):
            raise BlockingIOError
        return entry, data


def whole(path: str, descriptor: int, limit: int) -> tuple[Entry, bytes] | None:
    """None if the file is over `limit` bytes, or keeps changing."""
    for _ in range(_ATTEMPTS):
        if (entry := version(path, descriptor)).size > limit:
            break
        data = os.pread(descriptor, entry.size, 0)
        if len(data) == entry.size and is_still(entry, descriptor):
            return entry, data
    return None


def several(folder: BrainFolder, paths: Sequence[str], budget: int) -> list[tuple[Entry, bytes]]:
    files = []
    for path, descriptor in _each_opened(folder, paths):
        if found := whole(path, descriptor, budget):
            files.append(found)
            budget -= found[0].size
    return files


def as_listed(folder: BrainFolder, entries: Sequence[Entry]) -> dict[str, bytes]:
    """The files that are still the versions that their tags name."""
    found, listed = {}, {entry.path: entry for entry in entries}
    with contextlib.suppress(OSError):  # Reading the others alone tells why.
        for path, descriptor in _each_opened(folder, listed):
            data = os.read(descriptor, listed[path].size)
            if len(data) == listed[path].size and is_still(listed[path], descriptor):
                found[path] = data
    return found


def rest(folder: BrainFolder, path: str, head: Payload) -> tuple[Entry, bytes] | None:
    """What follows `head`. Only the bytes can tell that another program has merely appended."""
    with _opened(folder, path) as descriptor:
        for _ in range(_ATTEMPTS):
            entry = version(path, descriptor)
            if not 0 <= entry.size - head.size <= _LONGEST_REST:
                break
            for offset in range(0, head.size, MIB):
                length = min(MIB, head.size - offset)
                if os.pread(descriptor, length, offset) != head.read(offset, length):
                    return None
            data = os.pread(descriptor, entry.size - head.size, head.size)
            if is_still(entry, descriptor):
                return entry, data
    return None


def described(folder: BrainFolder, path: str, info: os.stat_result, clock: int) -> Entry | None:
    """The entry for what a scan found, which began at `clock`. None if it has gone since."""
    if is_settled(info, clock):
        return entry_of(path, info, clock)
    found = settle(path, lambda: folder.file(path))
    return found[0] if found else None
