"""The route that lists a folder."""

import contextlib
import logging
import re
from collections.abc import Callable
from fnmatch import fnmatchcase
from typing import TypeVar

import trio

from brainfs.server.call import Call
from brainfs.server.messages import Response, json_response
from brainfs.server.wire import describe
from brainfs.stores.base import Entry
from brainfs.stores.brain import extensions as ext
from brainfs.stores.brain.api import LISTING_CAP
from brainfs.stores.errors import Invalid, printable
from brainfs.stores.interface import Page
from brainfs.stores.paths import split

log = logging.getLogger(__name__)
T = TypeVar("T")

CUT_HEADER = "brain-listing-truncated"
_LONGEST_GLOB = 2048
# A longer listing is filtered and encoded in a thread, so that other requests go on.
_SHORT = 500


class _Selection:
    """The entries that a request asks for, which it takes from the store page by page."""

    def __init__(self, call: Call) -> None:
        request = call.request
        self._store = call.store
        self.folder, glob = request.query.get("dir", ""), request.query.get("glob", "*")
        if len(glob) > _LONGEST_GLOB:
            raise Invalid("the glob is too long")
        self.is_paged = ext.PAGES in call.uses
        self._prefix = re.split(r"[*?[]", glob)[0]
        self._glob = re.sub(r"\[(\^?)([^]]*])", lambda m: "[" + "!" * len(m[1]) + m[2], glob)
        self._deep, self._generated = request.flag("recursive"), request.flag("include_generated")
        self._git = self.is_paged and request.flag("include_git")

    async def page(self, after: str, limit: int) -> Page:
        """Each but the last is full, since clients take a shorter one for the whole listing."""
        shown: list[Entry] = []
        cursor: str | None = after
        asked = 0
        while cursor is not None and len(shown) < limit:
            left_out = asked - len(shown)
            asked += (size := min(max(limit - len(shown), left_out), LISTING_CAP))
            entries, cursor = await self._store.page(
                self.folder, self._prefix, deep=self._deep, after=cursor, limit=size
            )
            shown += await _work_on(entries, self._chosen)
        return Page(shown[:limit], shown[limit - 1].path if len(shown) > limit else cursor)

    def _chosen(self, entries: list[Entry]) -> list[Entry]:
        return [
            entry
            for entry in entries
            if fnmatchcase(name := split(entry.path)[1], self._glob)
            and (self._generated or entry.is_dir or not name.startswith("_"))
            and (self._git or "/.git/" not in f"/{entry.path[len(self.folder) :]}/")
        ]


async def _work_on(entries: list[Entry], work: Callable[[list[Entry]], T]) -> T:
    return work(entries) if len(entries) <= _SHORT else await trio.to_thread.run_sync(work, entries)


async def listing(call: Call) -> Response:
    selection, tagged = _Selection(call), ext.VERSIONS in call.uses
    after, limit = "", LISTING_CAP
    if selection.is_paged:
        after, limit = call.request.query.get("after", ""), _limit(call)

    def encode(entries: list[Entry]) -> Response:
        body: dict[str, object] = {"items": [describe(entry, tagged=tagged) for entry in entries]}
        return json_response(body | ({"next": cursor} if selection.is_paged else {}))

    async with call.shared.bulk:
        entries, cursor = await selection.page(after, limit)
        response = await _work_on(entries, encode)
        del entries
    response.headers["cache-control"] = "no-store"
    if cursor is not None and not selection.is_paged:
        await _mark_cut(call, selection, cursor, response)
    return response


async def _mark_cut(call: Call, selection: _Selection, after: str, response: Response) -> None:
    """Tell a client without pages how much it is missing. Others have their turns meanwhile."""
    assert isinstance(response.body, bytes)
    total = LISTING_CAP
    cursor: str | None = after
    with contextlib.ExitStack() as counting:
        call.shared.memory.take(len(response.body), counting)
        while cursor is not None:
            async with call.shared.bulk:
                entries, cursor = await selection.page(cursor, LISTING_CAP)
            total += len(entries)
            del entries
    if total > LISTING_CAP:
        response.headers[CUT_HEADER] = str(total)
        where = printable(f"{call.brain.name}/{selection.folder}")
        log.warning("the listing of %s was cut at %d of %d entries", where, LISTING_CAP, total)


def _limit(call: Call) -> int:
    text = call.request.query.get("limit", str(LISTING_CAP))
    if not re.fullmatch(r"[1-9]\d{0,17}", text, re.ASCII):
        raise Invalid("the limit must be a positive whole number")
    return min(int(text), LISTING_CAP)
