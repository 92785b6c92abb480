"""Bringing contents from the store into the cache."""

import contextlib
import logging
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import trio

from brainfs.engine.data.blobs import Blob, BlobPool, Draft
from brainfs.engine.replica.cache import SETTLED, SMALL, STALE, Cache, Cached
from brainfs.engine.replica.connection import Connection
from brainfs.engine.replica.follower import Followers
from brainfs.engine.replica.remote import Remote
from brainfs.engine.replica.tree import Tree
from brainfs.engine.replica.versions import is_certain, is_exact, is_provisional, provisional
from brainfs.stores.base import Entry
from brainfs.stores.errors import AWAY, Conflict, Garbled, NotFound, StoreError
from brainfs.stores.interface import LONG_FILE

log = logging.getLogger(__name__)

# Two writes can share a size and an mtime, so a file read this soon after its mtime is read once
# more later.
_RACY_NS = 2_000_000_000
_ATTEMPTS = 3
# How often a reader lets commits overtake it.
_RACES = 30
_RENEWED_SIZE = 256 * 1024
_RENEWALS = 4
# A program waits this many seconds for a request for many files, and then makes its own.
_PATIENCE = 0.25
_ACCEPTED_AT_ONCE = 32


class Read(NamedTuple):
    """Bytes that have just come from the store."""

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
    stale: bool = False
    # This mount wrote the file meanwhile, so it serves nobody.
    superseded: bool = False
    # It began beside the listing that will give its entry, so it may be the older of the two.
    early: bool = False
    # It is part of a request for many files.
    bulk: bool = False
    # A program has waited long enough for that request.
    overdue: bool = False
    result: Cached | None = None


class Downloads:
    """Reads files from the store, and caches bytes only under the version that they belong to."""

    def __init__(
        self,
        connection: Connection,
        tree: Tree,
        cache: Cache,
        followers: Followers,
        pool: BlobPool,
        remote: Remote,
        nursery: trio.Nursery,
    ) -> None:
        self._downloads: dict[str, list[_Download]] = {}
        # By their new paths, the files that were moved elsewhere and that no listing has shown yet.
        self._moved: dict[str, Cached] = {}
        self._connection = connection
        self._remote = remote
        self._tree = tree
        self._cache = cache
        self._pool = pool
        self._followers = followers
        self._nursery = nursery
        self._keep = pool.hold if cache.local else pool.store

    def is_busy(self, path: str) -> bool:
        """Whether `path` is being fetched, sent or moved."""
        return path in self._downloads or path in self._remote.pinned or path in self._moved

    def wants(self, entry: Entry) -> bool:
        """Whether opening the file would start a download."""
        return not self._cache.is_current(entry) and not self.is_busy(entry.path)

    def put_own(self, entry: Entry, blob: Blob) -> None:
        """What this mount wrote. Unless the store named the version, it is read back on use."""
        self.supersede(entry.path)
        self._cache.put(Cached(entry, blob, SETTLED if is_certain(entry) else STALE))

    def invalidate(self, path: str) -> None:
        for download in self._downloads.get(path, ()):
            download.stale = True
        self._cache.invalidate(path)

    def renew(self, path: str) -> None:
        """An event named a small file that is in use: read it while it is listed, and not after."""
        cached = self._cache.known(path)
        if cached is None or cached.blob.size > _RENEWED_SIZE or len(self._downloads) >= _RENEWALS:
            return
        if cached.opened and not cached.entry.tag and not self.is_busy(path):
            download = self._begin(cached.entry)
            download.early = True
            self._nursery.start_soon(self._fetch, download)

    def record_move(self, source: str, tag: str, entry: Entry) -> None:
        """The version `tag` of `source` has become `entry`, so its bytes need no download."""
        cached = self._cache.known(source)
        if cached and is_exact(cached.entry) and is_exact(entry) and cached.entry.tag == tag:
            self._moved[entry.path] = Cached(entry, cached.blob, SETTLED)
            self._take_moved(entry.path)

    def settle_moves(self, is_unlisted: Callable[[str], bool]) -> None:
        """Take the bytes of the moved files that have been listed, unless those have changed."""
        for path in list(self._moved):
            self._take_moved(path)
            if not is_unlisted(path):
                self._moved.pop(path, None)

    def _take_moved(self, path: str) -> None:
        if (moved := self._moved.get(path)) and moved.entry == self._tree.file(path):
            self._cache.put(self._moved.pop(path))
            self._followers.on_content(moved.entry, moved.blob)

    def supersede(self, path: str) -> None:
        for download in self._downloads.get(path, ()):
            download.superseded = True

    def _use(self, cached: Cached) -> Cached:
        cached.opened = True
        self._cache.mark_used(cached.entry.path)
        return cached

    def at_hand(self, path: str) -> Cached | None:
        """What `load` would give, if that is here and believed."""
        cached = self._cache.known(path)
        return self._use(cached) if cached and cached.trusted else None

    async def load(self, path: str, *, ahead: bool = False) -> Cached | None:
        """The file's content, fetched if need be. None if it is gone.

        With `ahead`, no program is waiting for it.
        """
        for _ in range(_RACES):
            entry = self._tree.file(path)
            if entry is None:
                return None
            self._take_moved(path)
            cached = self._cache.known(path)
            pinned = path in self._remote.pinned
            if cached and (pinned or cached.trusted):
                return cached if ahead else self._use(cached)
            if pinned:
                await self._connection.wait(self._remote.unpinned)
                continue
            download = self._joinable(entry)
            if download and download.bulk:
                with trio.move_on_after(_PATIENCE + 2 * self._connection.round_trip):
                    await download.done.wait()
                download.overdue = True
                continue
            if download is None:
                download = self._begin(entry)
                self._nursery.start_soon(self._fetch, download)
            try:
                await self._connection.wait(download.done, has_fallback=cached is not None)
                if download.error:
                    raise download.error
            except AWAY:
                if cached is None:
                    raise
                return cached
            if download.result:
                return download.result if ahead else self._use(download.result)
        raise Garbled(f"{path!r} is listed but cannot be read")

    def _joinable(self, entry: Entry) -> _Download | None:
        for download in self._downloads.get(entry.path, ()):
            stale = download.stale and not is_certain(entry)
            fits = download.early or download.entry == entry
            if fits and not (stale or download.superseded or download.overdue):
                return download
        return None

    def _begin(self, entry: Entry, *, bulk: bool = False) -> _Download:
        download = _Download(entry, trio.current_time(), bulk=bulk)
        self._downloads.setdefault(entry.path, []).append(download)
        return download

    def _end(self, download: _Download) -> None:
        running = self._downloads[download.entry.path]
        running.remove(download)
        if not running:
            del self._downloads[download.entry.path]
        download.done.set()

    async def read(self, path: str) -> Read:
        """The store's bytes right now, past the cache. `NotFound` from this proves nothing."""
        draft, buffer = Draft(self._pool), bytearray()

        def sink(piece: bytes) -> None:
            self._connection.heard()
            buffer.extend(piece)
            if draft.size or len(buffer) > SMALL:
                draft.append(bytes(buffer))
                buffer.clear()

        entry = await self._connection.call(self._connection.store.read, path, sink)
        return Read(draft.freeze() if draft.size else self._keep(bytes(buffer)), entry)

    async def _read_version(self, entry: Entry) -> Read:
        """Like `read`, but of a file that has grown it fetches only the new end."""
        store = self._connection.store
        head = self._cache.shorter(entry) if store.traits.ranges else None
        if head and head.blob.size >= LONG_FILE:
            rest = Draft(self._pool)

            def sink(piece: bytes) -> None:
                self._connection.heard()
                rest.append(piece)

            found = await self._connection.call(
                store.read_rest, entry.path, head.entry, head.blob, sink
            )
            if found:
                return Read(self._pool.concat(head.blob, rest.freeze()), found)
        return await self.read(entry.path)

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
                blob = version = None
                with contextlib.suppress(NotFound):
                    blob, version = await self._read_version(download.entry)
                if blob and version and is_exact(version) and is_exact(download.entry):
                    self._accept_version(download, blob, version)
                    return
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
                    if entry == download.entry and not download.stale:
                        raise Garbled(f"the server's content of {path!r} does not fit its listing")
                    if blob is None or entry == download.entry:
                        return
                    # It grows faster than it can be listed and read: take it as it was read.
                    entry = provisional(path, blob.size, entry.mtime_ns)
                    self._remote.set(path, entry)
                    self._followers.on_silent_change(path)
                    download.stale = True
                download.entry = entry
            if blob and download.entry != (entry := tree.file(path)):
                if entry is None or entry.size != blob.size:
                    return
                download.entry, download.stale = entry, True
            if blob:
                self._accept(download, blob)
        except (StoreError, OSError) as error:
            self._connection.record_error(error)
            download.error = error
        except Exception as error:
            log.exception("reading %r failed", path)
            download.error = error
        finally:
            self._end(download)

    async def fetch_many(self, entries: Sequence[Entry]) -> list[str]:
        """Fetch small files into the cache. Returns the paths that the store has left out."""
        downloads = deque(self._begin(entry, bulk=True) for entry in entries)
        try:
            found = await self._connection.call(self._connection.store.read_many, entries)
            left_out = []
            while downloads:
                entry = downloads[0].entry
                data = found.pop(entry.path, None)
                if data is None or len(data) != entry.size:
                    left_out.append(entry.path)
                elif self._tree.file(entry.path) == entry and not downloads[0].superseded:
                    self._accept(downloads[0], self._keep(data))
                self._end(downloads.popleft())
                if len(downloads) % _ACCEPTED_AT_ONCE == 0:  # Programs get their turn.
                    await trio.lowlevel.checkpoint()
            return left_out
        finally:
            for download in downloads:
                self._end(download)

    def _accept_version(self, download: _Download, blob: Blob, version: Entry) -> None:
        """The store has named what it gave. That is no older than the entry that was asked for."""
        known = self._tree.file(version.path)
        if download.superseded or known is None:
            return
        if known.tag != version.tag:
            if known != download.entry:
                return
            self._remote.learn(known := version)
        download.entry = known
        self._accept(download, blob)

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
        age_ns = (
            self._connection.store.now_ns() - entry.mtime_ns - int((now - download.began) * 1e9)
        )
        # A second reading also settles a file whose mtime lies in the future.
        first_read = old.read_at if old and unchanged and old.read_at is not None else now
        reread = (download.began - first_read) * 1e9 > _RACY_NS
        if is_certain(entry):
            until = SETTLED
        elif download.stale:
            until = STALE
        elif not (is_provisional(entry) or download.early) and (age_ns > _RACY_NS or reread):
            until = SETTLED
        else:
            until = download.began + self._remote.ttl
        cached = Cached(entry, old.blob if old and unchanged else blob, until)
        cached.read_at = None if is_certain(entry) else first_read
        download.result = self._cache.put(cached)
        self._followers.on_content(entry, cached.blob)
        if old and not unchanged:
            self._followers.on_silent_change(entry.path)
