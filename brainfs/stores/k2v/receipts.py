"""The keys of commits: each attempt that was begun with one, and the result once it has landed."""

import hashlib
import time

import msgspec

from brainfs.stores.base import Entry
from brainfs.stores.http import decode_json
from brainfs.stores.k2v.client import Insert, Item, K2vClient, RangeQuery
from brainfs.stores.k2v.layout import CommitAttempt


def key_digest(key: str) -> str:
    return hashlib.sha256(key.encode(errors="surrogatepass")).hexdigest()[:32]


def _sort_key(key: str) -> str:
    return f"k/{key_digest(key)}"


def attempts_in(items: list[Item]) -> list[CommitAttempt]:
    return [decode_json(value, CommitAttempt) for item in items for value in item.values]


def result_of(attempts: list[CommitAttempt]) -> dict[str, Entry] | None:
    """A later row can withdraw a version that turned out to be merged with another writer's."""
    results = [set(attempt.result) for attempt in attempts if attempt.result is not None]
    return {entry.path: entry for entry in set.intersection(*results)} if results else None


class K2vReceipts:
    """Rows are written without a token, so those of one key stand side by side."""

    def __init__(self, client: K2vClient, partition: str) -> None:
        self._client = client
        self._partition = partition

    def query(self, key: str) -> RangeQuery:
        return RangeQuery(self._partition, start=_sort_key(key), single_item=True)

    async def attempts(self, key: str) -> list[CommitAttempt]:
        item = await self._client.read_item(self._partition, _sort_key(key))
        return attempts_in([item] if item else [])

    def row(
        self, key: str, writer: str, serial: int, result: dict[str, Entry] | None = None
    ) -> Insert:
        entries = None if result is None else list(result.values())
        row = msgspec.json.encode(CommitAttempt(time.time(), writer, serial, entries))
        return Insert(self._partition, _sort_key(key), None, row)
