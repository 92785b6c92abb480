"""Commits that are safe on every known server, within the protocol's limits and stricter ones."""

import contextlib
import secrets
from collections.abc import Awaitable, Callable, Iterator, Sequence

import trio
from msgspec.structs import replace

from brainfs.stores.base import Bytes, Entry
from brainfs.stores.brain.api import BATCH_BYTES, BATCH_OPS, BODY_LIMIT, Api
from brainfs.stores.brain.listing import Lister
from brainfs.stores.brain.routes import Routes, Send
from brainfs.stores.brain.upload import BrainUpload, BrainUploads
from brainfs.stores.errors import (
    Conflict,
    Refused,
    ServerFault,
    StoreError,
    TooLarge,
)
from brainfs.stores.ops import ANY, Append, Delete, Op, Rename, Write, named_paths
from brainfs.stores.paths import REMOVED_FOLDER, is_reserved, join, split
from brainfs.stores.tasks import gather


def unguarded(op: Op) -> Send:
    """In a batch, some servers append and rename by a read and a rewrite, and can lose a write."""
    has_route = isinstance(op, Rename) or (isinstance(op, Append) and op.data.size <= BODY_LIMIT)
    return Send(op, "route" if has_route else "batch")


def _order(send: Send) -> tuple[int, str]:
    """Deletes come last, so that a batch that fails half-way has lost nothing.

    Writing `x` may destroy `x.tmp`. So renames come first, and by path `x` comes before `x.tmp`.
    A hidden file follows the documents, so that it can show that they have been written.
    """
    op = send.op
    if isinstance(op, Delete) or is_reserved(op.path):
        return 2 + isinstance(op, Delete), op.path
    return not isinstance(op, Rename), op.path


def _setting_aside(send: Send) -> list[Op]:
    """The operations that move what `send` replaces out of its way."""
    op = send.op
    if isinstance(op, Append) or not send.aside:
        return []
    # A rename fails without a file, and appending nothing makes sure that there is one.
    touch: list[Op] = [] if isinstance(op.expect, Entry) else [Append(op.path, Bytes(b""))]
    return [*touch, Rename(send.aside, op.path)]


def _on_the_wire(sends: Sequence[Send]) -> list[Op]:
    """Each file is set aside just before it is replaced, and an `x.tmp` before `x` is written."""
    wire: list[Op] = []
    for send in sends:
        op = send.op
        position = 0 if op.path.endswith(".tmp") else len(wire)
        wire[position:position] = _setting_aside(send)
        if isinstance(op, Write) and send.by == "batched append":
            wire.append(Append(op.path, op.data))
        elif not (isinstance(op, Delete) and send.aside):
            wire.append(op)
    return wire


def pack(sends: Sequence[Send]) -> Iterator[list[Send]]:
    batch: list[Send] = []
    count = size = 0
    for send in sends:
        width = 1 + len(_setting_aside(send))
        if batch and (count + width > BATCH_OPS or size + send.size > BATCH_BYTES):
            yield batch
            batch, count, size = [], 0, 0
        batch.append(send)
        count += width
        size += send.size
    if batch:
        yield batch


def as_rename(op: Op) -> Op:
    """A write of what has been uploaded is a rename of that."""
    if isinstance(op, Write) and isinstance(op.data, BrainUpload):
        return Rename(op.path, op.data.name, op.expect)
    return op


def _using_upload(send: Send) -> Send:
    if send.by != "batch" or (op := as_rename(send.op)) is send.op:
        return send
    return send._replace(op=op) if send.aside else unguarded(op)


class BrainCommitter:
    """Sends a commit to a server without the extensions, in as many requests as it takes.

    Deletes go last, so a commit that fails half-way has removed nothing that it had yet to replace.
    """

    def __init__(self, api: Api, lister: Lister, uploads: BrainUploads) -> None:
        self._api = api
        self._lister = lister
        self._uploads = uploads
        self._routes = Routes(api, uploads, self._clear_folder)

    async def commit(self, sends: Sequence[Send], reason: str, author: str) -> None:
        """The operations must have been `checked`."""
        if not sends:
            # Servers that commit in turn answer this after every batch they already hold.
            with contextlib.suppress(Refused, ServerFault):
                await self._api.batch([], reason, author)
            return
        sends = [*map(_using_upload, sends)]
        targets = {op.path for op, _, _ in sends if not isinstance(op, Delete)}
        await gather(self._clear_folder, targets & self._lister.folders)
        for path in targets:
            self._lister.record(path)
        alone = [send for send in sends if send.by == "route"]
        await self._routes.send([send for send in alone if not isinstance(send.op, Delete)])
        batched = await self._with_siblings([send for send in sends if send.by != "route"])
        for batch in pack(sorted(batched, key=_order)):
            await self._send(batch, reason, author)
        await self._routes.send([send for send in alone if isinstance(send.op, Delete)])

    async def _with_siblings(self, sends: list[Send]) -> list[Send]:
        """Add a write that restores each known `x.tmp` after its `x`."""
        named = set(named_paths([send.op for send in sends]))
        for op, _, _ in sends:  # Also visits the writes added here.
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
                sends.append(Send(Write(sibling, Bytes(b"".join(pieces))), "batch"))
        return sends

    async def _clearing(self, op: Op, request: Callable[[], Awaitable[None]]) -> None:
        """Make the request, and again if an empty folder was in the file's way."""
        try:
            await request()
        except ServerFault:
            if isinstance(op, Delete) or not await self._clear_folder(op.path):
                raise
            await request()

    async def _send(self, sends: Sequence[Send], reason: str, author: str) -> None:
        async def request() -> None:
            await self._api.batch(_on_the_wire(sends), reason, author)

        first = sends[0]
        try:
            if first.size > BATCH_BYTES:
                raise TooLarge(f"{first.op.path!r} does not fit in a batch")
            await (self._clearing(first.op, request) if len(sends) == 1 else request())
        except TooLarge:
            if len(sends) > 1:
                await self._send(sends[: len(sends) // 2], reason, author)
                await self._send(sends[len(sends) // 2 :], reason, author)
            elif first.by == "batched append":
                await self._routes.send([first])
            elif isinstance(first.op, Write):
                await self._send_in_pieces(first.op, first.aside, reason, author)
            else:
                raise

    async def _send_in_pieces(self, op: Write, aside: str, reason: str, author: str) -> None:
        try:
            uploaded = await self._uploads.upload(op.path, op.data)
            if op.expect is not ANY:
                present = await self._api.find(op.path)
                if (None if present and present.is_dir else present) != op.expect:
                    raise Conflict(f"{op.path!r} changed during its upload")
            await self.commit([Send(replace(op, data=uploaded), "batch", aside)], reason, author)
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
