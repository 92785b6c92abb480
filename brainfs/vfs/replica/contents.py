"""The content cache: downloaded files, by the version that a listing gave for them."""

import logging
import math
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import trio
from cachetools import LRUCache

from brainfs.stores.base import MIB, Entry
from brainfs.stores.errors import Garbled, NotFound, StoreError
from brainfs.vfs.replica.blobs import Blob, BlobPool, Draft
from brainfs.vfs.replica.link import AWAY, Link
from brainfs.vfs.replica.remote import Remote
from brainfs.vfs.replica.versions import is_exact, is_provisional, provisional

log = logging.getLogger(__name__)

# Two writes can share a size and an mtime, so a file read this soon after its mtime is read once
# more later. Above the size, two such writes cannot follow each other so closely.
_RACY_NS = 2_000_000_000
RACY_SIZE = 8 * MIB
_BLOCK = 4096
_ATTEMPTS = 3
_RENEWED_SIZE = 256 * 1024
_RENEWALS = 4


class Cached:
    __slots__ = ("__weakref__", "blob", "entry", "on_trial", "read_at", "until")

    def __init__(self, entry: Entry, blob: Blob, until: float) -> None:
        self.entry = entry
        self.blob = blob
        # Until when the same entry means the same bytes.
        self.until = until
        self.read_at = math.inf
        # It comes from an earlier run, and its checksum has not been checked yet.
        self.on_trial = False

    @property
    def settled(self) -> bool:
        return self.until == math.inf


@dataclass(eq=False)
class _Download:
    entry: Entry
    began: float
    done: trio.Event = field(default_factory=trio.Event)
    error: Exception | None = None
    # An event came in meanwhile, so it serves only those who were already waiting.
    doubted: bool = False
    # This mount wrote the file meanwhile, so it serves nobody.
    spoiled: bool = False
    # It began beside the listing that will give its entry, so it may be the older of the two.
    early: bool = False
    result: Cached | None = None


class _Evicting(LRUCache[str, Cached]):
    def __init__(self, size: int, unsaved: set[str]) -> None:
        super().__init__(size, getsizeof=lambda cached: max(cached.blob.size, _BLOCK))
        self._unsaved = unsaved

    def popitem(self) -> tuple[str, Cached]:
        path, cached = super().popitem()
        self._unsaved.add(path)
        return path, cached


class Contents:
    """Eviction drops only the cache's own reference, so open and unsent files keep their bytes."""

    def __init__(
        self, link: Link, remote: Remote, pool: BlobPool, size: int, nursery: trio.Nursery
    ) -> None:
        # Paths that differ from the snapshot on disk.
        self.unsaved: set[str] = set()
        self.kept = _Evicting(size, self.unsaved)
        # Called when a file turns out to have other bytes under the same entry.
        self.on_silent_change: Callable[[str], None] = lambda _: None
        self._alive: weakref.WeakValueDictionary[str, Cached] = weakref.WeakValueDictionary()
        self._downloads: dict[str, list[_Download]] = {}
        # Downloads that a program has asked for, with when each began.
        self._demanded: dict[_Download, float] = {}
        self._link = link
        self._remote = remote
        self._pool = pool
        self._nursery = nursery

    def known(self, path: str) -> Cached | None:
        """The content of the version that the tree has, however long ago it was checked."""
        cached = self._alive.get(path)
        if cached is None or cached.entry != self._remote.tree.file(path):
            return None
        if cached.on_trial:
            if not cached.blob.intact():
                self.drop(path)
                return None
            cached.on_trial = False
        return cached

    def wants(self, path: str) -> bool:
        """Whether opening `path` would start a download."""
        if path in self._downloads or path in self._remote.pinned:
            return False
        cached = self._alive.get(path)
        entry = self._remote.tree.file(path)
        if entry is None:
            return False
        return cached is None or cached.entry != entry or cached.until <= trio.current_time()

    def longest_wait(self) -> float:
        """How long a program has been waiting for a download of its own."""
        return trio.current_time() - min(self._demanded.values()) if self._demanded else 0.0

    def put(self, cached: Cached) -> Cached:
        path = cached.entry.path
        self.drop(path)
        self._alive[path] = cached
        self.unsaved.add(path)
        if max(cached.blob.size, _BLOCK) <= self.kept.maxsize:
            self.kept[path] = cached
        return cached

    def put_own(self, entry: Entry, blob: Blob) -> None:
        """What this mount wrote. Unless the store named the version, it is read back on use."""
        self.spoil(entry.path)
        self.put(Cached(entry, blob, math.inf if _is_certain(entry) else 0.0))

    def relabel(self, old: Entry, new: Entry) -> None:
        if (cached := self._alive.get(old.path)) and cached.entry == old:
            cached.entry = new
            self.unsaved.add(old.path)

    def drop(self, path: str) -> None:
        if self._alive.pop(path, None):
            self.kept.pop(path, None)
            self.unsaved.add(path)

    def doubt(self, path: str) -> None:
        for download in self._downloads.get(path, ()):
            download.doubted = True
        if (cached := self._alive.get(path)) and not _is_certain(cached.entry):
            cached.until, cached.read_at = 0.0, math.inf
            self.unsaved.add(path)

    def renew(self, path: str) -> None:
        """An event named a small cached file: read it while it is being listed, and not after."""
        cached = self.known(path)
        if cached is None or cached.blob.size > _RENEWED_SIZE or len(self._downloads) >= _RENEWALS:
            return
        own = is_provisional(cached.entry) or path in self._remote.pinned
        if not own and not is_exact(cached.entry) and path not in self._downloads:
            download = self._begin(cached.entry)
            download.early = True
            self._nursery.start_soon(self._fetch, download)

    def spoil(self, path: str) -> None:
        for download in self._downloads.get(path, ()):
            download.spoiled = True

    async def load(self, path: str) -> Cached | None:
        """The file's content, fetched if need be. None if it is gone."""
        for _ in range(2 * _ATTEMPTS):
            entry = self._remote.tree.file(path)
            if entry is None:
                return None
            cached = self.known(path)
            pinned = path in self._remote.pinned
            if cached and (pinned or cached.until > trio.current_time()):
                self.kept.get(path)  # Marks it as used.
                return cached
            if pinned:
                await self._link.wait(self._remote.unpinned)
                continue
            download = self._joinable(entry)
            if download is None:
                download = self._begin(entry)
                self._demanded[download] = download.began
                self._nursery.start_soon(self._fetch, download)
            try:
                await self._link.wait(download.done, has_fallback=cached is not None)
                if download.error:
                    raise download.error
            except AWAY:
                if cached is None:
                    raise
                return cached
            if download.result:
                return download.result
        raise Garbled(f"{path!r} is listed but cannot be read")

    def _joinable(self, entry: Entry) -> _Download | None:
        for download in self._downloads.get(entry.path, ()):
            stale = download.doubted and not _is_certain(entry)
            if (download.early or download.entry == entry) and not stale and not download.spoiled:
                return download
        return None

    def _begin(self, entry: Entry) -> _Download:
        download = _Download(entry, trio.current_time())
        self._downloads.setdefault(entry.path, []).append(download)
        return download

    def _end(self, download: _Download) -> None:
        running = self._downloads[download.entry.path]
        running.remove(download)
        self._demanded.pop(download, None)
        if not running:
            del self._downloads[download.entry.path]
        download.done.set()

    async def download(self, path: str) -> Blob | None:
        """The store's bytes right now, past the cache. None if there is no such file."""
        draft = Draft(self._pool)

        def sink(piece: bytes) -> None:
            self._link.heard()
            draft.append(piece)

        try:
            await self._link.call(self._link.store.read, path, sink)
        except NotFound:
            return None
        return draft.freeze()

    async def _fetch(self, download: _Download) -> None:
        path = download.entry.path
        tree = self._remote.tree
        try:
            for attempt in range(_ATTEMPTS):
                blob = await self.download(path)
                if download.early:
                    await self._remote.look(path)
                    download.entry = tree.file(path) or download.entry
                if blob and blob.size == download.entry.size:
                    break
                # The file has changed since it was listed, or the reply was cut.
                await self._remote.verify([path])
                entry = tree.file(path)
                if entry is None or download.spoiled:
                    return
                if attempt == _ATTEMPTS - 1:
                    if blob is None or entry == download.entry:
                        raise Garbled(f"the server's content of {path!r} does not fit its listing")
                    # It grows faster than it can be listed and read: take it as it was read.
                    entry = provisional(path, blob.size, entry.mtime_ns)
                    self._remote.set(path, entry)
                    self.on_silent_change(path)
                    download.doubted = True
                download.entry = entry
            if blob and download.entry != (entry := tree.file(path)):
                if entry is None or entry.size != blob.size:
                    return
                download.entry, download.doubted = entry, True
            if blob:
                self._accept(download, blob)
        except (StoreError, OSError) as error:
            self._link.note(error)
            download.error = error
        except Exception as error:
            log.exception("reading %r failed", path)
            download.error = error
        finally:
            self._end(download)

    async def prefetch(self, entries: Sequence[Entry]) -> None:
        """Fetch into the cache. Whoever needs a file that this misses fetches it again."""
        downloads = [self._begin(entry) for entry in entries]
        try:
            found = await self._link.call(self._link.store.read_many, entries)
            for download in downloads:
                entry = download.entry
                data = found.get(entry.path)
                current = self._remote.tree.file(entry.path) == entry
                if data is not None and len(data) == entry.size and current:
                    self._accept(download, self._pool.store(data))
        finally:
            for download in downloads:
                self._end(download)

    def _accept(self, download: _Download, blob: Blob) -> None:
        entry = download.entry
        if download.spoiled:
            return
        old = self.known(entry.path)
        running = self._downloads[entry.path]
        for earlier in running[: running.index(download)]:
            earlier.spoiled = True
        unchanged = old is not None and old.blob.same_bytes(blob)
        now = trio.current_time()
        age_ns = self._link.store.now_ns() - entry.mtime_ns - int((now - download.began) * 1e9)
        # A second reading also settles a file whose mtime lies in the future.
        reread = old is not None and unchanged and (download.began - old.read_at) * 1e9 > _RACY_NS
        if _is_certain(entry):
            until = math.inf
        elif download.doubted:
            until = 0.0
        elif not (is_provisional(entry) or download.early) and (age_ns > _RACY_NS or reread):
            until = math.inf
        else:
            until = download.began + self._remote.freshness.ttl
        cached = Cached(entry, old.blob if old and unchanged else blob, until)
        cached.read_at = min(old.read_at, now) if old and unchanged else now
        download.result = self.put(cached)
        if old and not unchanged:
            self.on_silent_change(entry.path)


def _is_certain(entry: Entry) -> bool:
    return is_exact(entry) or entry.size > RACY_SIZE
