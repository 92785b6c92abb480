"""Brings the whole brain to this machine in the background, and keeps it here as it changes."""

import bisect
import itertools
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field

import trio

from brainfs.engine.data.blobs import Blob, BlobPool
from brainfs.engine.replica.backlog import Backlog, rank
from brainfs.engine.replica.cache import SMALL, Cache, weight
from brainfs.engine.replica.connection import Connection
from brainfs.engine.replica.downloads import Downloads
from brainfs.engine.replica.follower import Follower
from brainfs.engine.replica.tree import Difference, Tree
from brainfs.engine.replica.versions import is_provisional
from brainfs.stores.base import MIB, Entry
from brainfs.stores.errors import Busy, StoreError, Unavailable
from brainfs.stores.paths import is_server_index, split
from brainfs.system.waking import Signal

_NEIGHBOURS = 256
_MOST_REQUESTS = 8
# The bytes of small files that may be on their way at once: at the least, at first and at most.
_NARROWEST, _FIRST_WINDOW, _WIDEST = 4096, MIB, 8 * MIB
# A request that takes this many seconds beyond its round trips halves the window.
_SLOW = 0.5
# Unasked, nothing is fetched into the last of the disk, which saves need.
_SPARE_SPACE = 128 * MIB
_TICK = 0.05


@dataclass(eq=False)
class _Order:
    missing: set[str] = field(default_factory=set)
    errors: dict[str, Exception] = field(default_factory=dict)


@dataclass(eq=False)
class _RunningFetch:
    size: int
    is_large: bool


class Fetcher(Follower):
    """Fills the cache in the background, in requests small enough not to hold programs up."""

    def __init__(
        self, connection: Connection, tree: Tree, cache: Cache, pool: BlobPool, downloads: Downloads
    ) -> None:
        self._connection = connection
        self._tree = tree
        self._cache = cache
        self._pool = pool
        self._downloads = downloads
        # Until `keep_everything`, it fetches only neighbours and what `bring` asks for.
        self._everything = False
        # The three queues, most urgent first. The last never evicts a small file.
        self._near: deque[str] = deque()
        self._asked: deque[str] = deque()
        self._backlog = Backlog()
        # Files that a request for several has left out. They are read alone, which tells why.
        self._left_out: set[str] = set()
        # Neighbours that nobody has opened since. They are not fetched as neighbours again.
        self._unopened: set[str] = set()
        self._last_opened = ""
        self._orders: set[_Order] = set()
        self._window = _FIRST_WINDOW
        self._requests: set[_RunningFetch] = set()
        self._resume_at = 0.0
        self._work = Signal()

    def on_differences(self, differences: Sequence[Difference]) -> None:
        for _, old, new, _ in differences if self._everything else ():
            if new and not new.is_dir:
                self.consider([new], again=old is not None and not is_provisional(old))

    def on_content(self, entry: Entry, blob: Blob) -> None:
        for order in self._orders:
            if entry.path in order.missing:
                order.missing.remove(entry.path)
                self._cache.mark_used(entry.path)

    def keep_everything(self) -> None:
        self._everything = True
        self.consider(self._tree.files_below(""))

    def consider(self, entries: Iterable[Entry], *, again: bool = False) -> None:
        """Queue those of `entries` that belong here and are not."""
        for entry in entries if self._everything else ():
            if not self._cache.holds(entry) and not is_server_index(entry.path):
                self._backlog.add(entry, again=again)
                self._work.fire()

    def record_open(self, path: str) -> None:
        """If a program has to wait for `path`, the files after it in its folder come next.

        They evict others only for a program whose last file was in that folder too.
        """
        before, self._last_opened = self._last_opened, path
        self._unopened.discard(path)
        entry = self._tree.file(path)
        if entry is None or self._cache.is_current(entry):
            return
        above, name = split(path)
        folder, room, found = self._tree.folders[above], self._cache.size // 4, []
        if not before or before == path or split(before)[0] != above:
            room = min(room, self._cache.size - self._cache.used - weight(entry.size))
        names = folder.names()
        index = bisect.bisect_left(names, name)
        others = names[index + 1 : index + _NEIGHBOURS]
        others += names[:index] if len(names) <= _NEIGHBOURS else []
        for other in filter(None, map(folder.files.get, others)):
            wanted = other.size <= SMALL and other.path not in self._unopened
            if wanted and self._downloads.wants(other) and not is_server_index(other.path):
                if (room := room - weight(other.size)) < 0:
                    break
                found.append(other.path)
        if found:
            self._near = deque([*found, *itertools.islice(self._near, _NEIGHBOURS)])
            self._work.fire()

    async def bring(
        self, entries: Sequence[Entry], tell: Callable[[set[str]], Awaitable[None]]
    ) -> dict[str, Exception]:
        """Fetch `entries`, which fit the cache. Returns the errors of those that cannot be read.

        `tell` is given the missing paths many times a second.
        """
        self._orders.add(order := _Order())
        try:
            for number, entry in enumerate(entries):
                if self._cache.known(entry.path):
                    self._cache.mark_used(entry.path)
                else:
                    order.missing.add(entry.path)
                if number % 256 == 0:  # Checking what an earlier mount left takes time.
                    await trio.lowlevel.checkpoint()
            while order.missing:
                if self._connection.problem:
                    raise self._connection.problem
                if not self._asked:
                    waiting = filter(None, map(self._tree.file, order.missing))
                    self._asked.extend(path for _, path in sorted(map(rank, waiting)))
                    self._work.fire()
                await tell(order.missing)
                await trio.sleep(_TICK)
                if not self._requests:  # Files can also go, or be written here.
                    left = filter(None, map(self._tree.file, order.missing))
                    order.missing = {e.path for e in left if not self._cache.known(e.path)}
        finally:
            self._orders.remove(order)
            self._asked.clear()
        return order.errors

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                self._backlog.wake()
                if self._connection.problem:
                    await self._connection.restored.wait()
                elif trio.current_time() < self._resume_at:
                    await trio.sleep_until(self._resume_at)
                elif entries := self._take():
                    await nursery.start(self._request, entries)
                else:
                    await self._work.wait(self._backlog.next_wake)

    def _take(self) -> list[Entry]:
        """The files for one more request, if there is room for one."""
        small = [request.size for request in self._requests if not request.is_large]
        if len(small) >= _MOST_REQUESTS or sum(small) >= self._window:
            return []
        batch: dict[str, Entry] = {}
        size, most = 0, max(self._connection.store.traits.read_batch, 1)
        promised = sum(request.size for request in self._requests)
        space = self._pool.free_bytes() - _SPARE_SPACE
        while len(batch) < most and size < self._window // _MOST_REQUESTS:
            urgent = self._near or self._asked
            path = urgent[0] if urgent else self._backlog.first()
            if path is None:
                break
            entry = None if path in batch else self._tree.file(path)
            if entry and urgent:
                entry = entry if self._downloads.wants(entry) else None
            elif entry:
                fits = self._cache.has_room(entry, promised + size) and entry.size < space
                entry = entry if fits and not self._cache.holds(entry) else None
            alone = entry is not None and (entry.size > SMALL or path in self._left_out)
            if entry and alone and (batch or (entry.size > SMALL and self._requests)):
                break
            if entry and self._near:
                self._unopened.add(path)
            if urgent:
                urgent.popleft()
            else:
                self._backlog.pop()
            if entry and (self._downloads.is_busy(path) or is_provisional(entry)) and not urgent:
                self._backlog.add(entry, again=True)
            elif entry:
                batch[path] = entry
                size += weight(entry.size)
                if alone:
                    break
        return list(batch.values())

    async def _request(
        self, entries: list[Entry], task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
    ) -> None:
        began, first = trio.current_time(), entries[0]
        request = _RunningFetch(sum(weight(entry.size) for entry in entries), first.size > SMALL)
        self._requests.add(request)
        task_status.started()
        try:
            if request.is_large or first.path in self._left_out:
                await self._fetch_alone(first.path)
            else:
                self._left_out.update(await self._downloads.fetch_many(entries))
                slow = trio.current_time() - began > _SLOW + 3 * self._connection.round_trip
                self._resize(self._window // 2 if slow else self._window + request.size)
        except (StoreError, OSError) as error:
            self._resize(self._window // 2)
            pause = error.retry_after if isinstance(error, Busy) else 1
            self._resume_at = trio.current_time() + pause
            if not isinstance(error, Unavailable | Busy):
                self._left_out.update(entry.path for entry in entries)
        finally:
            self._requests.remove(request)
            self._work.fire()
        self.consider(filter(None, (self._tree.file(entry.path) for entry in entries)), again=True)

    def _resize(self, window: int) -> None:
        self._window = min(max(window, _NARROWEST), _WIDEST)

    async def _fetch_alone(self, path: str) -> None:
        try:
            await self._downloads.load(path, ahead=True)
            self._left_out.discard(path)
        except (StoreError, OSError) as error:
            if isinstance(error, Unavailable | Busy):
                raise
            for order in self._orders:
                if path in order.missing:
                    order.missing.remove(path)
                    order.errors[path] = error
