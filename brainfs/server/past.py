"""The routes of the `history` extension, by which clients read and erase a brain's past."""

import contextlib
import functools
from collections.abc import AsyncIterator, Iterable
from typing import cast

import msgspec

from brainfs.engine.history.archive import Archive
from brainfs.engine.history.erasing import CopyLocation
from brainfs.engine.history.reader import Reader
from brainfs.engine.history.records import Action, HistoryError
from brainfs.server.bodies import read_json
from brainfs.server.call import Call
from brainfs.server.forgetting import announce, author_of
from brainfs.server.messages import Response, json_response
from brainfs.stores.brain import extensions as ext
from brainfs.stores.errors import Invalid, ServerFault, TooLarge
from brainfs.stores.past import Happening, PastPage, Remembered, Stretch, begin_erasure
from brainfs.stores.paths import check_path

_PAGE = 2000


class _Stretches(msgspec.Struct):
    parts: list[Stretch]


class _Forget(msgspec.Struct):
    path: str
    author: str = ""


@contextlib.asynccontextmanager
async def _archive(
    call: Call, paths: Iterable[str] = (), below: str | None = None
) -> AsyncIterator[Archive]:
    assert call.brain.recording
    try:
        async with call.brain.recording.archive(paths, below) as archive:
            yield archive
    except HistoryError as error:
        raise ServerFault(f"the server's history cannot be used: {error}") from None


def _page(after: int, reader: Reader) -> PastPage:
    versions, tags = reader.after(after, _PAGE), reader.tags(after, _PAGE)
    digests = reader.digests({c for v in versions for c in (v.content, v.replaced)})
    items = [
        Remembered(
            v.id,
            v.path,
            v.time,
            cast(Happening, v.action.name.lower()),
            v.content.size,
            digests.get(v.content, b"").hex(),
            digests.get(v.replaced, b"").hex() if v.action is Action.APPEND else "",
            v.other,
            v.author,
            v.reason,
            tags[v.id],
        )
        for v in versions
    ]
    last = versions[-1].id if versions else after
    return PastPage(reader.meta("id"), reader.horizon(), items, last, len(items) == _PAGE)


async def versions(call: Call) -> Response:
    after = call.request.query.get("after", "0")
    if not (after.isascii() and after.isdigit() and len(after) < 18):
        raise Invalid("after must be the number of a version")
    async with call.shared.bulk:
        async with _archive(call) as archive:
            paths = {v.path for v in await archive.ask(lambda r: r.after(int(after), _PAGE))}
        # A client places these by the file's present content, so they have to lead to that.
        async with _archive(call, paths) as archive:
            return json_response(await archive.ask(functools.partial(_page, int(after))))


async def contents(call: Call) -> Response:
    parts = (await read_json(call.request, call.shared.memory, _Stretches)).parts
    if len(parts) > ext.PAST_PARTS or sum(part.length for part in parts) > ext.PAST_BYTES:
        raise TooLarge(f"a request reads at most {ext.PAST_PARTS} parts and {ext.PAST_BYTES} bytes")
    async with call.shared.bulk, _archive(call) as archive:
        return json_response({"items": await archive.read_parts(parts)})


async def forget(call: Call) -> Response:
    asked = await read_json(call.request, call.shared.memory, _Forget)
    if path := asked.path:
        check_path(path)
    call.grant.check_admin("erase history")
    call.grant.check_path(path)
    async with _archive(call, below=path) as archive:
        forgotten = await archive.forget(path, may_erase=call.grant.may_write)
    await call.shared.indexes.forget(call.brain.name, call.store, path)
    remains = {name for name, place in forgotten.copies if place is CopyLocation.PAST}
    erasure = begin_erasure(author_of(call, asked.author), path, None)
    erasure.versions, erasure.remains = forgotten.versions, sorted(remains)
    await announce(call.brain, erasure)
    return json_response(erasure)
