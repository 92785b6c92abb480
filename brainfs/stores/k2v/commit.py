"""A commit: content first, then the tree entries that name it, then the deletes.

Each stage is acknowledged before the next, so a crash leaves old files or new ones, and garbage.
"""

import contextlib
import itertools
import secrets
import socket
import time
from collections.abc import Sequence

from msgspec.structs import replace

from brainfs.stores.base import (
    ANY,
    Append,
    Bytes,
    Delete,
    Entry,
    Op,
    Payload,
    Rename,
    Write,
    named_paths,
    removed_paths,
)
from brainfs.stores.errors import Conflict, NotFound, StoreError
from brainfs.stores.k2v.blobs import Blobs
from brainfs.stores.k2v.client import Client, Query
from brainfs.stores.k2v.layout import FORMAT, Appended, Ref, Version, key_prefix
from brainfs.stores.k2v.siblings import LINEAGE, with_appends
from brainfs.stores.k2v.tree import Slot, Tree
from brainfs.stores.merge import MERGE_LIMIT
from brainfs.stores.paths import ancestors
from brainfs.stores.tasks import together

# This many small appends at a file's end are rewritten as one blob.
_MOST_SMALL_PARTS = 32
_SMALL_PART = 128 * 1024


def _new_id() -> str:
    return secrets.token_hex(12)


class Committer:
    def __init__(self, client: Client, partition: str, tree: Tree, blobs: Blobs) -> None:
        self._client = client
        self._partition = partition
        self._tree = tree
        self._blobs = blobs
        self._writer = secrets.token_hex(6)
        self._serial = 0
        self._host = socket.gethostname()

    async def commit(self, ops: Sequence[Op]) -> dict[str, Entry]:
        refs = {
            op.path: Ref(_new_id(), op.data.size) for op in ops if isinstance(op, Write | Append)
        }
        uploads: list[tuple[Ref, Payload]] = [
            (refs[op.path], op.data)
            for op in ops
            if isinstance(op, Write | Append) and op.data.size
        ]
        removed = removed_paths(ops)
        placed = [op for op in ops if not isinstance(op, Delete)]
        above = {folder for op in placed for folder in ancestors(op.path)}
        slots: dict[str, Slot] = {}

        async def look() -> None:
            paths = {*named_paths(ops), *above}
            slots.update(await self._tree.slots(paths, for_writing=True))

        await together(look, lambda: self._blobs.upload(uploads))
        blobs = [ref for ref, _ in uploads]
        try:
            await self._check(ops, slots, set(removed), above)
        except (Conflict, NotFound):
            await self._blobs.mark_committed(blobs)  # Nothing will name them, so gc need not wait.
            raise
        versions = [await self._version(op, slots, refs.get(op.path), blobs) for op in placed]
        put = self._tree.put
        await self._client.insert_batch([put(v.path, slots[v.path].token, v) for v in versions])
        await self._client.insert_batch([put(path, slots[path].token, None) for path in removed])

        async def read_back() -> None:
            slots.update(await self._tree.slots(version.path for version in versions))

        # All has landed. If this fails, the next reader resolves what it would have found.
        with contextlib.suppress(StoreError):
            await together(read_back, lambda: self._blobs.mark_committed(blobs))
        return {
            op.path: version.entry()
            for op, version in zip(placed, versions, strict=True)
            if isinstance(op, Write) and slots[op.path].version == version
        }

    async def _check(
        self, ops: Sequence[Op], slots: dict[str, Slot], removed: set[str], above: set[str]
    ) -> None:
        for op in ops:
            present = slots[op.path].version
            if not isinstance(op, Append) and op.expect not in (ANY, present and present.entry()):
                raise Conflict(f"{op.path!r} has changed")
        for path in removed:
            if slots[path].version is None:
                raise NotFound(f"there is no file {path!r}")
        placed = [op for op in ops if not isinstance(op, Delete)]
        for path in above - removed:
            if slots[path].version or any(op.path == path for op in placed):
                raise Conflict(f"{path!r} is not a folder")
        # A caller that names what it expects has already looked for a folder in the way.
        unchecked = [
            op.path
            for op in placed
            if slots[op.path].version is None
            and (isinstance(op, Append) or op.expect is ANY)
            and key_prefix(op.path + "/") == op.path + "/"
        ]
        queries = [Query(self._partition, f"{path}/", limit=len(removed) + 1) for path in unchecked]
        for path, items in zip(unchecked, await self._client.read_batch(queries), strict=True):
            if any(item.sk not in removed for item in items):
                raise Conflict(f"{path!r} is a folder with files in it")

    async def _version(
        self, op: Write | Append | Rename, slots: dict[str, Slot], ref: Ref | None, blobs: list[Ref]
    ) -> Version:
        old = slots[op.path].version or Version(FORMAT, op.path, "", 0, "", ())
        new = replace(old, id=_new_id(), mtime_ns=time.time_ns(), host=self._host)
        if isinstance(op, Append):
            assert ref
            self._serial = max(self._serial + 1, time.time_ns() // 1000)
            new = with_appends(new, [Appended(self._writer, self._serial, ref)])
            return await self._compacted(new, blobs)
        source = slots[op.source].version if isinstance(op, Rename) else None
        return replace(
            new,
            parts=source.parts if source else (ref,) if ref and ref.size else (),
            edition=new.id,
            lineage=(old.edition, *old.lineage)[:LINEAGE],
            parent=old.parts if old.size <= MERGE_LIMIT else None,
            recent=(),
        )

    async def _compacted(self, version: Version, blobs: list[Ref]) -> Version:
        small = len(list(itertools.takewhile(lambda p: p.size < _SMALL_PART, version.parts[::-1])))
        if small <= _MOST_SMALL_PARTS:
            return version
        data = await self._blobs.load(version.parts[-small:])
        ref = Ref(_new_id(), len(data))
        await self._blobs.upload([(ref, Bytes(data))])
        blobs.append(ref)
        return replace(version, parts=(*version.parts[:-small], ref))
