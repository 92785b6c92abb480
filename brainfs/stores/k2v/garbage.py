"""Removes blobs that no version of any file names."""

from dataclasses import dataclass

import msgspec

from brainfs.stores.base import KEY_LIFETIME
from brainfs.stores.http import decode_json
from brainfs.stores.k2v.client import Insert, Item, K2vClient, RangeQuery
from brainfs.stores.k2v.layout import (
    LEDGER_PREFIX,
    UPLOAD_TIME,
    LedgerRow,
    Partitions,
    Ref,
    decode_version,
)

_BATCH = 256


@dataclass
class Collected:
    """What a run of `gc` removed, and what still waits for its grace period."""

    chunks: int = 0
    size: int = 0
    # Unused chunks whose grace period has not ended.
    waiting: int = 0


class _DatedRow(msgspec.Struct):
    time: float


async def _expired_notes(client: K2vClient, partition: str, now: float) -> list[Insert]:
    return [
        Insert(partition, item.sk, item.ct, None)
        for item in await client.read_range(partition, "")
        if all(now - decode_json(value, _DatedRow).time > KEY_LIFETIME for value in item.values)
    ]


def _row(item: Item) -> LedgerRow:
    rows = [decode_json(value, LedgerRow) for value in item.values]
    marks = [row.unused_since for row in rows]
    return LedgerRow(
        rows[0].size,
        max(row.created for row in rows),
        max(rows, key=lambda row: row.created).committed,
        None if None in marks else max(mark or 0 for mark in marks),
    )


async def collect(
    client: K2vClient, partitions: Partitions, grace: float, dry_run: bool
) -> Collected:
    # The ledger is read first, so a blob that it calls committed is in the tree by the scan.
    ledger = await client.read_range(partitions.blob, LEDGER_PREFIX)
    used: set[str] = set()
    for _ in range(2):  # A scan is no snapshot: one can miss a file that is being renamed.
        for item in await client.read_range(partitions.tree, ""):
            for version in (decode_version(item.sk, value) for value in item.values):
                used.update(part.id for part in version.parts)
                used.update(append.ref.id for append in version.recent)
    now, result = client.now(), Collected()
    marks: list[Insert] = []
    chunks: list[str] = []
    rows: list[Insert] = []
    for item in ledger:
        row = _row(item)
        ref = Ref(item.sk.removeprefix(LEDGER_PREFIX), row.size)
        since = None if ref.id in used else row.unused_since or now
        finished = row.committed or now - row.created > UPLOAD_TIME
        if since is not None and finished and now - since >= grace:
            chunks += ref.chunk_keys
            rows.append(Insert(partitions.blob, item.sk, item.ct, None))
            result.size += ref.size
            continue
        result.waiting += 0 if since is None else len(ref.chunk_keys)
        if since != row.unused_since:
            row.unused_since = since
            marks.append(Insert(partitions.blob, item.sk, item.ct, msgspec.json.encode(row)))
    result.chunks = len(chunks)
    if not dry_run:
        for start in range(0, len(chunks), _BATCH // 8):
            keys = chunks[start : start + _BATCH // 8]
            await client.delete_batch(
                [RangeQuery(partitions.blob, start=k, single_item=True) for k in keys]
            )
        puts = rows + marks + await _expired_notes(client, partitions.notes, now)
        for start in range(0, len(puts), _BATCH):
            await client.insert_batch(puts[start : start + _BATCH])
    return result
