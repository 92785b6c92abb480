"""A brain in a Garage bucket, as a Store."""

from collections.abc import Callable, Iterable, Sequence

import msgspec
import trio
from cachetools import LRUCache

from brainfs.stores.base import Catalog, Entry, Event, Op, Sink, Store, Traits, Usage, checked
from brainfs.stores.errors import BrainMissing, Forbidden, NotFound
from brainfs.stores.k2v import garbage
from brainfs.stores.k2v.blobs import Blobs
from brainfs.stores.k2v.client import Client, Credentials, Item
from brainfs.stores.k2v.commit import Committer
from brainfs.stores.k2v.layout import (
    FORMAT,
    FORMAT_KEY,
    META_PREFIX,
    Partitions,
    Ref,
    check_format,
    decode_version,
)
from brainfs.stores.k2v.tree import Tree
from brainfs.stores.paths import check_brain_id, check_path, is_reserved, join

_POLL_SECONDS = 50
# A poll can skip a write for good, so the whole tree is compared this often.
_RESNAPSHOT_PERIOD = 600.0


class K2vStore(Store):
    traits = Traits(batch_ops=512, read_batch=64)

    def __init__(self, client: Client, brain: str) -> None:
        check_brain_id(brain)
        self.location = client.location
        self._client = client
        self._brain = brain
        self._partitions = partitions = Partitions.of(brain)
        self._blobs = Blobs(client, partitions.blob)
        self._tree = Tree(client, partitions.tree, self._blobs)
        self._committer = Committer(client, partitions.tree, self._tree, self._blobs)
        self._committing = trio.Lock()
        # The blobs of listed versions, by tag, so that prefetching takes one request.
        self._parts: LRUCache[str, tuple[Ref, ...]] = LRUCache(50_000)

    async def check(self) -> None:
        item = await self._client.read_item(self._partitions.meta, FORMAT_KEY)
        if item is None or not item.values:
            raise BrainMissing(f"there is no brain {self._brain!r} in {self._client.bucket!r}")
        for value in item.values:
            check_format(value)

    async def create(self) -> None:
        item = await self._client.read_item(self._partitions.meta, FORMAT_KEY)
        if item is None or not item.values:
            value = msgspec.json.encode({"format": FORMAT})
            token = item.ct if item else None
            await self._client.insert_item(self._partitions.meta, FORMAT_KEY, token, value)

    async def _scan(self, folder: str, prefix: str = "") -> list[Entry]:
        if folder:
            check_path(folder)
        versions = await self._tree.scan(join(folder, prefix))
        if not versions and not folder and not prefix:
            await self.check()
        self._parts.update((version.id, version.parts) for version in versions)
        return [version.entry() for version in versions if not is_reserved(version.path)]

    async def stat(self, path: str) -> Entry:
        check_path(path)
        if version := (await self._tree.slots([path]))[path].version:
            return version.entry()
        if await self._scan(path):
            return Entry(path, is_dir=True)
        raise NotFound(f"there is no file {path!r}")

    async def children(self, folder: str, prefix: str = "") -> list[Entry]:
        found = {}
        for entry in await self._scan(folder, prefix):
            name, deeper, _ = entry.path[len(join(folder, "")) :].partition("/")
            found[name] = Entry(join(folder, name), is_dir=True) if deeper else entry
        return list(found.values())

    async def walk(self, folder: str) -> list[Entry]:
        return await self._scan(folder)

    async def read(self, path: str, sink: Sink) -> None:
        check_path(path)
        version = (await self._tree.slots([path]))[path].version
        if version is None:
            raise NotFound(f"there is no file {path!r}")
        await self._blobs.stream(version.parts, sink)

    async def read_many(self, entries: Sequence[Entry]) -> dict[str, bytes]:
        files = {
            entry.path: self._parts[entry.tag] for entry in entries if entry.tag in self._parts
        }
        slots = await self._tree.slots(entry.path for entry in entries if entry.path not in files)
        tags = {entry.tag for entry in entries}
        files |= {
            p: s.version.parts for p, s in slots.items() if s.version and s.version.id in tags
        }
        contents = await self._blobs.load_many(list(files.values()))
        return {path: data for path, data in zip(files, contents, strict=True) if data is not None}

    async def commit(self, ops: Sequence[Op], *, reason: str, author: str) -> dict[str, Entry]:
        ops = checked(ops)
        # One writer's appends must each build on the one before.
        async with self._committing:
            return await self._committer.commit(ops) if ops else {}

    async def watch(self, emit: Callable[[Event], None]) -> None:
        # For each live key: its path, and a hash of its values.
        known: dict[str, tuple[str, int]] = {}
        ready = False
        while True:
            try:
                poll = await self._client.poll_range(self._partitions.tree, None, _POLL_SECONDS)
            except Forbidden:  # Polling takes the right to write. Without it, expiry does the job.
                await trio.sleep_forever()
            if poll is None:
                continue
            gone = [Item(key, "", []) for key in known.keys() - {item.sk for item in poll.items}]
            events = _compare(known, [*poll.items, *gone])
            for event in events if ready else [Event("ready")]:
                emit(event)
            ready, marker = True, poll.seen_marker
            del poll, events
            renew_at = trio.current_time() + _RESNAPSHOT_PERIOD
            while trio.current_time() < renew_at:
                if news := await self._client.poll_range(
                    self._partitions.tree, marker, _POLL_SECONDS
                ):
                    marker = news.seen_marker
                    for event in _compare(known, news.items):
                        emit(event)

    async def usage(self) -> Usage:
        async def counts(partition: str) -> tuple[int, int]:
            index = await self._client.read_index(partition)
            return next(((p.entries, p.bytes) for p in index if p.pk == partition), (0, 0))

        files, _ = await counts(self._partitions.tree)
        _, size = await counts(self._partitions.blob)
        return Usage(max(files, 0), max(size, 0))

    async def collect_garbage(self, grace: float, *, dry_run: bool = False) -> garbage.Collected:
        await self.check()
        return await garbage.collect(self._client, self._partitions, grace, dry_run)

    async def aclose(self) -> None:
        await self._client.aclose()


def _compare(known: dict[str, tuple[str, int]], items: Iterable[Item]) -> list[Event]:
    events = []
    for item in items:
        old = known.pop(item.sk, None)
        if values := item.values:
            known[item.sk] = new = decode_version(item.sk, values[0]).path, hash(frozenset(values))
            if new != old:
                events.append(Event("updated" if old else "created", new[0]))
        elif old:
            events.append(Event("deleted", old[0]))
    return [event for event in events if not is_reserved(event.path)]


class K2vCatalog(Catalog):
    def __init__(self, urls: Sequence[str], bucket: str, credentials: Credentials) -> None:
        self.client = Client(urls, bucket, credentials)

    async def brains(self) -> list[str]:
        index = await self.client.read_index(META_PREFIX)
        return sorted(item.pk.removeprefix(META_PREFIX) for item in index if item.entries)

    def open(self, brain: str) -> K2vStore:
        return K2vStore(self.client, brain)

    async def aclose(self) -> None:
        await self.client.aclose()
