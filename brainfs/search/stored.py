"""Searching brains straight from their stores, as `serve` does."""

import contextlib
import hashlib
import os
from pathlib import Path
from typing import NamedTuple

import platformdirs
import trio

from brainfs.search import notes
from brainfs.search.index import Put, Remove, erase
from brainfs.search.keeper import IndexKeeper, batches, version_of
from brainfs.search.meaning.embedder import Embedder
from brainfs.search.meaning.keeper import VectorKeeper
from brainfs.search.meaning.vectors import VECTORS_NAME
from brainfs.search.ranking import Search
from brainfs.search.searching import SearchResult, find
from brainfs.stores.base import Entry
from brainfs.stores.errors import Forbidden, NotFound
from brainfs.stores.interface import Store
from brainfs.stores.paths import is_within

_MOST_INDEXES = 16
_AT_ONCE = 2


class ServedMeaning(NamedTuple):
    """How a server searches by meaning, which it does only if it has a model."""

    # Where the server's brains are kept. Servers of other places have vectors of their own.
    place: str = ""
    model: Path | None = None

    def vectors_of(self, brain: str) -> Path:
        name = hashlib.sha256(os.fsencode(f"{self.place}\0{brain}")).hexdigest()[:24]
        return platformdirs.user_cache_path("brainfs") / "served-vectors" / f"{name}-{VECTORS_NAME}"


class _StoreIndex:
    """Each search lists the store first, so it finds a change whoever made it."""

    def __init__(self, store: Store, turns: trio.CapacityLimiter) -> None:
        self._store = store
        self._turns = turns
        self.keeper = IndexKeeper(None, self._distrust)
        self.vectors: VectorKeeper | None = None
        self._embedding = trio.CancelScope()
        self.searches = 0
        # When the last listing that the index has caught up with was asked for.
        self._listed_at = -1.0

    def _distrust(self) -> None:
        self._listed_at = -1.0

    def start_embedding(self, nursery: trio.Nursery, embedder: Embedder, file: Path) -> None:
        self.vectors = vectors = VectorKeeper(
            self.keeper, embedder, file, lambda _: self._listed_at >= 0
        )

        async def run() -> None:
            with self._embedding:
                await vectors.run()
            await self.keeper.erase()

        nursery.start_soon(run)

    def close(self) -> None:
        if self.vectors:
            self._embedding.cancel()
        else:
            self.keeper.close()

    async def search(self, search: Search, mode: str) -> SearchResult:
        asked_at = trio.current_time()

        async def catch_up() -> None:
            async with self._turns:
                if self._listed_at <= asked_at:
                    await self._catch_up()

        self.searches += 1
        try:
            return await find(self.keeper, self.vectors, search, mode, catch_up)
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
    """An index for each of the brains that were searched last.

    With a model, each of those brains is embedded in the background, in `nursery`.
    """

    def __init__(self, nursery: trio.Nursery, meaning: ServedMeaning) -> None:
        self._indexes: dict[str, _StoreIndex] = {}
        self._turns = trio.CapacityLimiter(_AT_ONCE)
        self._nursery, self._meaning = nursery, meaning
        self._embedder = Embedder(meaning.model) if meaning.model else None

    def _index_of(self, brain: str, store: Store) -> _StoreIndex:
        if (index := self._indexes.pop(brain, None)) is None:
            index = _StoreIndex(store, self._turns)
            if self._embedder:
                index.start_embedding(
                    self._nursery, self._embedder, self._meaning.vectors_of(brain)
                )
        for older in list(self._indexes)[: 1 - _MOST_INDEXES]:
            if not self._indexes[older].searches:
                self._indexes.pop(older).close()
        self._indexes[brain] = index
        return index

    async def search(self, brain: str, store: Store, search: Search, mode: str) -> SearchResult:
        return await self._index_of(brain, store).search(search, mode)

    async def forget(self, brain: str, store: Store, path: str) -> None:
        """Erase the words and the vectors that `path`, or a file below it, had in the past."""
        index = self._index_of(brain, store)
        await index.keeper.erase()
        if index.vectors:
            # A note that the brain no longer has may be this one, under an earlier name.
            kept = {e.path for e in await store.walk("") if not is_within(e.path, path)}
            await index.vectors.forget(lambda note: note not in kept)
        else:
            erase(self._meaning.vectors_of(brain))
