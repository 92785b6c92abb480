"""File contents: immutable blobs in chunks, each with a row in the ledger."""

import itertools
import secrets
import time
from collections.abc import Iterable, Iterator, Sequence

import msgspec

from brainfs.stores.base import MIB, Payload
from brainfs.stores.errors import Conflict
from brainfs.stores.interface import Sink
from brainfs.stores.k2v.client import Insert, K2vClient
from brainfs.stores.k2v.layout import CHUNK, LEDGER_PREFIX, LedgerRow, Ref
from brainfs.stores.tasks import gather

_REQUEST_BYTES = 4 * MIB
_REQUEST_KEYS = 256


def new_id() -> str:
    return secrets.token_hex(12)


class Blobs:
    """Writes and reads contents. A blob never changes, so a chunk may be cached or sent twice."""

    def __init__(self, client: K2vClient, partition: str) -> None:
        self._client = client
        self._partition = partition

    def _row(self, ref: Ref, *, committed: bool) -> Insert:
        row = msgspec.json.encode(LedgerRow(ref.size, time.time(), committed))
        return Insert(self._partition, LEDGER_PREFIX + ref.id, None, row)

    def plan(self, size: int) -> tuple[Ref, ...]:
        """New blobs for a file's content: one, unless a gateway has refused a whole chunk."""
        step = self._client.largest_value if self._client.largest_value < CHUNK else size or 1
        return tuple(Ref(new_id(), min(step, size - start)) for start in range(0, size, step))

    def outgrows_gateway(self, parts: Sequence[Ref]) -> bool:
        """Whether `plan` would now make smaller chunks."""
        return any(min(ref.size, CHUNK) > self._client.largest_value for ref in parts)

    def _puts(self, parts: Sequence[Ref], data: Payload, first: int = 0) -> Iterator[list[Insert]]:
        """The writes for each chunk from `first` on.

        A blob's row goes before its chunks, so that gc can find whatever a crash leaves.
        """
        chunks = ((ref, *chunk) for ref in parts for chunk in enumerate(ref.chunk_keys))
        offset = 0
        for index, (ref, number, key) in enumerate(chunks):
            size = min(CHUNK, ref.size - number * CHUNK)
            if index >= first:
                row = [] if number else [self._row(ref, committed=False)]
                yield [*row, Insert(self._partition, key, None, data.read(offset, size))]
            offset += size

    async def upload(self, blobs: Sequence[tuple[Ref, Payload]]) -> None:
        await self.upload_files([((ref,), data) for ref, data in blobs])

    async def upload_files(
        self, files: Sequence[tuple[Sequence[Ref], Payload]], along: Sequence[Insert] = ()
    ) -> None:
        """`along` are other writes, which share the first request."""
        puts, size = list(along), 0
        for parts, data in files:
            for more in self._puts(parts, data):
                puts += more
                size += len(more[-1].v or b"")
                if size >= _REQUEST_BYTES or len(puts) >= 2 * _REQUEST_KEYS:
                    await self._client.insert_batch(puts)
                    puts, size = [], 0
        await self._client.insert_batch(puts)

    async def upload_from(self, parts: Sequence[Ref], data: Payload, first: int) -> int:
        """Send one request's worth of chunks from `first` on. Returns the next one's number."""
        chunks = list(itertools.islice(self._puts(parts, data, first), _REQUEST_BYTES // CHUNK))
        await self._client.insert_batch([put for puts in chunks for put in puts])
        return first + len(chunks)

    async def mark_committed(self, refs: Iterable[Ref], along: Sequence[Insert] = ()) -> None:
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
