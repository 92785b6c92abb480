"""The requests that only a server with the extensions takes.

Any of them may reach a server that has taken that one's place. So a reply counts only if it
offers the extension itself, and a conditional batch has a route that other servers lack.
"""

import contextlib
import hashlib
from collections.abc import Iterator, Sequence

import msgspec
import trio

from brainfs.stores.base import MAX_FILE_SIZE, Bytes, Entry, Payload, in_groups, pieces, sha256_of
from brainfs.stores.brain import extensions as ext
from brainfs.stores.brain.api import BATCH_BYTES, Api, offer_in, path_query, version_in
from brainfs.stores.brain.commit import as_rename, pack
from brainfs.stores.brain.routes import Send
from brainfs.stores.brain.session import BINARY
from brainfs.stores.brain.upload import BrainUploads
from brainfs.stores.brain.wire import ListingItem, conditional_op
from brainfs.stores.errors import (
    Conflict,
    ExtensionsGone,
    Garbled,
    NotFound,
    Refused,
    StoreError,
    TooLarge,
    Unavailable,
)
from brainfs.stores.http import Reply, decode_json
from brainfs.stores.interface import Sink
from brainfs.stores.ops import Append, Op, Write, checked
from brainfs.stores.past import Erasure, Erasures, PastPage, Stretch
from brainfs.stores.paths import check_path
from brainfs.text.fingerprint import Fingerprint


class _Items(msgspec.Struct):
    items: list[ListingItem]


class _PastContents(msgspec.Struct):
    items: list[bytes | None]


def _in_requests(parts: Sequence[Stretch]) -> Iterator[list[tuple[int, Stretch]]]:
    """Each piece comes with the index of the part that it belongs to."""
    most = ext.PAST_BYTES
    cut = (
        (index, Stretch(version, offset + start, min(most, length - start)))
        for index, (version, offset, length) in enumerate(parts)
        for start in range(0, length, most)
    )
    return in_groups(cut, ext.PAST_PARTS, most, lambda pair: pair[1].length)


def _in_pieces(op: Op) -> list[Op]:
    """An append that fits no batch becomes several, each of which lands once."""
    if not isinstance(op, Append) or op.data.size <= BATCH_BYTES:
        return [op]
    offsets = range(0, op.data.size, BATCH_BYTES)
    return [Append(op.path, Bytes(op.data.read(offset, BATCH_BYTES))) for offset in offsets]


class Extended:
    """Conditional commits, bulk reads and reads of a file's end, where the server has them."""

    def __init__(self, api: Api, uploads: BrainUploads) -> None:
        self._api = api
        self._uploads = uploads

    async def read_rest(self, path: str, head: Payload, sink: Sink) -> Entry | None:
        async def consume(reply: Reply) -> Entry | None:
            if ext.RANGE not in offer_in(reply) or version_in(reply, path, 0) is None:
                return None
            if reply.status == 204:
                await reply.body(0)
                return version_in(reply, path, head.size)
            if not reply.headers.get("content-range", "").startswith(f"bytes {head.size}-"):
                return None
            return version_in(reply, path, head.size + await reply.pour(sink, 4 * MAX_FILE_SIZE))

        digest = await trio.to_thread.run_sync(lambda: sha256_of(pieces(head)).hexdigest())
        headers = {"range": f"bytes={head.size}-", ext.PREFIX_HEADER: digest}
        route = f"/documents/read{path_query(path)}"
        with contextlib.suppress(Conflict, Refused):  # Reading it whole will tell more.
            return await self._api.call("GET", route, consume, accept=BINARY, headers=headers)
        return None

    async def read_many(self, entries: Sequence[Entry]) -> dict[str, bytes]:
        found = {}
        for group in in_groups(entries, ext.READ_MANY_FILES, ext.READ_MANY_BYTES):
            tags = {entry.path: entry.tag for entry in group}
            body = await self._post(
                "/documents/read-many", {"paths": list(tags)}, ext.READ_MANY, patient=False
            )
            offset = body.find(b"\n") + 1
            items = decode_json(body[:offset], _Items).items
            if offset + sum(item.size for item in items) != len(body):
                raise Garbled("the server's files do not have the sizes that it gives")
            for item in items:
                if tags.get(item.path) in ("", item.entry(tagged=True).tag):
                    found[item.path] = body[offset : offset + item.size]
                offset += item.size
        return found

    async def past(self, after: int) -> PastPage:
        page = decode_json(
            await self._api.call("GET", f"/history?after={after}", Reply.body), PastPage
        )
        for version in page.items:
            check_path(version.path)
            check_path(version.other or version.path)
        return page

    async def read_past(self, parts: Sequence[Stretch]) -> list[bytes | None]:
        contents: list[bytes | None] = [b""] * len(parts)
        for group in _in_requests(parts):
            body = await self._post("/history/read", {"parts": [p for _, p in group]}, ext.HISTORY)
            if len(items := decode_json(body, _PastContents).items) != len(group):
                raise Garbled("the server did not answer for each earlier version")
            for (index, _), piece in zip(group, items, strict=True):
                head = contents[index]
                contents[index] = None if head is None or piece is None else head + piece
        return contents

    async def forget(self, path: str, author: str) -> Erasure:
        body = await self._post("/history/forget", {"path": path, "author": author}, ext.HISTORY)
        return decode_json(body, Erasure)

    async def forget_text(self, text: Fingerprint, author: str) -> Erasure:
        body = await self._post("/erasures", {"text": text, "author": author}, ext.ERASURES)
        return decode_json(body, Erasure)

    async def erasures(self) -> list[Erasure]:
        found = decode_json(await self._api.call("GET", "/erasures", Reply.body), Erasures).items
        for path in filter(None, (erasure.path for erasure in found)):
            check_path(path)
        return found

    async def commit(
        self, ops: Sequence[Op], reason: str, author: str, key: str
    ) -> dict[str, Entry]:
        ops = [as_rename(op) for op in checked(ops)]
        large: list[Op] = [op for op in ops if isinstance(op, Write) and op.data.size > BATCH_BYTES]
        apart = {op.path for op in large}
        small = [piece for op in ops if op.path not in apart for piece in _in_pieces(op)]
        packed = pack([Send(op, "batch") for op in small])
        batches = [*([op] for op in large), *([send.op for send in part] for part in packed)]
        result: dict[str, Entry] = {}
        for number, batch in enumerate(batches or [[]]):
            # Any text can be a key, but not any text can be a header.
            text = f"{number}/{key}".encode(errors="surrogatepass")
            result |= await self._send(
                batch, reason, author, key and hashlib.sha256(text).hexdigest()
            )
        split = {op.path for op in ops if isinstance(op, Append) and op.data.size > BATCH_BYTES}
        return {path: entry for path, entry in result.items() if path not in split}

    async def _send(
        self, ops: Sequence[Op], reason: str, author: str, key: str
    ) -> dict[str, Entry]:
        if len(ops) != 1 or not isinstance(op := ops[0], Write):
            return await self._batch(ops, reason, author, key)
        if op.data.size <= BATCH_BYTES:
            with contextlib.suppress(TooLarge):
                return await self._batch(ops, reason, author, key)
        try:
            uploaded = await self._uploads.upload(op.path, op.data)
            return await self._batch(
                [as_rename(Write(op.path, uploaded, op.expect))], reason, author, key
            )
        finally:  # It is still there after a failure, or if the key had landed before.
            with trio.move_on_after(2), contextlib.suppress(StoreError):
                await self._uploads.discard(op.path)

    async def _batch(
        self, ops: Sequence[Op], reason: str, author: str, key: str
    ) -> dict[str, Entry]:
        request = {"reason": reason, "author": author, "ops": [conditional_op(op) for op in ops]}
        body = await self._post("/documents/conditional/batch-ops", request, ext.VERSIONS, key=key)
        entries = (item.entry(tagged=True) for item in decode_json(body, _Items).items)
        paths = {op.path for op in ops}
        return {e.path: e for e in entries if e.tag and (e.path in paths or not ops)}

    async def _post(
        self, route: str, request: object, needs: str, *, key: str = "", patient: bool = True
    ) -> bytes:
        replies: list[Reply] = []
        try:
            body = await self._api.call(
                "POST",
                route,
                Reply.body,
                body=msgspec.json.encode(request),
                headers={ext.KEY_HEADER: key} if key else {},
                patient=patient,
                observe=replies.append,
            )
        except StoreError as error:
            # These are what servers answer to a route that they do not have.
            status = replies[-1].status if replies else 0
            if status not in (400, 404, 405, 501) or needs in offer_in(replies[-1]):
                raise
            await self._api.confirm_brain()
            if needs not in self._api.offered:
                raise ExtensionsGone(self._api.session.http.base) from None
            if isinstance(error, NotFound):  # A gateway's, which says nothing about any file.
                raise Unavailable(str(error), sent=False) from None
            raise
        if needs not in offer_in(replies[-1]):
            raise Garbled("the reply does not come from a server with the extensions")
        return body
