"""The replica as the parts above it use it: asking the store, and recording own commits."""

import contextlib
import errno
from collections.abc import Awaitable, Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import trio

from brainfs.engine.data.blobs import Blob, BlobPool
from brainfs.engine.data.settings import Settings
from brainfs.engine.replica.cache import SMALL, Cache, Cached, weight
from brainfs.engine.replica.connection import Connection
from brainfs.engine.replica.downloads import Downloads, Read
from brainfs.engine.replica.feed import Feed
from brainfs.engine.replica.fetcher import Fetcher
from brainfs.engine.replica.follower import Followers
from brainfs.engine.replica.freshness import EVERYTHING, Freshness, Scope
from brainfs.engine.replica.remote import Remote
from brainfs.engine.replica.snapshot import Snapshot
from brainfs.engine.replica.traffic import Traffic
from brainfs.engine.replica.tree import Tree
from brainfs.stores.base import Entry, in_groups
from brainfs.stores.errors import StoreError
from brainfs.stores.paths import is_server_index
from brainfs.stores.tasks import gather

# In seconds: how long the first listing waits for the feed, whose start would void it, and how
# often all is listed again where the feed can miss a change.
_FEED_WAIT = 2.0
_SURVEY_PERIOD = 300.0
# How long a start waits for the root's listing, and the first fetch for a program to open a file.
_WARM_UP = 0.2
_HEAD_START = 0.5


class Holdings(NamedTuple):
    """How much of what is below a path is on this machine."""

    files: int
    bytes: int
    files_here: int
    bytes_here: int
    # The cache size that all of it takes.
    needs: int


class Replica:
    """A copy of the store on this machine, which follows it by events and listings.

    What it gives programs is at most `cache_ttl` old while the store answers, and the last known
    state while it does not. What it gives to sending always comes from the store.
    """

    def __init__(
        self,
        connection: Connection,
        folder: Path,
        pool: BlobPool,
        settings: Settings,
        nursery: trio.Nursery,
    ) -> None:
        """It starts as the last run left it in `folder`."""
        self.connection = connection
        # The names, the contents, and how long to believe them.
        self.tree = tree = Tree()
        self.cache = cache = Cache(tree, settings.cache_size, local=connection.store.traits.local)
        self.freshness = freshness = Freshness(tree, settings.cache_ttl)
        self.followers = followers = Followers()
        self.traffic = traffic = Traffic()
        self._snapshot = Snapshot(folder, pool, tree, cache)
        self._remote = remote = Remote(connection, tree, freshness, traffic, followers, nursery)
        self._downloads = downloads = Downloads(
            connection, tree, cache, followers, pool, remote, nursery
        )
        self._feed = Feed(connection, tree, freshness, traffic, followers, remote, downloads)
        self._fetcher = Fetcher(connection, tree, cache, pool, downloads)
        self._prefetch = settings.prefetch
        self._is_surveyed = not self._prefetch
        self._warm, self._opened = trio.Event(), trio.Event()
        # Set once the first look at the names has had its head start, unless nothing is prefetched.
        self.may_prefetch = trio.Event()

    def tasks(self) -> list[Callable[[], Awaitable[None]]]:
        """What has to run for as long as the mount does."""
        tasks = [self._feed.listen, self._feed.refresh, self._keep_fetching]
        return [*tasks, self._survey] if self._prefetch else [*tasks]

    async def _keep_fetching(self) -> None:
        with self.followers.joined_by(self._fetcher):
            await self._fetcher.run()

    async def _survey(self) -> None:
        """List the whole brain, so that the fetcher knows what there is."""
        connection, pause = self.connection, 1.0
        with trio.move_on_after(_WARM_UP):
            await self._warm.wait()
        await self.await_feed()
        while True:
            try:
                if not (
                    self._is_surveyed
                    and connection.following
                    and connection.store.traits.complete_feed
                ):
                    await self._remote.list_now(EVERYTHING, may_join=True)
                self._is_surveyed, pause, rest = True, 1.0, _SURVEY_PERIOD
            except StoreError:
                pause, rest = min(2 * pause, _SURVEY_PERIOD), pause
            # Contents wait, so that they do not slow the listings of a first `find`.
            with trio.move_on_after(_HEAD_START):
                await self._opened.wait()
            self.may_prefetch.set()
            if not self.cache.local:
                self._fetcher.keep_everything()
            await (connection.restored.wait() if connection.problem else trio.sleep(rest))

    # What is known.

    def file(self, path: str) -> Entry | None:
        return self.tree.file(path)

    def count(self, folder: str) -> int:
        """The number of files below `folder`."""
        return self.tree.count(folder)

    def cached(self, path: str) -> Cached | None:
        return self.cache.known(path)

    def is_fresh(self, path: str) -> bool:
        """Whether what is known of `path` is recent enough to show to a program."""
        return self._remote.is_fresh(path)

    def holdings(self, path: str = "") -> Holdings:
        entries = self._kept_at(path)
        here = entries if self.cache.local else list(filter(self.cache.holds, entries))
        needs = 0 if self.cache.local else sum(weight(entry.size) for entry in entries)
        sizes = sum(entry.size for entry in entries), sum(entry.size for entry in here)
        return Holdings(len(entries), sizes[0], len(here), sizes[1], needs)

    def is_listed(self) -> bool:
        """Whether the tree has every name in the brain, as far as the store can be asked."""
        if not self._is_surveyed and not self.connection.problem:
            return False
        return all(folder.listed for folder in self.tree.folders.values())

    def _kept_at(self, path: str) -> list[Entry]:
        if entry := self.tree.file(path):
            return [entry]
        return [entry for entry in self.tree.files_below(path) if not is_server_index(entry.path)]

    # For programs. These use what is known while it is fresh, or while the store is away.

    async def warm_up(self) -> None:
        """List the root if it has never been listed, so that it can be used offline."""
        if not self.tree.folders[""].listed:
            with contextlib.suppress(StoreError), trio.move_on_after(_WARM_UP):
                await self._remote.list_now(Scope(""))
        self._warm.set()

    async def await_feed(self) -> None:
        """Give the feed time to start, since that voids every listing that began before."""
        with trio.move_on_after(_FEED_WAIT):
            await self._feed.is_tried.wait()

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

    def at_hand(self, path: str) -> Cached | None:
        """What `load` would give, if it would ask the store nothing."""
        return self._downloads.at_hand(path) if self._remote.is_fresh(path) else None

    async def load_many(self, paths: Iterable[str]) -> dict[str, Cached | Exception | None]:
        """Like `load` for files that have been listed, in few requests. A failure is a result."""
        downloads, most = self._downloads, max(self.connection.store.traits.read_batch, 1)
        entries = list(filter(None, map(self.tree.file, paths)))

        async def ask(group: list[Entry]) -> None:
            with contextlib.suppress(StoreError, OSError):  # Reading them alone tells why.
                if len(group) > 1 and not self.connection.problem:
                    await downloads.fetch_many(group)

        async def load(entry: Entry) -> Cached | Exception | None:
            try:
                if self.connection.problem:
                    return self.cache.known(entry.path) or self.connection.problem
                return await downloads.load(entry.path, ahead=True)
            except (StoreError, OSError) as error:
                return error

        small = (entry for entry in entries if entry.size <= SMALL and downloads.wants(entry))
        await gather(ask, in_groups(small, most, SMALL), limit=8)
        loaded = await gather(load, entries, limit=8)
        return {entry.path: one for entry, one in zip(entries, loaded, strict=True)}

    def record_open(self, path: str) -> None:
        self._opened.set()
        self._fetcher.record_open(path)

    async def fetch(
        self, path: str, tell: Callable[[Holdings], Awaitable[None]]
    ) -> dict[str, Exception]:
        """Bring here all that is at or below `path`. Returns the errors of unreadable files.

        `tell` hears how it is going. It fails with EFBIG if the cache cannot hold it all.
        """
        if path:
            await self._remote.look(path)
        if not self.tree.file(path):
            await self._remote.look_below(path)
        self._is_surveyed |= not path
        entries, total = self._kept_at(path), self.holdings(path)
        if total.needs > self.cache.size:
            raise OSError(errno.EFBIG, "it does not fit the cache")
        sizes = {entry.path: entry.size for entry in entries}

        async def progress(missing: set[str]) -> None:
            left = sum(map(sizes.__getitem__, missing))
            files = total.files - len(missing)
            await tell(total._replace(files_here=files, bytes_here=total.bytes - left))

        return {} if self.cache.local else await self._fetcher.bring(entries, progress)

    # For sending. These always ask the store.

    async def verify(self, paths: Iterable[str]) -> None:
        await self._remote.verify(paths)

    async def verify_all(self) -> None:
        await self._remote.list_now(EVERYTHING)

    async def entries_now(self, paths: Iterable[str]) -> dict[str, Entry]:
        return await self._remote.entries_now(paths)

    async def entries_after_commit(self, paths: Iterable[str]) -> dict[str, Entry]:
        """Like `entries_now`, from any listing that was asked for after the last batch ended."""
        return await self._remote.entries_now(paths, may_join=True)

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
        elif not self.cache.known(path):
            self.cache.drop(path)
            self._fetcher.consider([entry] if entry else [])

    def save(self) -> None:
        self.cache.sweep()
        self._snapshot.save()

    def close(self) -> None:
        self.save()
        self._snapshot.close()
