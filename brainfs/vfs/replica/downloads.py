"""Bringing contents from the store into the cache."""

import contextlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import trio

from brainfs.stores.base import Entry
from brainfs.stores.errors import Conflict, Garbled, NotFound, StoreError
from brainfs.vfs.replica.blobs import Blob, BlobPool, Draft
from brainfs.vfs.replica.cache import DOUBTED, SETTLED, Cache, Cached
from brainfs.vfs.replica.follower import Followers
from brainfs.vfs.replica.link import AWAY, Link
from brainfs.vfs.replica.listener import Listener
from brainfs.vfs.replica.remote import Remote
from brainfs.vfs.replica.tree import Tree
from brainfs.vfs.replica.versions import is_certain, is_exact, is_provisional, provisional

log = logging.getLogger(__name__)

# Two writes can share a size and an mtime, so a file read this soon after its mtime is read once
# more later.
_RACY_NS = 2_000_000_000
_ATTEMPTS = 3
# How often a reader lets commits overtake it.
_RACES = 30
_RENEWED_SIZE = 256 * 1024
_RENEWALS = 4


class Read(NamedTuple):
    blob: Blob
    # The version that was read, if the store names it.
    entry: Entry | None


@dataclass(eq=False)
class _Download:
    entry: Entry
    began: float
    done: trio.Event = field(default_factory=trio.Event)
    error: Exception | None = None
    # An event came in meanwhile, so it serves only those who were already waiting.
    doubted: bool = False
    # This mount wrote the file meanwhile, so it serves nobody.
    superseded: bool = False
    # It began beside the listing that will give its entry, so it may be the older of the two.
    early: bool = False
    result: Cached | None = None


class Downloads:
    def __init__(
        self,
        link: Link,
        remote: Remote,
        tree: Tree,
        cache: Cache,
        pool: BlobPool,
        listener: Listener,
        followers: Followers,
        nursery: trio.Nursery,
    ) -> None:
        self._downloads: dict[str, list[_Download]] = {}
        # Downloads that a program has asked for, with when each began.
        self._demanded: dict[_Download, float] = {}
        self._link = link
        self._remote = remote
        self._tree = tree
        self._cache = cache
        self._pool = pool
        self._followers = followers
        self._listener = listener
        self._nursery = nursery

    def wants(self, path: str) -> bool:
        """Whether opening `path` would start a download."""
        if path in self._downloads or path in self._remote.pinned:
            return False
        entry = self._tree.file(path)
        return entry is not None and not self._cache.is_current(entry)

    def longest_wait(self) -> float:
        """How long a program has been waiting for a download of its own."""
        return trio.current_time() - min(self._demanded.values()) if self._demanded else 0.0

    def put_own(self, entry: Entry, blob: Blob) -> None:
        """What this mount wrote. Unless the store named the version, it is read back on use."""
        self.supersede(entry.path)
        self._cache.put(Cached(entry, blob, SETTLED if is_certain(entry) else DOUBTED))

    def doubt(self, path: str) -> None:
        for download in self._downloads.get(path, ()):
            download.doubted = True
        self._cache.doubt(path)

    def renew(self, path: str) -> None:
        """An event named a small cached file: read it while it is being listed, and not after."""
        cached = self._cache.known(path)
        if cached is None or cached.blob.size > _RENEWED_SIZE or len(self._downloads) >= _RENEWALS:
            return
        own = is_provisional(cached.entry) or path in self._remote.pinned
        if not own and not is_exact(cached.entry) and path not in self._downloads:
            download = self._begin(cached.entry)
            download.early = True
            self._nursery.start_soon(self._fetch, download)

    def supersede(self, path: str) -> None:
        for download in self._downloads.get(path, ()):
            download.superseded = True

    async def load(self, path: str) -> Cached | None:
        """The file's content, fetched if need be. None if it is gone."""
        for _ in range(_RACES):
            entry = self._tree.file(path)
            if entry is None:
                return None
            cached = self._cache.known(path)
            pinned = path in self._remote.pinned
            if cached and (pinned or cached.trusted):
                self._cache.mark_used(path)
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
            stale = download.doubted and not is_certain(entry)
            if (
                (download.early or download.entry == entry)
                and not stale
                and not download.superseded
            ):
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

    async def read(self, path: str) -> Read:
        """The store's bytes right now, past the cache. `NotFound` from this proves nothing."""
        draft = Draft(self._pool)

        def sink(piece: bytes) -> None:
            self._link.heard()
            draft.append(piece)

        entry = await self._link.call(self._link.store.read, path, sink)
        return Read(draft.freeze(), entry)

    async def download(self, path: str) -> Read | None:
        """Like `read`, but None if there is no such file.

        A gateway, or a server without the brain, answers 404 too. Only a listing shows an absence.
        """
        for _ in range(_ATTEMPTS):
            with contextlib.suppress(NotFound):
                return await self.read(path)
            if not await self._remote.entries_now([path]):
                return None
        raise Conflict(f"{path!r} is listed but cannot be read")

    async def _fetch(self, download: _Download) -> None:
        path = download.entry.path
        tree = self._tree
        try:
            for attempt in range(_ATTEMPTS):
                blob = None
                with contextlib.suppress(NotFound):
                    blob = (await self.read(path)).blob
                if download.early:
                    await self._remote.look(path)
                    download.entry = tree.file(path) or download.entry
                if blob and blob.size == download.entry.size:
                    break
                # The file has changed since it was listed, or the reply was cut.
                await self._remote.verify([path])
                entry = tree.file(path)
                if entry is None or download.superseded:
                    return
                if attempt == _ATTEMPTS - 1:
                    if entry == download.entry and not download.doubted:
                        raise Garbled(f"the server's content of {path!r} does not fit its listing")
                    if blob is None or entry == download.entry:
                        return
                    # It grows faster than it can be listed and read: take it as it was read.
                    entry = provisional(path, blob.size, entry.mtime_ns)
                    self._remote.set(path, entry)
                    self._listener.on_silent_change(path)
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
                current = self._tree.file(entry.path) == entry
                if data is not None and len(data) == entry.size and current:
                    self._accept(download, self._pool.store(data))
        finally:
            for download in downloads:
                self._end(download)

    def _accept(self, download: _Download, blob: Blob) -> None:
        entry = download.entry
        if download.superseded:
            return
        old = self._cache.known(entry.path)
        running = self._downloads[entry.path]
        for earlier in running[: running.index(download)]:
            earlier.superseded = True
        unchanged = old is not None and old.blob.same_bytes(blob)
        now = trio.current_time()
        age_ns = self._link.store.now_ns() - entry.mtime_ns - int((now - download.began) * 1e9)
        # A second reading also settles a file whose mtime lies in the future.
        first_read = old.read_at if old and unchanged and old.read_at is not None else now
        reread = (download.began - first_read) * 1e9 > _RACY_NS
        if is_certain(entry):
            until = SETTLED
        elif download.doubted:
            until = DOUBTED
        elif not (is_provisional(entry) or download.early) and (age_ns > _RACY_NS or reread):
            until = SETTLED
        else:
            until = download.began + self._remote.ttl
        cached = Cached(entry, old.blob if old and unchanged else blob, until)
        cached.read_at = first_read
        download.result = self._cache.put(cached)
        self._followers.tell(lambda follower: follower.on_content(entry, cached.blob))
        if old and not unchanged:
            self._listener.on_silent_change(entry.path)
