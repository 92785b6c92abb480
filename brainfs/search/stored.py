"""Searching brains straight from their stores, as `serve` does."""

import contextlib

import trio

from brainfs.search import notes
from brainfs.search.index import Put, Remove
from brainfs.search.keeper import IndexKeeper, batches, version_of
from brainfs.search.ranking import Results, Search
from brainfs.stores.base import Entry, Store
from brainfs.stores.errors import Forbidden, NotFound

_MOST_INDEXES = 16
_AT_ONCE = 2


class _StoreIndex:
    """Each search lists the store first, so it finds a change whoever made it."""

    def __init__(self, store: Store, turns: trio.CapacityLimiter) -> None:
        self._store = store
        self._turns = turns
        self.keeper = IndexKeeper(None)
        self.searches = 0
        # When the last listing that the index has caught up with was asked for.
        self._listed_at = -1.0

    async def search(self, search: Search) -> Results:
        asked_at = trio.current_time()

        def on_open() -> None:
            self._listed_at = -1.0

        async def work() -> Results:
            async with self._turns:
                if self._listed_at <= asked_at:
                    await self._catch_up()
                return await self.keeper.search(search)

        self.searches += 1
        try:
            return await self.keeper.use(work, on_open)
        finally:
            self.searches -= 1

    async def _catch_up(self) -> None:
        began, stamps = trio.current_time(), self.keeper.stamps
        listed = {
            entry.path: entry
            for entry in await self._store.walk("")
            if entry.size <= notes.LARGEST and notes.is_searched(entry.path)
        }
        await self.keeper.apply([Remove(path) for path in stamps.keys() - listed.keys()])
        changed = [
            entry
            for path, entry in listed.items()
            if path not in stamps or stamps[path].version != version_of(entry)
        ]
        for batch in batches(changed):
            found = await self._store.read_many(batch)
            await self.keeper.apply(
                [
                    Put(entry.path, version_of(entry), found[entry.path])
                    if entry.path in found
                    else await self._read_again(entry)
                    for entry in batch
                ]
            )
        self._listed_at = began

    async def _read_again(self, entry: Entry) -> Put | Remove:
        """The file has changed since it was listed, has gone, or may not be read."""
        data = bytearray()
        with contextlib.suppress(NotFound, Forbidden):
            await self._store.read(
                entry.path, lambda piece: data.extend(piece[: notes.LARGEST - len(data)])
            )
            return Put(entry.path, "", bytes(data))
        return Remove(entry.path)


class Indexes:
    """An index for each of the brains that were searched last."""

    def __init__(self) -> None:
        self._indexes: dict[Store, _StoreIndex] = {}
        self._turns = trio.CapacityLimiter(_AT_ONCE)

    async def search(self, store: Store, search: Search) -> Results:
        index = self._indexes.pop(store, None) or _StoreIndex(store, self._turns)
        for older in list(self._indexes)[: 1 - _MOST_INDEXES]:
            if not self._indexes[older].searches:
                self._indexes.pop(older).keeper.close()
        self._indexes[store] = index
        return await index.search(search)
