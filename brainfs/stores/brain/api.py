"""The protocol's endpoints for one brain, one method each, with nothing made up for."""

import base64
import contextlib
import logging
import math
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Annotated
from urllib.parse import quote, urlencode

import msgspec
import trio

from brainfs.stores.base import MAX_FILE_SIZE, MIB, Delete, Entry, Event, Op, Rename, Sink, Write
from brainfs.stores.brain.events import SILENCE_LIMIT, EventParser
from brainfs.stores.brain.session import BINARY, Session
from brainfs.stores.errors import (
    BrainMissing,
    Conflict,
    Garbled,
    Invalid,
    NotFound,
    ServerFault,
    Unavailable,
    printable,
)
from brainfs.stores.http import Reply, decode_json
from brainfs.stores.paths import check_path, is_below

log = logging.getLogger(__name__)

BODY_LIMIT = 2 * MIB
BATCH_BYTES = 8 * MIB
BATCH_OPS = 1024
LISTING_CAP = 10_000
# Servers fail a listing when a file vanishes under it, some with 500 and some with 400.
_LISTING_PAUSES = (0.0, 0.01, 0.03, 0.1, 0.2)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


class _Item(msgspec.Struct, gc=False):
    path: str
    size: Annotated[int, msgspec.Meta(ge=0, le=2**62)] = 0
    mtime: datetime = _EPOCH
    is_dir: bool = False

    def entry(self) -> Entry:
        if self.is_dir:
            return Entry(self.path, is_dir=True)
        when = self.mtime if self.mtime.tzinfo else self.mtime.replace(tzinfo=UTC)
        mtime_ns = min(max((when - _EPOCH) // _MICROSECOND * 1000, 0), 2**63 - 1)
        return Entry(self.path, self.size, mtime_ns)


class _Listing(msgspec.Struct):
    items: list[_Item] | None


class _Committed(msgspec.Struct):
    committed: int


async def _drain(reply: Reply) -> None:
    await reply.body(MIB)


def _query(path: str) -> str:
    check_path(path)
    return "?path=" + quote(path, safe="")


class Api:
    def __init__(self, session: Session, brain: str) -> None:
        if brain in ("", ".", "..") or not brain.isprintable():
            raise Invalid(f"{brain!r} is not a brain id")
        self.session = session
        self.brain = brain
        self._root = "/v1/brains/" + quote(brain, safe="!*'()")
        self._documents = self._root + "/documents"

    def missing(self) -> BrainMissing:
        return BrainMissing(f"there is no brain {self.brain!r} at {self.session.http.base}")

    async def describes_brain(self) -> bool:
        """Whether the server confirms the brain. The route is common, but not in the protocol."""
        try:
            decode_json(await self.session.call("GET", self._root, Reply.body), dict)
        except NotFound:
            return False
        return True

    async def create_brain(self) -> None:
        body = msgspec.json.encode({"brainId": self.brain})
        with contextlib.suppress(Conflict):
            await self.session.call("POST", "/v1/brains", _drain, body=body)

    async def read(
        self, path: str, sink: Sink, *, limit: int = 4 * MAX_FILE_SIZE, patient: bool = True
    ) -> None:
        target = f"{self._documents}/read{_query(path)}"
        await self.session.call(
            "GET", target, lambda reply: reply.pour(sink, limit), accept=BINARY, patient=patient
        )

    async def exists(self, path: str) -> bool:
        try:
            await self.session.call("HEAD", self._documents + _query(path), _drain)
        except NotFound:
            return False
        return True

    async def stat(self, path: str) -> Entry:
        body = await self.session.call("GET", f"{self._documents}/stat{_query(path)}", Reply.body)
        item = decode_json(body, _Item)
        if item.path != path:
            raise Garbled(f"asked about {path!r}, the server described another path")
        return item.entry()

    async def find(self, path: str) -> Entry | None:
        """Like `stat`, but None for a missing path.

        A gateway, or a server without the brain, answers 404 as well. So it takes two such
        answers, with a listing between them that proves that the brain is being reached.
        """
        with contextlib.suppress(NotFound):
            return await self.stat(path)
        await self.confirm_brain()
        with contextlib.suppress(NotFound):
            return await self.stat(path)
        return None

    async def confirm_brain(self) -> None:
        """A listing is 404 only without the brain."""
        await self.listing("", glob=".brain-tmp-none")

    async def listing(
        self, folder: str, *, recursive: bool = False, glob: str = ""
    ) -> tuple[list[Entry], bool]:
        """One listing, and whether the server may have cut it short."""
        if folder:
            check_path(folder)
        query = {"dir": folder, "recursive": str(recursive).lower(), "include_generated": "true"}
        if glob:
            query["glob"] = glob
        try:
            body = await self._insist(f"{self._documents}?{urlencode(query, quote_via=quote)}")
        except NotFound:  # A missing folder lists as empty.
            raise self.missing() from None
        items = decode_json(body, _Listing).items or []
        entries = [item.entry() for item in items if _is_listable(item.path, folder, recursive)]
        return entries, len(items) == LISTING_CAP

    async def _insist(self, target: str) -> bytes:
        for pause in _LISTING_PAUSES:
            with contextlib.suppress(ServerFault, Invalid):
                return await self.session.call("GET", target, Reply.body)
            await trio.sleep(pause)
        return await self.session.call("GET", target, Reply.body)

    async def put(self, path: str, data: bytes) -> None:
        target = self._documents + _query(path)
        await self.session.call("PUT", target, _drain, body=data, content_type=BINARY)

    async def append(self, path: str, data: bytes) -> None:
        target = f"{self._documents}/append{_query(path)}"
        await self.session.call("POST", target, _drain, body=data, content_type=BINARY)

    async def delete(self, path: str) -> None:
        await self.session.call("DELETE", self._documents + _query(path), _drain)

    async def rename(self, source: str, target: str) -> None:
        check_path(source)
        check_path(target)
        body = msgspec.json.encode({"from": source, "to": target})
        await self.session.call("POST", f"{self._documents}/rename", _drain, body=body)

    async def batch(self, ops: Sequence[Op], reason: str, author: str) -> None:
        body = msgspec.json.encode(
            {"reason": reason, "author": author, "ops": [_wire_op(op) for op in ops]}
        )
        target = f"{self._documents}/batch-ops"
        decode_json(await self.session.call("POST", target, Reply.body, body=body), _Committed)

    async def events(self, emit: Callable[[Event], None]) -> None:
        async def follow(reply: Reply) -> None:
            if reply.media_type != "text/event-stream":
                raise Garbled("the server's event stream is not text/event-stream")
            parser = EventParser(emit)

            def feed(chunk: bytes) -> None:
                reply.allow(SILENCE_LIMIT)
                parser.feed(chunk)

            await reply.pour(feed, math.inf)

        await self.session.call("GET", self._root + "/events", follow, accept="text/event-stream")
        raise Unavailable("the server ended the event stream")


def _is_listable(path: str, folder: str, recursive: bool) -> bool:
    """Reject a path that cannot belong in the listing; skip one that no request could name."""
    if path == folder and folder:
        return False
    names = path[len(folder) + 1 if folder else 0 :].split("/")
    if (
        not is_below(path, folder)
        or (len(names) > 1 and not recursive)
        or "\0" in path
        or not {"", ".", ".."}.isdisjoint(names)
    ):
        raise Garbled(f"the server listed an impossible path: {printable(path)}")
    try:
        check_path(path)
    except Invalid as error:
        log.info("left out of a listing: %s", error)
        return False
    return True


def _wire_op(op: Op) -> dict[str, str]:
    if isinstance(op, Delete):
        return {"type": "delete", "path": op.path}
    if isinstance(op, Rename):
        return {"type": "rename", "path": op.source, "to": op.path}
    return {
        "type": "write" if isinstance(op, Write) else "append",
        "path": op.path,
        "content_base64": base64.b64encode(op.data.read(0, op.data.size)).decode(),
    }
