"""The content cache: files on this machine, by the version that a listing gave for them."""

import math
import weakref

import trio
from cachetools import LRUCache

from brainfs.stores.base import Entry
from brainfs.vfs.replica.blobs import Blob
from brainfs.vfs.replica.tree import Tree
from brainfs.vfs.replica.versions import is_certain

# Besides a time, these say how long the same entry is taken to mean the same bytes.
SETTLED = math.inf
DOUBTED = 0.0
_BLOCK = 4096


class Cached:
    __slots__ = ("__weakref__", "blob", "entry", "read_at", "trusted_until", "unverified")

    def __init__(
        self, entry: Entry, blob: Blob, trusted_until: float, *, unverified: bool = False
    ) -> None:
        self.entry = entry
        self.blob = blob
        self.trusted_until = trusted_until
        # When the store first gave these bytes for this entry, if it has.
        self.read_at: float | None = None
        # It comes from an earlier run, and its checksum has not been checked yet.
        self.unverified = unverified

    @property
    def settled(self) -> bool:
        return self.trusted_until == SETTLED

    @property
    def trusted(self) -> bool:
        return self.trusted_until > trio.current_time()


class _Evicting(LRUCache[str, Cached]):
    def __init__(self, size: int, unsaved: set[str]) -> None:
        super().__init__(size, getsizeof=lambda cached: max(cached.blob.size, _BLOCK))
        self._unsaved = unsaved

    def popitem(self) -> tuple[str, Cached]:
        path, cached = super().popitem()
        self._unsaved.add(path)
        return path, cached


class Cache:
    """Eviction drops only the cache's own reference, so open and unsent files keep their bytes."""

    def __init__(self, tree: Tree, size: int) -> None:
        self.size = size
        # Paths that differ from the snapshot on disk.
        self.unsaved: set[str] = set()
        self.kept = _Evicting(size, self.unsaved)
        self._alive: weakref.WeakValueDictionary[str, Cached] = weakref.WeakValueDictionary()
        self._tree = tree

    def known(self, path: str) -> Cached | None:
        """The content of the version that the tree has, however long ago it was checked."""
        cached = self._alive.get(path)
        if cached is None or cached.entry != self._tree.file(path):
            return None
        if cached.unverified:
            if not cached.blob.intact():
                self.drop(path)
                return None
            cached.unverified = False
        return cached

    def is_current(self, entry: Entry) -> bool:
        """Whether the content of `entry` is here and needs no second reading."""
        cached = self._alive.get(entry.path)
        return cached is not None and cached.entry == entry and cached.trusted

    def mark_used(self, path: str) -> None:
        self.kept.get(path)

    def put(self, cached: Cached) -> Cached:
        path = cached.entry.path
        self.drop(path)
        self._alive[path] = cached
        self.unsaved.add(path)
        if max(cached.blob.size, _BLOCK) <= self.size:
            self.kept[path] = cached
        return cached

    def relabel(self, old: Entry, new: Entry) -> None:
        """The store has given its own entry for a version that had a provisional one."""
        if (cached := self._alive.get(old.path)) and cached.entry == old:
            cached.entry = new
            self.unsaved.add(old.path)

    def doubt(self, path: str) -> None:
        if (cached := self._alive.get(path)) and not is_certain(cached.entry):
            cached.trusted_until, cached.read_at = DOUBTED, None
            self.unsaved.add(path)

    def drop(self, path: str) -> None:
        if self._alive.pop(path, None):
            self.kept.pop(path, None)
            self.unsaved.add(path)

    def make_room(self) -> None:
        """Drop some files, because the disk is nearly full."""
        for path in list(self.kept)[:1000]:
            self.drop(path)
