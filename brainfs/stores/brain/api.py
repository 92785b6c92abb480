"""The protocol's endpoints for one brain, one method each, with nothing made up for."""

import contextlib
import logging
import math
import re
from collections.abc import Awaitable, Callable, Mapping, Sequence
from datetime import datetime
from typing import TypeVar
from urllib.parse import quote, urlencode

import msgspec
import trio

from brainfs.stores import progress
from brainfs.stores.base import MAX_FILE_SIZE, MIB, Entry, Payload
from brainfs.stores.brain import extensions as ext
from brainfs.stores.brain.events import SILENCE_LIMIT, EventParser, StreamClock
from brainfs.stores.brain.session import BINARY, JSON, HttpSession
from brainfs.stores.brain.wire import ListingItem, plain_op, tag_in
from brainfs.stores.errors import (
    BrainMissing,
    Busy,
    Conflict,
    Garbled,
    Invalid,
    NotFound,
    ServerFault,
    Unavailable,
    printable,
)
from brainfs.stores.http import JSON_LIMIT, Reply, decode_json, is_loopback
from brainfs.stores.interface import Bookmark, Event, Sink
from brainfs.stores.ops import Op
from brainfs.stores.paths import UPLOAD_PREFIX, check_path, is_below
from brainfs.stores.pipeline import Question

T = TypeVar("T")

log = logging.getLogger(__name__)

BODY_LIMIT = 2 * MIB
BATCH_BYTES = 8 * MIB
BATCH_OPS = 1024
LISTING_CAP = 10_000
_POSITION = re.compile(r"([0-9]{19}\.[0-9]{19})(?: ([0-9]{1,19}) ([0-9]{1,19}))?")
_EVENTS = "text/event-stream"
# Servers fail a listing when a file vanishes under it, some with 500 and some with 400.
_LISTING_PAUSES = (0.0, 0.01, 0.03, 0.1, 0.2)


class _ListingReply(msgspec.Struct):
    items: list[ListingItem] | None
    next: object = None


class _Committed(msgspec.Struct):
    committed: int


async def _drain(reply: Reply) -> None:
    await reply.body(MIB)


def path_query(path: str) -> str:
    check_path(path)
    return "?path=" + quote(path, safe="")


def offer_in(reply: Reply) -> frozenset[str]:
    return ext.parse_names(reply.headers.get(ext.HEADER, ""))


def version_in(reply: Reply, path: str, size: int) -> Entry | None:
    """The version that a read's reply names, if it names one."""
    tag = tag_in(reply.headers.get("etag", "")) if ext.VERSIONS in offer_in(reply) else ""
    if not tag:
        return None
    try:
        mtime = msgspec.convert(reply.headers.get(ext.MTIME_HEADER), datetime)
    except msgspec.ValidationError:
        return None
    return Entry(path, size, ext.nanoseconds(mtime), tag=tag)


async def _json(reply: Reply) -> tuple[bytes, frozenset[str]]:
    pieces: list[bytes] = []

    def take(piece: bytes) -> None:
        pieces.append(piece)
        progress.report()

    await reply.pour(take, JSON_LIMIT)
    return b"".join(pieces), offer_in(reply)


def _rename_body(source: str, target: str) -> bytes:
    check_path(source)
    check_path(target)
    return msgspec.json.encode({"from": source, "to": target})


class Api:
    """One brain's routes. A reply is checked, and becomes a value or a `StoreError`.

    What a server does wrong is not made up for here, but in `listing` and `commit`.
    """

    def __init__(self, session: HttpSession, brain: str) -> None:
        if brain in ("", ".", "..") or not brain.isprintable():
            raise Invalid(f"{brain!r} is not a brain id")
        self.session = session
        self.brain = brain
        # The extensions of the server that answered last, and whether any has answered.
        self.offered: frozenset[str] = frozenset()
        self.has_answered = False
        # Where it lets this token write, if it has named a limit.
        self.writable: tuple[str, ...] | None = None
        # How many erasures it has recorded, if it keeps such a record.
        self.erasures: int | None = None
        # How often a server with versions has given way to one without.
        self.downgrades = 0
        self.bookmark = Bookmark()
        self._root = "/v1/brains/" + quote(brain, safe="!*'()")
        # On this machine, compressing takes longer than sending.
        unwanted = {ext.HEARTBEAT, *([ext.GZIP] if is_loopback(session.http.url.host) else [])}
        self._wanted = ext.ALL - unwanted
        self._asking = ", ".join(sorted(self._wanted))
        # The last event that a watcher has been given, from which a server can replay.
        self._position = ""

    async def call(
        self,
        method: str,
        route: str,
        consume: Callable[[Reply], Awaitable[T]],
        *,
        accept: str = JSON,
        body: bytes | Payload | None = None,
        content_type: str = JSON,
        patient: bool = True,
        headers: Mapping[str, str] | None = None,
        observe: Callable[[Reply], object] = lambda _: None,
    ) -> T:
        """A request below the brain's URL. It asks for the extensions, and learns what is there."""

        def learn(reply: Reply) -> None:
            # An error or a web page may come from a gateway, which says nothing of the server.
            is_success = 200 <= reply.status < 300 and reply.media_type != "text/html"
            if is_success or ext.HEADER in reply.headers:
                self.downgrades += ext.VERSIONS in self.offered - offer_in(reply)
                self.offered, self.has_answered = offer_in(reply), True
                limit = reply.headers.get(ext.WRITABLE_HEADER)
                self.writable = None if limit is None else ext.parse_paths(limit)
                count = reply.headers.get(ext.ERASURES_HEADER, "")
                self.erasures = int(count[:18]) if count.isascii() and count.isdigit() else None
                self._move_on(position, reply.headers.get(ext.POSITION_HEADER, ""))
            observe(reply)

        position = self.bookmark.position
        asking = {ext.HEADER: self._asking, ext.POSITION_HEADER: position or "."}
        if ext.GZIP in self._wanted & self.offered and accept != _EVENTS:
            asking["accept-encoding"] = "gzip"
        return await self.session.call(
            method,
            self._root + route,
            consume,
            accept=accept,
            body=body,
            content_type=content_type,
            patient=patient,
            headers={**asking, **(headers or {})},
            observe=learn,
        )

    def _move_on(self, sent: str, answer: str) -> None:
        """Replies overtake each other, so one counts only if it is about the run that is known."""
        bookmark, match = self.bookmark, _POSITION.fullmatch(answer)
        run = bookmark.position.partition(".")[0]
        if match is None or sent.partition(".")[0] != run:
            return
        position, since, until = match.groups()
        if since:
            bookmark.on_gone_back(int(since), int(until))
        is_same_run = position.partition(".")[0] == run
        bookmark.position = max(position, bookmark.position) if is_same_run else position

    def missing(self) -> BrainMissing:
        return BrainMissing(f"there is no brain {self.brain!r} at {self.session.http.base}")

    async def describes_brain(self) -> bool:
        """Whether the server confirms the brain. The route is common, but not in the protocol."""
        try:
            decode_json(await self.call("GET", "", Reply.body), dict)
        except NotFound:
            return False
        return True

    async def create_brain(self) -> None:
        body = msgspec.json.encode({"brainId": self.brain})
        with contextlib.suppress(Conflict):
            await self.session.call("POST", "/v1/brains", _drain, body=body)

    async def read(
        self, path: str, sink: Sink, *, limit: int = 4 * MAX_FILE_SIZE, patient: bool = True
    ) -> Entry | None:
        async def consume(reply: Reply) -> Entry | None:
            return version_in(reply, path, await reply.pour(sink, limit))

        route = f"/documents/read{path_query(path)}"
        return await self.call("GET", route, consume, accept=BINARY, patient=patient)

    async def read_pipelined(self, entries: Sequence[Entry]) -> list[bytes | None]:
        """The contents of the first so many files, with None for each that the server withheld."""
        targets = [f"{self._root}/documents/read{path_query(entry.path)}" for entry in entries]
        limit = sum(entry.size for entry in entries) + MIB
        answers = await self.session.get_many(targets, BINARY, limit)
        return [answer.body if answer.status == 200 else None for answer in answers]

    async def absent_among(self, paths: Sequence[str]) -> list[str]:
        """Paths that `stat` does not find. It is quick, and may leave some of them out."""
        try:
            targets = [f"{self._root}/documents/stat{path_query(path)}" for path in paths]
            answers = await self.session.get_many(targets, JSON, MIB)
        except (Busy, Invalid):
            return []
        return [path for path, answer in zip(paths, answers, strict=False) if answer.status == 404]

    async def exists(self, path: str) -> bool:
        try:
            await self.call("HEAD", "/documents" + path_query(path), _drain)
        except NotFound:
            return False
        return True

    async def stat(self, path: str) -> Entry:
        body, offer = await self.call("GET", f"/documents/stat{path_query(path)}", _json)
        item = decode_json(body, ListingItem)
        if item.path != path:
            raise Garbled(f"asked about {path!r}, the server described another path")
        return item.entry(tagged=ext.VERSIONS in offer)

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
        await self.listing("", glob=f"{UPLOAD_PREFIX}none")

    async def listing(
        self, folder: str, *, recursive: bool = False, glob: str = ""
    ) -> tuple[list[Entry], bool]:
        """One listing, and whether the server may have cut it short."""
        entries, page, _ = await self._page(folder, recursive, {"glob": glob} if glob else {})
        return entries, len(page.items or ()) == LISTING_CAP

    async def whole_listing(
        self, folder: str, *, recursive: bool = False, glob: str = ""
    ) -> list[Entry] | None:
        """Every page of a listing, `.git` included. None from a server that has no pages."""
        query = {"include_git": "true"} | ({"glob": glob} if glob else {})
        found: list[Entry] = []
        while True:
            entries, page, offer = await self._page(folder, recursive, query)
            if ext.PAGES not in offer:
                return None
            found += entries
            if page.next is None:
                return found
            if not isinstance(page.next, str) or page.next <= query.get("after", ""):
                raise Garbled("the pages of the server's listing do not advance")
            query["after"] = page.next

    async def _page(
        self, folder: str, recursive: bool, more: dict[str, str]
    ) -> tuple[list[Entry], _ListingReply, frozenset[str]]:
        if folder:
            check_path(folder)
        query = {"dir": folder, "recursive": str(recursive).lower(), "include_generated": "true"}
        try:
            body, offer = await self._insist(
                f"/documents?{urlencode(query | more, quote_via=quote)}"
            )
        except NotFound:  # A missing folder lists as empty.
            raise self.missing() from None
        page, tagged = decode_json(body, _ListingReply), ext.VERSIONS in offer
        items = [item for item in page.items or () if _is_listable(item.path, folder, recursive)]
        return [item.entry(tagged=tagged) for item in items], page, offer

    async def _insist(self, route: str) -> tuple[bytes, frozenset[str]]:
        for pause in _LISTING_PAUSES:
            with contextlib.suppress(ServerFault, Invalid):
                return await self.call("GET", route, _json)
            await trio.sleep(pause)
        return await self.call("GET", route, _json)

    async def put(self, path: str, data: bytes | Payload) -> None:
        target = "/documents" + path_query(path)
        await self.call("PUT", target, _drain, body=data, content_type=BINARY)

    async def append(self, path: str, data: bytes) -> None:
        target = f"/documents/append{path_query(path)}"
        await self.call("POST", target, _drain, body=data, content_type=BINARY)

    async def delete(self, path: str) -> None:
        await self.call("DELETE", "/documents" + path_query(path), _drain)

    async def rename(self, source: str, target: str) -> None:
        await self.call("POST", "/documents/rename", _drain, body=_rename_body(source, target))

    def renaming(self, source: str, target: str) -> Question:
        """A `rename`, to send together with other requests."""
        return Question(f"{self._root}/documents/rename", _rename_body(source, target), JSON)

    def appending(self, path: str, data: bytes) -> Question:
        """An `append`, to send together with other requests."""
        return Question(f"{self._root}/documents/append{path_query(path)}", data, BINARY)

    async def batch(self, ops: Sequence[Op], reason: str, author: str) -> None:
        body = msgspec.json.encode(
            {"reason": reason, "author": author, "ops": [plain_op(op) for op in ops]}
        )
        target = "/documents/batch-ops"
        decode_json(await self.call("POST", target, Reply.body, body=body), _Committed)

    async def events(self, emit: Callable[[Event], None], *, heartbeats: bool = False) -> None:
        async def follow(reply: Reply) -> None:
            if reply.media_type != _EVENTS:
                raise Garbled("the server's event stream is not text/event-stream")

            def deliver(event: Event) -> None:
                if heartbeats or event.kind not in ("resumed", "heartbeat"):
                    emit(event)
                if heartbeats:
                    self._position = parser.position

            parser = EventParser(deliver, offer_in(reply), clock)

            def feed(chunk: bytes) -> None:
                reply.allow(SILENCE_LIMIT)
                parser.feed(chunk)
                if parser.erasures:
                    self.erasures, parser.erasures = parser.erasures, 0

            await reply.pour(feed, math.inf)

        clock, headers = StreamClock(), {}
        if heartbeats:
            headers[ext.HEADER] = f"{self._asking}, {ext.HEARTBEAT}"
            headers[ext.HEARTBEAT_HEADER] = ext.TIMED
        if heartbeats and self._position:
            headers["last-event-id"] = self._position
        await self.call("GET", "/events", follow, accept=_EVENTS, headers=headers)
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
