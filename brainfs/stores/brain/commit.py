"""Commits that are safe on every known server, within the protocol's limits and stricter ones."""

import contextlib
import secrets
from collections.abc import Awaitable, Callable, Iterator, Sequence

import trio

from brainfs.stores.base import Bytes, Entry
from brainfs.stores.brain.api import BATCH_BYTES, BATCH_OPS, BODY_LIMIT, Api
from brainfs.stores.brain.listing import Lister
from brainfs.stores.brain.routes import Routes
from brainfs.stores.brain.upload import BrainUpload, BrainUploads
from brainfs.stores.errors import (
    Conflict,
    Refused,
    ServerFault,
    StoreError,
    TooLarge,
)
from brainfs.stores.ops import ANY, Append, Delete, Op, Rename, Write, checked, named_paths, size_of
from brainfs.stores.paths import REMOVED_FOLDER, is_reserved, join, split
from brainfs.stores.tasks import gather


def _has_own_route(op: Op) -> bool:
    """In a batch, some servers do these as a read and a rewrite, which loses what comes between."""
    if isinstance(op, Append):
        return not op.batched and op.data.size <= BODY_LIMIT
    if isinstance(op, Rename) and not op.aside:
        return True
    return bool(op.aside) and not op.batched


def _order(op: Op) -> tuple[int, str]:
    """Deletes come last, so that a batch that fails half-way has lost nothing.

    Writing `x` may destroy `x.tmp`. So renames come first, and by path `x` comes before `x.tmp`.
    A hidden file follows the documents, so that it can show that they have been written.
    """
    if isinstance(op, Delete) or is_reserved(op.path):
        return 2 + isinstance(op, Delete), op.path
    return not isinstance(op, Rename), op.path


def _setting_aside(op: Op) -> list[Op]:
    """The operations that move what `op` replaces out of its way."""
    if isinstance(op, Append) or not op.aside:
        return []
    # A rename fails without a file, and appending nothing makes sure that there is one.
    touch: list[Op] = [] if isinstance(op.expect, Entry) else [Append(op.path, Bytes(b""))]
    return [*touch, Rename(op.aside, op.path)]


def _on_the_wire(ops: Sequence[Op]) -> list[Op]:
    """Each file is set aside just before it is replaced, and an `x.tmp` before `x` is written."""
    wire: list[Op] = []
    for op in ops:
        position = 0 if op.path.endswith(".tmp") else len(wire)
        wire[position:position] = _setting_aside(op)
        if not (isinstance(op, Delete) and op.aside):
            wire.append(op)
    return wire


def pack(ops: Sequence[Op]) -> Iterator[list[Op]]:
    batch: list[Op] = []
    count = size = 0
    for op in ops:
        width = 1 + len(_setting_aside(op))
        if batch and (count + width > BATCH_OPS or size + size_of(op) > BATCH_BYTES):
            yield batch
            batch, count, size = [], 0, 0
        batch.append(op)
        count += width
        size += size_of(op)
    if batch:
        yield batch


def as_rename(op: Op) -> Op:
    if isinstance(op, Write) and isinstance(op.data, BrainUpload) and op.batched:
        return Rename(op.path, op.data.name, op.expect, op.aside)
    return op


class BrainCommitter:
    """Sends a commit to a server without the extensions, in as many requests as it takes.

    Deletes go last, so a commit that fails half-way has removed nothing that it had yet to replace.
    """

    def __init__(self, api: Api, lister: Lister, uploads: BrainUploads) -> None:
        self._api = api
        self._lister = lister
        self._uploads = uploads
        self._routes = Routes(api, uploads, self._clear_folder)

    async def commit(self, ops: Sequence[Op], reason: str, author: str) -> None:
        if not ops:
            # Servers that commit in turn answer this after every batch they already hold.
            with contextlib.suppress(Refused, ServerFault):
                await self._api.batch([], reason, author)
            return
        ops = [as_rename(op) for op in checked(ops)]
        targets = {op.path for op in ops if not isinstance(op, Delete)}
        await gather(self._clear_folder, targets & self._lister.folders)
        for path in targets:
            self._lister.record(path)
        alone = [op for op in ops if _has_own_route(op)]
        await self._routes.send([op for op in alone if not isinstance(op, Delete)])
        batched = await self._with_siblings([op for op in ops if not _has_own_route(op)])
        for batch in pack(sorted(batched, key=_order)):
            await self._send(batch, reason, author)
        await self._routes.send([op for op in alone if isinstance(op, Delete)])

    async def _with_siblings(self, ops: list[Op]) -> list[Op]:
        """Add a write that restores each known `x.tmp` after its `x`."""
        named = set(named_paths(ops))
        for op in ops:  # Also visits the writes added here.
            sibling = op.path + ".tmp"
            if isinstance(op, Delete) or sibling in named:
                continue
            if sibling in self._lister.scratch_names:
                entry = await self._api.find(sibling)
                if entry is None or entry.is_dir:
                    self._lister.scratch_names.discard(sibling)
                    continue
                pieces: list[bytes] = []
                await self._api.read(sibling, pieces.append)
                ops.append(Write(sibling, Bytes(b"".join(pieces))))
        return ops

    async def _clearing(self, op: Op, request: Callable[[], Awaitable[None]]) -> None:
        """Make the request, and again if an empty folder was in the file's way."""
        try:
            await request()
        except ServerFault:
            if isinstance(op, Delete) or not await self._clear_folder(op.path):
                raise
            await request()

    async def _send(self, ops: Sequence[Op], reason: str, author: str) -> None:
        async def request() -> None:
            await self._api.batch(_on_the_wire(ops), reason, author)

        first = ops[0]
        try:
            if size_of(first) > BATCH_BYTES:
                raise TooLarge(f"{first.path!r} does not fit in a batch")
            await (self._clearing(first, request) if len(ops) == 1 else request())
        except TooLarge:
            if len(ops) > 1:
                await self._send(ops[: len(ops) // 2], reason, author)
                await self._send(ops[len(ops) // 2 :], reason, author)
            elif isinstance(first, Append) and first.creates:
                await self._routes.send([first])
            elif isinstance(first, Write):
                await self._send_in_pieces(first, reason, author)
            else:
                raise

    async def _send_in_pieces(self, op: Write, reason: str, author: str) -> None:
        try:
            uploaded = await self._uploads.upload(op.path, op.data)
            if op.expect is not ANY:
                present = await self._api.find(op.path)
                if (None if present and present.is_dir else present) != op.expect:
                    raise Conflict(f"{op.path!r} changed during its upload")
            await self.commit([Write(op.path, uploaded, op.expect, op.aside)], reason, author)
        except StoreError:
            with trio.move_on_after(2), contextlib.suppress(StoreError):
                await self._uploads.discard(op.path)
            raise

    async def _clear_folder(self, path: str) -> bool:
        """Move an empty folder out of a file's way. False if there is none.

        It goes to a visible name first, so that a file put there at that moment stays in sight
        even if this process dies before it can move the folder back.
        """
        entry = await self._api.find(path)
        if entry is None or not entry.is_dir:
            self._lister.folders.discard(path)
            return False
        occupied = Conflict(f"{path!r} is a folder with files in it")
        if await self._lister.walk(path):
            raise occupied
        serial = secrets.token_hex(6)
        aside = join(split(path)[0], f"removed-folder-{serial}")
        await self._api.rename(path, aside)
        moved = await self._api.find(aside)
        if (moved and not moved.is_dir) or await self._lister.walk(aside):
            await self._api.rename(aside, path)
            raise occupied
        await self._api.rename(aside, join(REMOVED_FOLDER, serial))
        self._lister.folders.discard(path)
        return True
