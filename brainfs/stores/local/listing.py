"""Lists a brain's folder in pages, each in time proportional to its size. Every call blocks."""

import bisect
import contextlib
import itertools
import os
import stat
import threading
from collections.abc import Generator, Iterator
from typing import NamedTuple

from cachetools import LRUCache

from brainfs.stores.base import Entry
from brainfs.stores.interface import Page
from brainfs.stores.local.folder import BrainFolder, if_present, is_document, names_in
from brainfs.stores.local.reading import described
from brainfs.stores.local.versions import is_settled, tag_of
from brainfs.stores.paths import UPLOAD_PREFIX, join
from brainfs.system.clock import file_clock
from brainfs.system.mounts import hears_every_change

# A folder with this many names is not read and sorted again for each page, unless it changes.
_LARGE = 1000
# Those names by the folder's device, version and order. All brains share the room.
_sorted: LRUCache[tuple[int, str, bool], list[str]] = LRUCache(500_000, getsizeof=len)
_sorted_lock = threading.Lock()


class Listing(NamedTuple):
    """What `Store.page` is asked for."""

    folder: str
    prefix: str
    deep: bool
    after: str

    def page(self, root: BrainFolder, limit: int) -> Page:
        """Names that it passes over count towards `limit` too."""
        with contextlib.closing(self._visit(root)) as visits:
            seen = list(itertools.islice(visits, limit + 1))
        entries = [entry for _, entry in seen[:limit] if entry]
        return Page(entries, seen[limit - 1][0] if len(seen) > limit else None)

    def _visit(self, root: BrainFolder) -> Generator[tuple[str, Entry | None], None, None]:
        """Each path in order, with its entry if it is listed. A folder to enter ends in a slash."""
        clock = file_clock()
        stack: list[tuple[str, Iterator[str] | None]] = [(self.folder, None)]
        while stack:
            folder, names = stack.pop()
            with if_present(), root.enter(folder) as here:
                for name in (names := names or self._names(folder, here)):
                    path = join(folder, name)
                    if not name.endswith("/"):
                        yield path, self._entry(root, here, path, name, clock)
                    elif is_document(path[:-1]):
                        if path > self.after:
                            yield path, None
                        stack += [(folder, names), (path[:-1], None)]
                        break

    def _names(self, folder: str, here: int) -> Iterator[str]:
        """The names in a folder that are still to come, or that lead to some that are."""
        prefix, base = "" if self.deep else self.prefix, join(folder, "")
        names = _sorted_names(here, prefix, slashed=self.deep)
        start = bisect.bisect_left(names, prefix)
        if self.after.startswith(base):
            name, slash, _ = (rest := self.after[len(base) :]).partition("/")
            if slash and self.deep:
                start = bisect.bisect_left(names, name + slash)
            else:
                start = bisect.bisect_right(names, rest, start)
        elif self.after > base:
            start = len(names)
        later = map(names.__getitem__, range(start, len(names)))
        return itertools.takewhile(lambda name: name.startswith(prefix), later)

    def _entry(
        self, root: BrainFolder, here: int, path: str, name: str, clock: int
    ) -> Entry | None:
        hidden = self.prefix.startswith(UPLOAD_PREFIX)
        if not (name.startswith(self.prefix) and is_document(path, hidden=hidden)):
            return None
        try:
            info = os.lstat(name, dir_fd=here)
        except FileNotFoundError:
            return None
        if stat.S_ISREG(info.st_mode):
            return described(root, path, info, clock)
        # A folder with only `.brain-tmp-*` files is listed, so that a client can seek those.
        is_folder = stat.S_ISDIR(info.st_mode) and not (self.deep or hidden)
        return Entry(path, is_dir=True) if is_folder and root.has_files(path, hidden=True) else None


def _sorted_names(here: int, prefix: str, *, slashed: bool) -> list[str]:
    """At least those that start with `prefix`. With `slashed`, a folder's ends in a slash."""
    clock, info = file_clock(), os.fstat(here)
    key = info.st_dev, tag_of(info), slashed
    with _sorted_lock:
        if known := _sorted.get(key):
            return known
    names = [
        name + "/" if is_folder and slashed else name
        for name, is_folder in names_in(here)
        if name.isascii() or is_document(name, hidden=True)  # A client must be able to name it.
    ]
    is_large = _LARGE <= len(names) <= _sorted.maxsize
    if not (is_large and is_settled(info, clock) and hears_every_change(here)):
        return sorted(name for name in names if name.startswith(prefix))
    names.sort()
    with _sorted_lock:
        _sorted[key] = names
    return names
