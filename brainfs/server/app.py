"""Finds a request's route and brain, and agrees on the extensions."""

import dataclasses
import functools
import math
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import NamedTuple, TypeVar
from urllib.parse import unquote_to_bytes

import msgspec
import trio

from brainfs.search.stored import Indexes
from brainfs.server import forgetting, memories, past, reads, search, writes
from brainfs.server.bodies import compress, read_json
from brainfs.server.call import Call, ServedBrain, Shared
from brainfs.server.erasures import ErasureLog
from brainfs.server.events import Hub, Wishes
from brainfs.server.grants import Grant
from brainfs.server.guard import Guard
from brainfs.server.limits import SMALL, Allowance
from brainfs.server.listing import listing
from brainfs.server.messages import Request, Response, Send, Stream, json_response
from brainfs.server.positions import Positions
from brainfs.server.problems import Refusal, problem_for
from brainfs.server.recording import Recording
from brainfs.server.review import routes as review
from brainfs.server.review.desk import Desk
from brainfs.server.review.overlay import Overlay
from brainfs.server.settings import ServerSettings
from brainfs.stores.brain import extensions as ext
from brainfs.stores.errors import BrainMissing, Conflict, Invalid
from brainfs.stores.interface import Catalog, Traits
from brainfs.stores.local import LocalStore

T = TypeVar("T")

_BRAINS = b"/v1/brains"
_BULK_AT_ONCE = 4
# How long a brain is taken to exist without asking the store again.
_CHECK_PERIOD = 1.0


class _NewBrain(msgspec.Struct, rename="camel"):
    """The protocol gives an id. The MCP servers give a name, and perhaps a slug."""

    brain_id: str | None = None
    slug: str | None = None
    name: str = ""


class _Route(NamedTuple):
    handle: Callable[[Call], Awaitable[Response]]
    writes: bool = False
    # The extension without which the route does not exist.
    needs: str = ""
    # Its reply is built in memory at whatever size, and is counted while it is sent.
    is_bulky: bool = False


async def _describe_brain(call: Call) -> Response:
    await call.store.check()
    return json_response({"brainId": call.brain.name})


async def _delete_brain(call: Call) -> Response:
    call.grant.check_path("")
    if not isinstance(call.store, LocalStore):
        raise Refusal(405, "only a brain on the server's disk can be deleted", {"allow": "GET"})
    if call.request.headers.get("x-confirm-delete") != "yes":
        raise Refusal(428, "deleting a brain takes the header X-Confirm-Delete: yes")
    await call.store.retire()
    await call.brain.desk.retire()
    if call.brain.recording:
        await call.brain.recording.retire()
    call.brain.checked_at = -math.inf
    return Response(204)


async def _events(call: Call) -> Response:
    request = call.request
    call.shared.streams.take(1, request.resources)
    wishes = Wishes(
        ext.REPLAY in call.uses,
        request.headers.get("last-event-id", ""),
        ext.HEARTBEAT in call.uses,
        request.headers.get(ext.HEARTBEAT_HEADER) == ext.TIMED,
        ext.ERASURES in call.uses,
    )
    positions = call.brain.positions

    async def run(send: Send) -> None:
        """It ends if the brain goes back, since only the reply to a request can say so."""
        began = positions.run() if positions else 0

        def may_go_on() -> bool:
            return call.is_still_allowed() and not (
                positions and began and positions.run() != began
            )

        await call.brain.hub.stream(wishes, may_go_on, send)

    headers = {
        "content-type": "text/event-stream",
        "cache-control": "no-cache",
        "x-accel-buffering": "no",
    }
    return Response(200, Stream(run, endless=True), headers)


# By what follows `/v1/brains/ID`, and then by method.
_ROUTES: dict[bytes, dict[str, _Route]] = {
    b"": {"GET": _Route(_describe_brain), "DELETE": _Route(_delete_brain, writes=True)},
    b"/events": {"GET": _Route(_events)},
    b"/search": {
        "GET": _Route(search.search_memories, is_bulky=True),
        "POST": _Route(search.search, is_bulky=True),
    },
    b"/recall": {"POST": _Route(search.recall, is_bulky=True)},
    b"/documents": {
        "GET": _Route(listing, is_bulky=True),
        "HEAD": _Route(reads.exists),
        "POST": _Route(memories.remember, writes=True),
        "PUT": _Route(writes.put, writes=True),
        "DELETE": _Route(writes.delete, writes=True),
    },
    b"/documents/ingest/file": {"POST": _Route(memories.ingest_file, writes=True)},
    b"/history": {"GET": _Route(past.versions, needs=ext.HISTORY, is_bulky=True)},
    b"/history/read": {"POST": _Route(past.contents, needs=ext.HISTORY, is_bulky=True)},
    b"/history/forget": {"POST": _Route(past.forget, writes=True, needs=ext.HISTORY)},
    b"/erasures": {
        "GET": _Route(forgetting.listing, needs=ext.ERASURES, is_bulky=True),
        "POST": _Route(forgetting.forget_text, writes=True, needs=ext.ERASURES),
    },
    b"/review": {"GET": _Route(review.listing, needs=ext.REVIEW, is_bulky=True)},
    b"/review/waiting": {"GET": _Route(review.waiting, needs=ext.REVIEW)},
    b"/review/read": {"POST": _Route(review.read, needs=ext.REVIEW, is_bulky=True)},
    b"/review/approve": {"POST": _Route(review.approve, writes=True, needs=ext.REVIEW)},
    b"/review/reject": {"POST": _Route(review.reject, writes=True, needs=ext.REVIEW)},
    b"/documents/read": {"GET": _Route(reads.read)},
    b"/documents/stat": {"GET": _Route(reads.stat)},
    b"/documents/read-many": {"POST": _Route(reads.read_many, needs=ext.READ_MANY, is_bulky=True)},
    b"/documents/append": {"POST": _Route(writes.append, writes=True)},
    b"/documents/rename": {"POST": _Route(writes.rename, writes=True)},
    b"/documents/batch-ops": {"POST": _Route(writes.batch, writes=True)},
    b"/documents/conditional/batch-ops": {
        "POST": _Route(writes.batch, writes=True, needs=ext.VERSIONS)
    },
}


@functools.cache
def _offer(traits: Traits, is_recorded: bool, has_named_tokens: bool) -> tuple[frozenset[str], str]:
    """The extensions that a store with these traits allows, also as a header."""
    depends = {
        ext.VERSIONS: traits.conditional,
        ext.READ_MANY: traits.conditional,
        ext.KEYS: traits.idempotent,
        ext.ATOMIC: traits.atomic_batches,
        # Other writers wait while a whole file is stored, which only a disk does quickly.
        ext.UPLOADS: traits.atomic_batches,
        ext.HEARTBEAT: traits.complete_feed,
        ext.HISTORY: is_recorded,
        ext.REVIEW: has_named_tokens,
    }
    names = frozenset(name for name in ext.ALL if depends.get(name, True))
    return names, ", ".join(sorted(names))


def _by_method(methods: dict[str, T], method: str) -> T:
    if found := methods.get(method) or (methods.get("GET") if method == "HEAD" else None):
        return found
    raise Refusal(405, "the route does not take this method", {"allow": ", ".join(methods)})


def _unquoted(name: bytes) -> str:
    try:
        return unquote_to_bytes(name).decode()
    except UnicodeError:
        raise Invalid("the brain's id is not valid UTF-8") from None


class Service:
    """Answers every request with a response, which for any failure is a problem in JSON."""

    def __init__(
        self,
        catalog: Catalog,
        nursery: trio.Nursery,
        guard: Guard,
        settings: ServerSettings,
    ) -> None:
        limits = settings.limits
        self._catalog = catalog
        self._nursery = nursery
        self._guard = guard
        self._retention = settings.retention if settings.extensions else None
        self._extensions = settings.extensions
        self._has_named_tokens = settings.named_tokens is not None
        self._brains: dict[str, ServedBrain] = {}
        self._shared = Shared(
            limits,
            Allowance(limits.bytes_in_flight, f"{limits.bytes_in_flight} bytes in flight"),
            Allowance(limits.streams, f"{limits.streams} event streams"),
            Allowance(limits.uploads, f"{limits.uploads} uploads of whole files"),
            trio.CapacityLimiter(_BULK_AT_ONCE),
            Indexes(nursery, settings.meaning),
        )

    async def handle(self, request: Request) -> Response:
        try:
            path = request.path
            if path.startswith(_BRAINS + b"/"):
                name, slash, rest = path[len(_BRAINS) + 1 :].partition(b"/")
                return await self._for_brain(request, name, slash + rest)
            if path == b"/healthz":
                self._guard.admit_anybody(request.headers)
                return _by_method({"GET": json_response({"ok": True})}, request.method)
            grant = self._guard.admit(request.headers)
            if path == _BRAINS:
                methods = {"GET": self._list_brains, "POST": self._create_brain}
                return await _by_method(methods, request.method)(request, grant)
            raise Refusal(404, "there is no such route")
        except Exception as error:
            return problem_for(request.method, error)

    async def _for_brain(self, request: Request, quoted: bytes, rest: bytes) -> Response:
        grant = self._guard.admit(request.headers)
        grant.check_brain(name := _unquoted(quoted))
        if not name or rest not in _ROUTES:
            raise memories.refusal_for(rest)
        route = _by_method(_ROUTES[rest], request.method)
        if route.writes:
            grant.check_writes()
        brain = await self._brain(name)
        await brain.erasures.refresh()
        if grant.is_under_review:
            brain = await self._as_seen_by(grant, brain)
        asked = request.headers.get(ext.HEADER) if self._extensions else None
        offered, announcement = _offer(
            brain.store.traits, brain.recording is not None, self._has_named_tokens
        )
        uses = offered & ext.parse_names(asked or "")
        if route.needs and route.needs not in uses:
            raise Refusal(404, "there is no such route")

        def allowed() -> bool:
            return self._guard.grant_of(request.headers) == grant

        try:
            response = await route.handle(Call(request, brain, uses, self._shared, grant, allowed))
            if route.is_bulky and isinstance(response.body, bytes) and len(response.body) > SMALL:
                self._shared.memory.take(len(response.body), request.resources)
            if ext.GZIP in uses:
                await compress(request, response)
        except Exception as error:
            response = problem_for(request.method, error)
        if brain.positions:
            known = None if asked is None else request.headers.get(ext.POSITION_HEADER)
            response.headers.update(brain.positions.headers(known, has_written=route.writes))
        if asked is not None:
            response.headers[ext.HEADER] = announcement
            response.headers[ext.ERASURES_HEADER] = str(len(brain.erasures.done))
            if grant.writable is not None:
                response.headers[ext.WRITABLE_HEADER] = ext.list_of_paths(grant.writable)
        return response

    async def _brain(self, name: str) -> ServedBrain:
        brain, now = self._brains.get(name), trio.current_time()
        if brain is None:
            await (store := self._catalog.open(name)).check()
            kept, hub = self._retention, Hub(store, self._nursery)
            recording = Recording(store, name, kept, self._nursery) if kept else None
            positions = None
            if self._extensions and isinstance(store, LocalStore):
                positions = Positions(Path(store.location))
                positions.headers(None, has_written=False)  # The run begins before its first write.
            desk = Desk(store, self._catalog.annex(name))
            parts = recording, positions, recording or store, desk, ErasureLog(desk.annex)
            fresh = ServedBrain(name, store, hub, trio.Lock(), now, *parts, index_name=name)
            if (brain := self._brains.setdefault(name, fresh)) is fresh:
                self._nursery.start_soon(forgetting.resume, brain, self._shared)
            return brain
        if now - brain.checked_at > _CHECK_PERIOD:
            await brain.store.check()
            brain.checked_at = now
        return brain

    async def _as_seen_by(self, grant: Grant, brain: ServedBrain) -> ServedBrain:
        desk, author = brain.desk, grant.author or ""
        await desk.refresh()
        if (seen := desk.viewers.get(author)) is None:
            store = Overlay(brain.store, brain.committer, desk, grant)
            hub, index_name = Hub(store, self._nursery), f"{brain.name}/{author}"
            seen = desk.viewers[author] = dataclasses.replace(
                brain, store=store, committer=store, hub=hub, index_name=index_name
            )
        assert isinstance(seen.store, Overlay)
        seen.store.grant = grant
        return seen

    async def _list_brains(self, request: Request, grant: Grant) -> Response:
        names = filter(grant.has_brain, await self._catalog.brains())
        return json_response({"items": [memories.brain_record(name) for name in names]})

    async def _create_brain(self, request: Request, grant: Grant) -> Response:
        grant.check_writes()
        asked = await read_json(request, self._shared.memory, _NewBrain)
        name = asked.brain_id or asked.slug or memories.slug(asked.name)
        grant.check_brain(name)
        store = self._catalog.open(name)
        try:
            await store.check()
        except BrainMissing:
            grant.check_path("")
            await store.create()
            return json_response(memories.brain_record(name, asked.name), 201)
        raise Conflict(f"the brain {name!r} already exists")

    async def aclose(self) -> None:
        for brain in self._brains.values():
            await brain.store.aclose()
            await brain.desk.annex.aclose()
