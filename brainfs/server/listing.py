"""The route that lists a folder."""

import logging
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

import trio

from brainfs.server.call import Call
from brainfs.server.messages import Response, json_response
from brainfs.server.wire import describe
from brainfs.stores.base import Entry, Store
from brainfs.stores.brain import extensions as ext
from brainfs.stores.brain.api import LISTING_CAP
from brainfs.stores.errors import Invalid, printable
from brainfs.stores.paths import UPLOAD_PREFIX, split

log = logging.getLogger(__name__)

CUT_HEADER = "brain-listing-truncated"
_LONGEST_GLOB = 2048
# A longer listing is filtered and encoded in a thread, so that other requests go on.
_SHORT = 500


async def listing(call: Call) -> Response:
    query = call.request.query
    folder, glob = query.get("dir", ""), query.get("glob", "*")
    if len(glob) > _LONGEST_GLOB:
        raise Invalid("the glob is too long")
    prefix = re.split(r"[*?[]", glob)[0]
    async with call.shared.bulk:
        if not call.request.flag("recursive"):
            entries = await call.store.children(folder, prefix)
        elif prefix.startswith(UPLOAD_PREFIX):
            entries = await _hidden_below(call.store, folder, prefix)
        else:
            entries = await call.store.walk(folder)
        if len(entries) <= _SHORT:
            return _page(call, folder, glob, entries)
        return await trio.to_thread.run_sync(_page, call, folder, glob, entries)


async def _hidden_below(store: Store, top: str, prefix: str) -> list[Entry]:
    found, folders = [], [top]
    while folders:
        found += await store.children(folder := folders.pop(), prefix)
        folders += [entry.path for entry in await store.children(folder) if entry.is_dir]
    return found


def _page(call: Call, folder: str, glob: str, entries: Sequence[Entry]) -> Response:
    request, paged = call.request, ext.PAGES in call.uses
    after, limit = (request.query.get("after", ""), _limit(call)) if paged else ("", LISTING_CAP)
    glob = re.sub(r"\[(\^?)([^]]*])", lambda m: "[" + "!" * len(m[1]) + m[2], glob)
    generated, git = request.flag("include_generated"), paged and request.flag("include_git")
    shown = [
        entry
        for entry in entries
        if entry.path > after
        and fnmatchcase(name := split(entry.path)[1], glob)
        and (generated or entry.is_dir or not name.startswith("_"))
        and (git or "/.git/" not in f"/{entry.path[len(folder) :]}/")
    ]
    shown.sort(key=lambda entry: entry.path)
    tagged, is_cut = ext.VERSIONS in call.uses, len(shown) > limit
    body: dict[str, object] = {"items": [describe(entry, tagged=tagged) for entry in shown[:limit]]}
    if paged:
        body["next"] = shown[limit - 1].path if is_cut else None
    response = json_response(body)
    response.headers["cache-control"] = "no-store"
    if is_cut and not paged:
        response.headers[CUT_HEADER] = str(len(shown))
        where = printable(f"{call.brain.name}/{folder}")
        log.warning("the listing of %s was cut at %d of %d entries", where, limit, len(shown))
    return response


def _limit(call: Call) -> int:
    text = call.request.query.get("limit", str(LISTING_CAP))
    if not re.fullmatch(r"[1-9]\d{0,17}", text, re.ASCII):
        raise Invalid("the limit must be a positive whole number")
    return min(int(text), LISTING_CAP)
