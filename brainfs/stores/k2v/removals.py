"""Notes of deleted and renamed versions.

A tombstone does not say what it removed. An append that races it still names all of the old
content, and only with such a note can a reader tell that content from the append.
"""

import hashlib
from collections.abc import Iterable, Sequence

import msgspec

from brainfs.stores.http import decode_json
from brainfs.stores.k2v.client import Insert, K2vClient, RangeQuery
from brainfs.stores.k2v.layout import K2vVersion, Removal


def _prefix(path: str) -> str:
    return f"r/{hashlib.sha256(path.encode()).hexdigest()[:32]}/"


class Removals:
    """Records and looks up the versions that were taken away from each path."""

    def __init__(self, client: K2vClient, partition: str) -> None:
        self._client = client
        self._partition = partition

    async def record(
        self, versions: Iterable[K2vVersion], now: float, by: str, author: str
    ) -> None:
        puts = []
        for version in versions:
            removal = Removal(
                now, version.id, version.edition, version.clock, version.parts, by, author
            )
            key = _prefix(version.path) + version.id
            puts.append(Insert(self._partition, key, None, msgspec.json.encode(removal)))
        await self._client.insert_batch(puts)

    async def at(self, paths: Sequence[str]) -> dict[str, list[Removal]]:
        queries = [RangeQuery(self._partition, _prefix(path), _prefix(path)) for path in paths]
        return {
            path: [decode_json(value, Removal) for item in items for value in item.values]
            for path, items in zip(paths, await self._client.read_batch(queries), strict=True)
        }
