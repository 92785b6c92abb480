"""Commits that are safe on every known server, within the protocol's limits and stricter ones."""

import contextlib
import hashlib
import secrets
from collections.abc import Iterator, Sequence

import trio

from brainfs.stores.base import (
    ANY,
    Append,
    Bytes,
    Delete,
    Entry,
    Op,
    Rename,
    Write,
    checked,
    named_paths,
)
from brainfs.stores.brain.api import BATCH_BYTES, BATCH_OPS, BODY_LIMIT, Api
from brainfs.stores.brain.listing import Lister
from brainfs.stores.errors import (
    Conflict,
    NotFound,
    Refused,
    ServerFault,
    StoreError,
    TooLarge,
)
from brainfs.stores.paths import UPLOAD_PREFIX, join, split
from brainfs.stores.tasks import gather

_SMALLEST_PIECE = 256
# Empty folders cannot be deleted, so those in the way of a file are moved here.
_ATTIC = ".brain-staging-removed"


def _size(op: Op) -> int:
    return op.data.size if isinstance(op, Write | Append) else 0


def _order(op: Op) -> tuple[int, str]:
    """Deletes come last, so that a batch that fails half-way has lost nothing.

    By path, `x` comes before `x.tmp`, which writing `x` may destroy.
    """
    return (2 if isinstance(op, Delete) else 0 if isinstance(op, Append) else 1), op.path


def _pack(ops: Sequence[Op]) -> Iterator[list[Op]]:
    batch: list[Op] = []
    size = 0
    for op in ops:
        if batch and (len(batch) == BATCH_OPS or size + _size(op) > BATCH_BYTES):
            yield batch
            batch, size = [], 0
        batch.append(op)
        size += _size(op)
    if batch:
        yield batch


class Committer:
    def __init__(self, api: Api, lister: Lister, client_id: str) -> None:
        self._api = api
        self._lister = lister
        self._client_id = client_id
        self._piece = BODY_LIMIT

    async def commit(self, ops: Sequence[Op], reason: str, author: str) -> None:
        if not ops:
            # Servers that commit in turn answer this after every batch they already hold.
            with contextlib.suppress(Refused, ServerFault):
                await self._api.batch([], reason, author)
            return
        ops = checked(ops)
        targets = {op.path for op in ops if not isinstance(op, Delete)}
        await gather(self._clear_folder, targets & self._lister.folders)
        for path in targets:
            self._lister.note(path)

        def endangered(op: Op) -> int:
            """How deep in a chain of scratch names the file is that `op` still needs."""
            path = op.source if isinstance(op, Rename) else op.path
            depth = 0
            while isinstance(op, Rename | Append) and path.endswith(".tmp"):
                path = path.removesuffix(".tmp")
                depth += path in targets and path != op.path
            return depth

        for depth in sorted({endangered(op) for op in ops}, reverse=True):
            group = [op for op in ops if endangered(op) == depth]
            for batch in _pack(sorted(await self._with_siblings(group), key=_order)):
                await self._send(batch, reason, author)

    async def _with_siblings(self, ops: list[Op]) -> list[Op]:
        """Add a write that restores each known `x.tmp` after its `x`."""
        named = set(named_paths(ops))
        ops = list(ops)
        for op in ops:  # Also visits the writes added here.
            sibling = op.path + ".tmp"
            if isinstance(op, Delete) or sibling in named:
                continue
            if sibling in self._lister.scratch_names:
                entry = await self._stat(sibling)
                if entry is None or entry.is_dir:
                    self._lister.scratch_names.discard(sibling)
                    continue
                pieces: list[bytes] = []
                await self._api.read(sibling, pieces.append)
                ops.append(Write(sibling, Bytes(b"".join(pieces))))
        return ops

    async def _send(self, ops: Sequence[Op], reason: str, author: str) -> None:
        first = ops[0]
        try:
            if _size(first) > BATCH_BYTES:
                raise TooLarge(f"{first.path!r} does not fit in a batch")
            await self._api.batch(ops, reason, author)
        except TooLarge:
            if len(ops) > 1:
                await self._send(ops[: len(ops) // 2], reason, author)
                await self._send(ops[len(ops) // 2 :], reason, author)
            elif isinstance(first, Write):
                await self._stage(first)
            else:
                raise
        except ServerFault:
            alone = len(ops) == 1 and not isinstance(first, Delete)
            if not (alone and await self._clear_folder(first.path)):
                raise
            await self._api.batch(ops, reason, author)

    async def _stage(self, op: Write) -> None:
        """Upload in pieces under a hidden name, then rename. A retry reuses the name."""
        digest = hashlib.sha256(f"{self._client_id}/{op.path}".encode()).hexdigest()[:24]
        staged = join(split(op.path)[0], UPLOAD_PREFIX + digest)
        try:
            offset = 0
            while True:
                piece = op.data.read(offset, self._piece)
                try:
                    await (self._api.append if offset else self._api.put)(staged, piece)
                except TooLarge:
                    if len(piece) <= _SMALLEST_PIECE:
                        raise
                    self._piece = len(piece) // 2
                    continue
                offset += len(piece)
                if offset >= op.data.size:
                    break
            uploaded, present = await gather(self._stat, (staged, op.path))
            if uploaded is None or uploaded.size != op.data.size:
                raise Conflict(f"the upload of {op.path!r} was disturbed")
            if present and present.is_dir:
                await self._clear_folder(op.path)
            elif op.expect is not ANY and present != op.expect:
                raise Conflict(f"{op.path!r} changed during its upload")
            await self._api.rename(staged, op.path)
        except StoreError:
            with trio.move_on_after(2), contextlib.suppress(StoreError):
                await self._api.delete(staged)
            raise

    async def _stat(self, path: str) -> Entry | None:
        try:
            return await self._api.stat(path)
        except NotFound:
            return None

    async def _clear_folder(self, path: str) -> bool:
        """Move an empty folder out of a file's way. False if there is none.

        It goes to a visible name first, so that a file put there at that moment stays in sight
        even if this process dies before it can move the folder back.
        """
        entry = await self._stat(path)
        if entry is None or not entry.is_dir:
            self._lister.folders.discard(path)
            return False
        occupied = Conflict(f"{path!r} is a folder with files in it")
        if await self._lister.walk(path):
            raise occupied
        serial = secrets.token_hex(6)
        aside = join(split(path)[0], f"removed-folder-{serial}")
        await self._api.rename(path, aside)
        moved = await self._stat(aside)
        if (moved and not moved.is_dir) or await self._lister.walk(aside):
            await self._api.rename(aside, path)
            raise occupied
        await self._api.rename(aside, join(_ATTIC, serial))
        self._lister.folders.discard(path)
        return True
