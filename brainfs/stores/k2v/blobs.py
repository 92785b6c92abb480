"""File contents: immutable blobs in chunks, each with a row in the ledger."""

import time
from collections.abc import Iterable, Iterator, Sequence

import msgspec

from brainfs.stores.base import MIB, Payload, Sink
from brainfs.stores.errors import Conflict
from brainfs.stores.k2v.client import Client, Put
from brainfs.stores.k2v.layout import CHUNK, LEDGER_PREFIX, Ledger, Ref
from brainfs.stores.tasks import gather

_REQUEST_BYTES = 4 * MIB
_REQUEST_KEYS = 256


class Blobs:
    def __init__(self, client: Client, partition: str) -> None:
        self._client = client
        self._partition = partition

    def _row(self, ref: Ref, *, committed: bool) -> Put:
        row = msgspec.json.encode(Ledger(ref.size, time.time(), committed))
        return Put(self._partition, LEDGER_PREFIX + ref.id, None, row)

    async def upload(self, blobs: Sequence[tuple[Ref, Payload]], along: Sequence[Put] = ()) -> None:
        """A blob's row goes before its chunks, so that gc can find whatever a crash leaves.

        `along` are other writes, which share the first request.
        """
        puts, size = list(along), 0
        for ref, data in blobs:
            puts.append(self._row(ref, committed=False))
            for number, key in enumerate(ref.chunk_keys):
                chunk = data.read(number * CHUNK, CHUNK)
                puts.append(Put(self._partition, key, None, chunk))
                size += len(chunk)
                if size >= _REQUEST_BYTES or len(puts) >= 2 * _REQUEST_KEYS:
                    await self._client.insert_batch(puts)
                    puts, size = [], 0
        await self._client.insert_batch(puts)

    async def upload_from(self, ref: Ref, data: Payload, first: int) -> int:
        """Send one request's worth of chunks from `first` on. Returns the next one's number."""
        keys = ref.chunk_keys[first : first + _REQUEST_BYTES // CHUNK]
        puts = [] if first else [self._row(ref, committed=False)]
        for number, key in enumerate(keys, first):
            puts.append(Put(self._partition, key, None, data.read(number * CHUNK, CHUNK)))
        await self._client.insert_batch(puts)
        return first + len(keys)

    async def mark_committed(self, refs: Iterable[Ref], along: Sequence[Put] = ()) -> None:
        await self._client.insert_batch([*along, *(self._row(ref, committed=True) for ref in refs)])

    async def stream(self, parts: Sequence[Ref], sink: Sink) -> None:
        for group in _requests(parts):
            cache, partition = self._client.chunks, self._partition
            chunks = {key: cache[partition, key] for key, _ in group if (partition, key) in cache}
            fetched = await self._fetch([wanted for wanted in group if wanted[0] not in chunks])
            cache.update(((partition, key), chunk) for key, chunk in fetched.items())
            chunks |= fetched
            for key, _ in group:
                if key not in chunks:
                    raise Conflict("a file's content is gone: it was replaced, and then collected")
                sink(chunks[key])

    async def load(self, parts: Sequence[Ref]) -> bytes:
        pieces: list[bytes] = []
        await self.stream(parts, pieces.append)
        return b"".join(pieces)

    async def load_many(self, files: Sequence[Sequence[Ref]]) -> list[bytes | None]:
        chunks: dict[str, bytes] = {}
        for found in await gather(self._fetch, _requests([r for parts in files for r in parts]), 4):
            chunks |= found
        keys = [[key for ref in parts for key in ref.chunk_keys] for parts in files]
        return [
            b"".join(chunks[key] for key in own) if all(key in chunks for key in own) else None
            for own in keys
        ]

    async def _fetch(self, wanted: Sequence[tuple[str, int]]) -> dict[str, bytes]:
        items = await self._client.read_keys(self._partition, [key for key, _ in wanted])
        return {
            key: value
            for key, size in wanted
            if key in items
            for value in items[key].values
            if len(value) == size
        }


def _requests(parts: Sequence[Ref]) -> Iterator[list[tuple[str, int]]]:
    """Chunk keys with their sizes, as many at a time as one request should fetch."""
    group: list[tuple[str, int]] = []
    total = 0
    for ref in parts:
        for number, key in enumerate(ref.chunk_keys):
            group.append((key, min(CHUNK, ref.size - number * CHUNK)))
            total += group[-1][1]
            if total >= _REQUEST_BYTES or len(group) >= _REQUEST_KEYS:
                yield group
                group, total = [], 0
    if group:
        yield group
