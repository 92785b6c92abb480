"""The replica as the parts above it use it: asking the store, and recording own commits."""

import contextlib
from collections.abc import Awaitable, Callable, Iterable
from pathlib import Path

import trio

from brainfs.stores.base import Entry
from brainfs.stores.errors import StoreError
from brainfs.vfs.interface import Settings
from brainfs.vfs.replica.blobs import Blob, BlobPool
from brainfs.vfs.replica.cache import Cache, Cached
from brainfs.vfs.replica.downloads import Downloads, Read
from brainfs.vfs.replica.feed import Feed
from brainfs.vfs.replica.follower import Followers
from brainfs.vfs.replica.freshness import Freshness, Scope
from brainfs.vfs.replica.link import Link
from brainfs.vfs.replica.listener import Listener
from brainfs.vfs.replica.prefetch import Prefetcher
from brainfs.vfs.replica.remote import Remote
from brainfs.vfs.replica.scopes import Scopes
from brainfs.vfs.replica.snapshot import Snapshot
from brainfs.vfs.replica.traffic import Traffic
from brainfs.vfs.replica.tree import Tree


class Known:
    """What is known of the store, without asking it. It starts as the last run left it."""

    def __init__(self, folder: Path, pool: BlobPool, settings: Settings) -> None:
        self.tree = Tree()
        self.freshness = Freshness(self.tree, settings.cache_ttl)
        self.cache = Cache(self.tree, settings.cache_size)
        self.snapshot = Snapshot(folder, pool, self.tree, self.cache)


class Replica:
    def __init__(
        self,
        link: Link,
        known: Known,
        pool: BlobPool,
        listener: Listener,
        followers: Followers,
        nursery: trio.Nursery,
    ) -> None:
        tree, freshness, cache = known.tree, known.freshness, known.cache
        scopes = Scopes(tree)
        self._tree = tree
        self._cache = cache
        self._snapshot = known.snapshot
        self.followers = followers
        self.traffic = traffic = Traffic()
        self._remote = remote = Remote(
            link, tree, freshness, scopes, traffic, listener, followers, nursery
        )
        self._downloads = downloads = Downloads(
            link, remote, tree, cache, pool, listener, followers, nursery
        )
        self._feed = Feed(link, tree, freshness, remote, downloads, traffic, listener, followers)
        self._prefetcher = Prefetcher(link, tree, scopes, downloads, cache.size, nursery)

    def tasks(self) -> list[Callable[[], Awaitable[None]]]:
        """What has to run for as long as the mount does."""
        return [self._feed.listen, self._feed.refresh]

    # What is known.

    def file(self, path: str) -> Entry | None:
        return self._tree.file(path)

    def count(self, folder: str) -> int:
        """The number of files below `folder`."""
        return self._tree.count(folder)

    def cached(self, path: str) -> Cached | None:
        return self._cache.known(path)

    # For programs. These use what is known while it is fresh, or while the store is away.

    async def warm_up(self) -> None:
        """List the root if it has never been listed, so that it can be used offline."""
        if not self._tree.folders[""].listed:
            with contextlib.suppress(StoreError), trio.move_on_after(0.2):
                await self._remote.list_now(Scope(""))

    async def look(self, path: str) -> None:
        await self._remote.look(path)

    async def look_inside(self, folder: str) -> None:
        await self._remote.look_inside(folder)

    async def look_below(self, folder: str) -> None:
        await self._remote.look_below(folder)

    async def load(self, path: str) -> Cached | None:
        """Bring a file here, unless it is gone. It stays while the result is referred to."""
        await self._remote.look(path)
        return await self._downloads.load(path)

    def note_open(self, path: str) -> None:
        self._prefetcher.note_open(path)

    # For sending. These always ask the store.

    async def verify(self, paths: Iterable[str]) -> None:
        await self._remote.verify(paths)

    async def verify_all(self) -> None:
        await self._remote.list_now(Scope("", deep=True))

    async def entries_now(self, paths: Iterable[str]) -> dict[str, Entry]:
        return await self._remote.entries_now(paths)

    async def read(self, path: str) -> Read:
        return await self._downloads.read(path)

    async def download(self, path: str) -> Read | None:
        return await self._downloads.download(path)

    def pin(self, paths: set[str]) -> None:
        """Until `unpin`, keep these paths as they are, since a commit to them is under way."""
        self._remote.pin(paths)
        for path in paths:
            self._downloads.supersede(path)

    def unpin(self) -> None:
        pinned = self._remote.pinned
        self._remote.unpin()
        self._feed.recheck(pinned)

    def record(self, path: str, entry: Entry | None, blob: Blob | None = None) -> None:
        """The store has this at `path`, as far as this mount's own commit shows."""
        self._remote.set(path, entry)
        if entry and blob:
            self._downloads.put_own(entry, blob)
        elif not self._cache.known(path):
            self._cache.drop(path)

    def save(self) -> None:
        self._snapshot.save()
