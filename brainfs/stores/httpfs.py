"""An httpfs application as a read-only, live Store."""

import contextlib
import logging
import re
import time
from collections.abc import Awaitable, Callable
from email.message import Message
from typing import TypeVar
from urllib.parse import quote

import httpx
import msgspec
from cachetools import LRUCache

from brainfs.stores.base import MAX_FILE_SIZE, Entry
from brainfs.stores.errors import Invalid, NotFound, StoreError, printable
from brainfs.stores.http import Http, Reply, decode_json, http_date, parse_url
from brainfs.stores.interface import Sink, Store, Traits
from brainfs.stores.paths import MAX_NAME, join, split
from brainfs.stores.tasks import gather

log = logging.getLogger(__name__)
T = TypeVar("T")

FOLDER_TYPE = "application/vnd.httpfs.v1+json"
_REDIRECTS = (301, 302, 303, 307, 308)
_MOST_REDIRECTS = 5
_CONCURRENT_HEADS = 32


class _FolderReply(msgspec.Struct):
    # The protocol's page says `dirs`. httpfs and its examples use `dir`.
    dir: list[object] | None = None
    dirs: list[object] | None = None


def _is_name(name: str) -> bool:
    if name in ("", ".", "..") or "/" in name or "\0" in name:
        return False
    try:
        return len(name.encode()) <= MAX_NAME
    except UnicodeEncodeError:
        return False


def _segment(name: str) -> str:
    return quote(name, safe="", errors="surrogateescape")


class HttpfsStore(Store):
    """Asks the application at each call, and keeps nothing of a file's content."""

    traits = Traits(writable=False, live=True)

    def __init__(self, url: str) -> None:
        address = parse_url(url)
        self.location = str(address).rstrip("/")
        self._http = Http(str(address.copy_with(raw_path=b"/")))
        self._root = address.raw_path.decode().rstrip("/") + "/"
        self._started_ns = time.time_ns()
        # For each folder that was listed: the names whose URL segment is not the name itself.
        self._segments: LRUCache[str, dict[str, str]] = LRUCache(10_000)

    def _target(self, path: str) -> str:
        if not path:
            return self._root
        folder, name = split(path)
        segment = self._segments.get(folder, {}).get(name) or _segment(name)
        return f"{self._target(folder).removesuffix('/')}/{segment}"

    async def _request(
        self, method: str, target: str, consume: Callable[[Reply], Awaitable[T]]
    ) -> T:
        here = self._http.url
        for _ in range(_MOST_REDIRECTS + 1):
            async with self._http.request(method, target) as reply:
                if reply.status == 200:
                    return await consume(reply)
                if method == "HEAD":
                    await reply.body()  # Keeps the connection.
                if reply.status == 404:
                    raise NotFound(f"the application does not serve {printable(target)}")
                if reply.status not in _REDIRECTS or "location" not in reply.headers:
                    raise Invalid(f"the application answered {reply.status} to {printable(target)}")
                try:
                    there = httpx.URL(self._http.base + target).join(reply.headers["location"])
                except (httpx.InvalidURL, ValueError):
                    raise Invalid("the application sent a malformed redirect") from None
            if (there.scheme, there.host, there.port) != (here.scheme, here.host, here.port):
                raise Invalid(f"{printable(target)} redirects to another origin")
            target = there.raw_path.decode()
        raise Invalid(f"{printable(target)} redirects too many times")

    async def _head(self, target: str, path: str) -> tuple[Entry, str | None]:
        """What is at `target`, and the name that it asks for."""

        async def describe(reply: Reply) -> tuple[Entry, str | None]:
            await reply.body()
            headers = reply.headers
            length = headers.get("content-length", "")
            mode = re.fullmatch(r"[0-7]{1,6}", headers.get("content-permissions", "").strip())
            modified = http_date(headers.get("last-modified", ""))
            disposition = Message()
            disposition["content-disposition"] = headers.get("content-disposition", "")
            entry = Entry(
                path,
                size=int(length) if re.fullmatch(r"[0-9]{1,18}", length) else 0,
                mtime_ns=self._started_ns if modified is None else max(int(modified), 0) * 10**9,
                is_dir=reply.media_type == FOLDER_TYPE or not path,
                mode=int(mode[0], 8) & 0o777 if mode else None,
            )
            return entry, disposition.get_filename()

        return await self._request("HEAD", target, describe)

    async def check(self) -> None:
        try:
            await self._head(self._root, "")
        except (NotFound, Invalid) as error:
            raise Invalid(
                f"{error}; an httpfs application must serve its root as a folder"
            ) from None

    async def stat(self, path: str) -> Entry:
        try:
            return (await self._head(self._target(path), path))[0]
        except NotFound:
            if not path or split(path)[0] in self._segments:
                raise
        # It may be the new name of a file, which only the folder's listing tells.
        with contextlib.suppress(NotFound, Invalid):
            for entry in await self.children(split(path)[0]):
                if entry.path == path:
                    return entry
        self._segments.setdefault(split(path)[0], {})
        raise NotFound(f"the application does not serve {path!r}")

    async def children(self, folder: str, prefix: str = "") -> list[Entry]:
        target = self._target(folder)
        listing = decode_json(await self._request("GET", target, Reply.body), _FolderReply)
        items = [
            item for item in (listing.dir or []) + (listing.dirs or []) if isinstance(item, str)
        ]
        names = {item.removesuffix("/"): item.endswith("/") for item in items}
        names = {name: is_dir for name, is_dir in names.items() if _is_name(name)}

        async def describe(name: str) -> tuple[str, Entry, str | None] | None:
            for segment in [_segment(name)] + [_segment(name) + "/"] * names[name]:
                try:
                    below = f"{target.removesuffix('/')}/{segment}"
                    return segment, *await self._head(below, join(folder, name))
                except NotFound:
                    continue
                except StoreError as error:
                    log.info("left %r out of a listing: %s", join(folder, name), error)
                    break
            return None

        segments: dict[str, str] = {}
        entries = []
        for name, found in zip(
            names, await gather(describe, names, _CONCURRENT_HEADS), strict=True
        ):
            if found is None:
                continue
            segment, entry, wish = found
            shown = (
                wish
                if wish and _is_name(wish) and wish not in names and wish not in segments
                else name
            )
            if segment != _segment(shown):
                segments[shown] = segment
            if shown.startswith(prefix):
                entries.append(msgspec.structs.replace(entry, path=join(folder, shown)))
        self._segments[folder] = segments
        return entries

    async def walk(self, folder: str) -> list[Entry]:
        files = []
        for entry in await self.children(folder):
            files += await self.walk(entry.path) if entry.is_dir else [entry]
        return files

    async def read(self, path: str, sink: Sink) -> None:
        await self._request(
            "GET", self._target(path), lambda reply: reply.pour(sink, MAX_FILE_SIZE)
        )

    async def aclose(self) -> None:
        await self._http.aclose()
