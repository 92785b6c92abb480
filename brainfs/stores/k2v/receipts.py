"""The keys of commits: each attempt that was begun with one, and the result once it has landed."""

import hashlib
import time

import msgspec

from brainfs.stores.base import Entry
from brainfs.stores.http import decode_json
from brainfs.stores.k2v.client import Client, Put
from brainfs.stores.k2v.layout import Attempt


def key_digest(key: str) -> str:
    return hashlib.sha256(key.encode(errors="surrogatepass")).hexdigest()[:32]


def result_of(attempts: list[Attempt]) -> dict[str, Entry] | None:
    """A later row can withdraw a version that turned out to be merged with another writer's."""
    results = [set(attempt.result) for attempt in attempts if attempt.result is not None]
    return {entry.path: entry for entry in set.intersection(*results)} if results else None


class Receipts:
    """Rows are written without a token, so those of one key stand side by side."""

    def __init__(self, client: Client, partition: str) -> None:
        self._client = client
        self._partition = partition

    async def attempts(self, key: str) -> list[Attempt]:
        item = await self._client.read_item(self._partition, f"k/{key_digest(key)}")
        return [decode_json(value, Attempt) for value in item.values] if item else []

    async def record(
        self, key: str, writer: str, serial: int, result: dict[str, Entry] | None = None
    ) -> None:
        entries = None if result is None else list(result.values())
        row = msgspec.json.encode(Attempt(time.time(), writer, serial, entries))
        await self._client.insert_batch([Put(self._partition, f"k/{key_digest(key)}", None, row)])
