"""The record of what has been erased from a brain, and the check that no text comes back."""

from collections.abc import Sequence

import msgspec
import trio
from cachetools import LRUCache

from brainfs.server.annex import Annex
from brainfs.server.conditions import file_at
from brainfs.server.problems import Refusal
from brainfs.stores.base import MIB, Bytes, Entry, Payload
from brainfs.stores.errors import ServerFault
from brainfs.stores.interface import Store
from brainfs.stores.ops import Append, Delete, Op, Write, named_paths
from brainfs.stores.past import TAKES_BACK, Erasure
from brainfs.text.fingerprint import Fingerprint, holds, name_without

# A record is in the first while its erasure runs. Clients are told only of those in the second.
_TOP, _BEGUN, _DONE = "erasures-1", "erasures-1/begun/", "erasures-1/done/"


def _has_text(data: Payload, before: bytes, texts: Sequence[Fingerprint]) -> bool:
    overlap = max(text.length for text in texts) - 1
    for offset in range(0, data.size, MIB):
        if holds(piece := before + data.read(offset, MIB), texts):
            return True
        before = piece[-overlap:]
    return False


class ErasureLog:
    """One file for each record, in a store beside the brain that no token can reach."""

    def __init__(self, annex: Store) -> None:
        self._annex = Annex(annex, self._catch_up)
        self.refresh = self._annex.refresh
        self._records: dict[str, Erasure] = {}
        self.texts: list[Fingerprint] = []
        self.done: list[Erasure] = []
        # The ends of files that have lately been appended to, each with the file's size.
        self._ends: LRUCache[tuple[Store, str], tuple[int, bytes]] = LRUCache(256)

    @property
    def begun(self) -> list[Erasure]:
        return [one for path, one in self._records.items() if path.startswith(_BEGUN)]

    async def _catch_up(self) -> None:
        listed = await self._annex.walk(_TOP)
        self._take({e.path: self._records.get(e.path) or await self._read(e) for e in listed})

    async def _read(self, entry: Entry) -> Erasure:
        store = self._annex.store
        try:
            return msgspec.json.decode(await store.read_bytes(entry.path), type=Erasure)
        except msgspec.DecodeError as error:
            where = f"{entry.path} in {store.location}"
            raise ServerFault(f"the record {where} is damaged ({error}); remove it") from None

    def _take(self, records: dict[str, Erasure]) -> None:
        if records != self._records:
            self._records = dict(sorted(records.items()))
            self.texts = [one.text for one in self._records.values() if one.text]
            self.done = [one for path, one in self._records.items() if path.startswith(_DONE)]
            self._ends.clear()

    async def keep(self, erasure: Erasure, *, is_done: bool) -> None:
        path, first = (_DONE if is_done else _BEGUN) + erasure.id, _BEGUN + erasure.id
        async with self._annex.lock:
            ops: list[Op] = [Write(path, Bytes(msgspec.json.encode(erasure)))]
            ops += [Delete(first)] if is_done and first in self._records else []
            self._annex.distrust()  # The store goes when its brain is deleted.
            await self._annex.commit(ops, "forget")
            self._take({p: one for p, one in self._records.items() if p != first} | {path: erasure})

    async def check(self, store: Store, ops: Sequence[Op]) -> None:
        """Refuse changes that would leave a text in a file, or in a name. Hold `writing`."""
        if not (texts := self.texts):
            return
        for op in ops:
            has_text = not isinstance(op, Delete) and holds(op.path.encode(), texts)
            before = await self._end(store, op) if isinstance(op, Append) else b""
            if isinstance(op, Write | Append) and op.data.size <= MIB // 8:
                has_text |= _has_text(op.data, before, texts)
            elif isinstance(op, Write | Append):
                has_text |= await trio.to_thread.run_sync(_has_text, op.data, before, texts)
            if has_text:
                self._ends.clear()
                raise Refusal(403, f"{name_without(op.path, texts)!r} {TAKES_BACK}")
        for path in named_paths([op for op in ops if not isinstance(op, Append)]):
            self._ends.pop((store, path), None)

    async def _end(self, store: Store, op: Append) -> bytes:
        """As much of the file's end as could be the start of a text."""
        longest = max(text.length for text in self.texts)
        entry, key = await file_at(store, op.path), (store, op.path)
        size, end = self._ends.get(key, (0, b""))
        if size != (size := entry.size if entry else 0):
            read = bytearray()

            def keep_the_end(piece: bytes) -> None:
                read[:] = (read + piece[-longest:])[-longest:]

            if entry:
                await store.read(op.path, keep_the_end)
            end = bytes(read)
        added = op.data.read(max(op.data.size - longest, 0), longest)
        self._ends[key] = size + op.data.size, (end + added)[-longest:]
        return end
