"""The content cache: files on this machine, by the version that a listing gave for them."""

import itertools
import math
import weakref
from collections import OrderedDict
from collections.abc import Callable

import trio

from brainfs.engine.data.blobs import Blob
from brainfs.engine.replica.tree import Tree
from brainfs.engine.replica.versions import is_certain, is_exact
from brainfs.stores.base import MIB, Entry

# Besides a time, these say how long the same entry is taken to mean the same bytes.
SETTLED = math.inf
STALE = 0.0
# A file above this size is large: it is fetched last and alone, and evicted first.
SMALL = MIB
_BLOCK = 4096
# For a brain on this machine: the size of the cache, and for how many seconds after its last use
# it keeps a copy that is on the disk and not in memory.
_LOCAL_SIZE = 16 * MIB
_LOCAL_STAY = 3.0


def weight(size: int) -> int:
    """What a file of `size` bytes takes of the cache."""
    return max(size, _BLOCK)


class Cached:
    """The bytes of one version of a file, and how long they may be believed."""

    __slots__ = ("__weakref__", "blob", "entry", "opened", "read_at", "trusted_until", "unverified")

    def __init__(self, entry: Entry, blob: Blob, trusted_until: float) -> None:
        self.entry = entry
        self.blob = blob
        self.trusted_until = trusted_until
        # When the store first gave these bytes for this entry, if it has.
        self.read_at: float | None = None
        # It comes from an earlier run, and its checksum has not been checked yet.
        self.unverified = blob.is_unchecked
        # Somebody has asked for these bytes.
        self.opened = False

    @property
    def settled(self) -> bool:
        return self.trusted_until == SETTLED

    @property
    def trusted(self) -> bool:
        return self.trusted_until == SETTLED or self.trusted_until > trio.current_time()


class Cache:
    """Eviction drops only the cache's own reference, so open and unsent files keep their bytes."""

    def __init__(self, tree: Tree, size: int, *, local: bool = False) -> None:
        """With `local`, the brain is on this machine, so no copy is kept for long."""
        self.local = local
        self.size = min(size, _LOCAL_SIZE) if local else size
        self.used = 0
        # Paths that differ from the snapshot on disk.
        self.unsaved: set[str] = set()
        # In the order of eviction.
        self._kept: OrderedDict[str, Cached] = OrderedDict()
        # Those that are not kept, for as long as something else refers to them.
        self._alive: weakref.WeakValueDictionary[str, Cached] = weakref.WeakValueDictionary()
        # A local brain's copies on the disk, each with the time of its last use.
        self._passing: dict[str, tuple[Cached, float]] = {}
        self._tree = tree

    def _get(self, path: str) -> Cached | None:
        return self._kept.get(path) or self._alive.get(path)

    def known(self, path: str) -> Cached | None:
        """The content of the version that the tree has, however long ago it was checked."""
        cached = self._get(path)
        if cached is None or cached.entry != self._tree.file(path):
            return None
        return self._verified(cached) if cached.unverified else cached

    def bytes_of(self, entry: Entry) -> Blob | None:
        """Those of a version that the tree may have just let go. They have not been checked."""
        cached = self._get(entry.path)
        return cached.blob if cached and cached.entry == entry else None

    def shorter(self, entry: Entry) -> Cached | None:
        """An earlier version that `entry` may have grown from."""
        cached = self._get(entry.path)
        if cached is None or not is_exact(cached.entry) or cached.entry.size >= entry.size:
            return None
        return self._verified(cached) if cached.unverified else cached

    def _verified(self, cached: Cached) -> Cached | None:
        if not cached.blob.intact():
            self._remove(cached.entry.path)
            return None
        cached.unverified = False
        return cached

    def holds(self, entry: Entry) -> bool:
        """Whether `entry` could be read without the store."""
        cached = self._kept.get(entry.path)
        return cached is not None and cached.entry == entry

    def is_current(self, entry: Entry) -> bool:
        """Whether the content of `entry` is here and needs no second reading."""
        cached = self._get(entry.path)
        return cached is not None and cached.entry == entry and cached.trusted

    def lasting(self, path: str) -> Cached | None:
        """What the next mount should find at `path`."""
        return None if self.local else self._kept.get(path)

    def has_room(self, entry: Entry, promised: int) -> bool:
        """Whether `entry` fits beside `promised` more bytes. A small file displaces a large one."""
        free = self.size - self.used - promised
        if old := self._kept.get(entry.path):
            free += weight(old.blob.size)
        first = next(iter(self._kept.values()), None)
        if first and entry.size <= SMALL < first.blob.size:
            free += first.blob.size
        return weight(entry.size) <= free

    def mark_used(self, path: str) -> None:
        if path in self._kept:
            self._kept.move_to_end(path)
        elif path in self._passing:
            self._passing[path] = self._passing[path][0], trio.current_time()
        elif cached := self._alive.get(path):
            self.put(cached)

    def put(self, cached: Cached) -> Cached:
        """Until it is used, a large file is the first to be evicted."""
        path, size = cached.entry.path, cached.blob.size
        self._remove(path)
        if self.local and cached.blob.is_on_disk:
            self._passing[path] = cached, trio.current_time()
        elif weight(size) <= self.size:
            self.used += weight(size)
            while self.used > self.size:
                oldest = next(iter(self._kept))
                self._alive[oldest] = self._kept[oldest]
                self._evict(oldest)
            self._kept[path] = cached
            if not cached.opened and size > SMALL:
                self._kept.move_to_end(path, last=False)
            if not self.local:
                self.unsaved.add(path)
        if path not in self._kept:
            self._alive[path] = cached
        return cached

    def relabel(self, old: Entry, new: Entry) -> None:
        """The store has given its own entry for a version that had a provisional one."""
        if (cached := self._get(old.path)) and cached.entry == old:
            cached.entry = new
            self.unsaved.add(old.path)

    def invalidate(self, path: str) -> None:
        if (cached := self._get(path)) and not is_certain(cached.entry):
            cached.trusted_until, cached.read_at = STALE, None
            self.unsaved.add(path)

    def drop(self, path: str) -> None:
        """The path has changed. If it has grown, its bytes stay, to be fetched only once."""
        entry = self._tree.file(path)
        if entry is None or not self.shorter(entry):
            self._remove(path)

    def drop_where(self, is_meant: Callable[[Blob], bool]) -> list[str]:
        """Returns their paths."""
        passing = {path: cached for path, (cached, _) in self._passing.items()}
        paths = [path for path, one in (self._kept | passing).items() if is_meant(one.blob)]
        for path in paths:
            self._remove(path)
        return paths

    def _remove(self, path: str) -> None:
        self._alive.pop(path, None)
        self._passing.pop(path, None)
        self._evict(path)

    def _evict(self, path: str) -> None:
        if cached := self._kept.pop(path, None):
            self.used -= weight(cached.blob.size)
            if not self.local:
                self.unsaved.add(path)

    def sweep(self) -> None:
        """Let go of a local brain's copies that have not been used for a while."""
        oldest = trio.current_time() - _LOCAL_STAY
        self._passing = {path: use for path, use in self._passing.items() if use[1] > oldest}

    def make_room(self) -> None:
        """Drop some files, because the disk is nearly full."""
        for path in list(itertools.islice(self._kept, 1000)):
            self._remove(path)
