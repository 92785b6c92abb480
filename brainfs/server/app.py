"""The routes."""

import re
import tempfile
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from urllib.parse import parse_qsl

import msgspec
import trio
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route

from brainfs.server.batch import WireOp, net_effects
from brainfs.server.bodies import Drain, read_body, read_json
from brainfs.server.events import EventStream, Hub
from brainfs.server.guard import Guard
from brainfs.server.problems import on_error
from brainfs.server.wire import describe
from brainfs.stores.base import MIB, Catalog, Store
from brainfs.stores.brain.api import BATCH_BYTES, BATCH_OPS, BODY_LIMIT, LISTING_CAP
from brainfs.stores.brain.session import BINARY, JSON
from brainfs.stores.errors import BrainMissing, Conflict, Invalid, StoreError, TooLarge
from brainfs.stores.paths import check_path, is_below, split
from brainfs.stores.token import Token

_NO_STORE = {"cache-control": "no-store"}
# Base64, plus two long paths for each operation.
_BATCH_BODY_LIMIT = BATCH_BYTES * 4 // 3 + 7 * MIB
_LONGEST_GLOB = 2048


class _NewBrain(msgspec.Struct, rename="camel"):
    brain_id: str


class _Rename(msgspec.Struct):
    source: str = msgspec.field(name="from")
    to: str = ""


class _Batch(msgspec.Struct):
    ops: list[WireOp]
    reason: str | None = None
    author: str | None = None


@dataclass
class _Brain:
    store: Store
    hub: Hub
    writing: trio.Lock = field(default_factory=trio.Lock)

    async def apply(self, ops: Sequence[WireOp], reason: str = "", author: str = "") -> None:
        async with self.writing:
            effects = await net_effects(self.store, ops)
            await self.store.commit(effects, reason=reason, author=author)

    async def rename(self, source: str, target: str) -> None:
        """The protocol promises no folder rename, but the other servers have one."""
        ops = [WireOp("rename", source, to=target)]
        if (await self.store.stat(source)).is_dir and source != target:
            check_path(target)
            if is_below(target, source) or await self.store.walk(target):
                raise Conflict(f"{target!r} is a folder with files, or is inside {source!r}")
            files = (entry.path for entry in await self.store.walk(source))
            ops = [WireOp("rename", path, to=target + path[len(source) :]) for path in files]
        elif source == target:
            ops = []
        await self.apply(ops)


def _json(body: object, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(msgspec.json.encode(body), status, headers, JSON)


def _query(request: Request) -> dict[str, str]:
    """Starlette would replace bytes that are not UTF-8, and so name another file."""
    try:
        return dict(parse_qsl(request.scope["query_string"].decode(), errors="strict"))
    except UnicodeError:
        raise Invalid("the query is not valid UTF-8") from None


def _path(request: Request) -> str:
    return _query(request).get("path", "")


class Service:
    def __init__(self, catalog: Catalog, nursery: trio.Nursery) -> None:
        self._catalog = catalog
        self._nursery = nursery
        self._brains: dict[str, _Brain] = {}

    def app(self, token: Token | None) -> Starlette:
        documents = "/v1/brains/{brain}/documents"
        app = Starlette(
            routes=[
                Route("/healthz", self._health),
                Route("/v1/brains", self._list_brains),
                Route("/v1/brains", self._create_brain, methods=["POST"]),
                Route("/v1/brains/{brain}", self._get_brain),
                Route("/v1/brains/{brain}/events", self._events),
                Route(documents, self._exists, methods=["HEAD"]),
                Route(documents, self._list),
                Route(documents, self._put, methods=["PUT"]),
                Route(documents, self._delete, methods=["DELETE"]),
                Route(documents + "/read", self._read),
                Route(documents + "/stat", self._stat),
                Route(documents + "/append", self._append, methods=["POST"]),
                Route(documents + "/rename", self._rename, methods=["POST"]),
                Route(documents + "/batch-ops", self._batch, methods=["POST"]),
            ],
            middleware=[Middleware(Drain), Middleware(Guard, token)],
            exception_handlers=dict.fromkeys((HTTPException, StoreError, Exception), on_error),
        )
        app.router.redirect_slashes = False
        return app

    def end_streams(self) -> None:
        for brain in self._brains.values():
            brain.hub.disconnect_all()

    async def _brain(self, request: Request) -> _Brain:
        name = request.path_params["brain"]
        store = self._brains[name].store if name in self._brains else self._catalog.open(name)
        await store.check()
        return self._brains.setdefault(name, _Brain(store, Hub(store, self._nursery)))

    async def _health(self, request: Request) -> Response:
        return _json({"ok": True})

    async def _list_brains(self, request: Request) -> Response:
        return _json({"items": [{"brainId": name} for name in await self._catalog.brains()]})

    async def _get_brain(self, request: Request) -> Response:
        await self._brain(request)
        return _json({"brainId": request.path_params["brain"]})

    async def _create_brain(self, request: Request) -> Response:
        name = (await read_json(request, _NewBrain)).brain_id
        store = self._catalog.open(name)
        try:
            await store.check()
        except BrainMissing:
            await store.create()
            return _json({"brainId": name}, 201)
        raise Conflict(f"the brain {name!r} already exists")

    async def _events(self, request: Request) -> Response:
        return EventStream((await self._brain(request)).hub)

    async def _exists(self, request: Request) -> Response:
        await (await self._brain(request)).store.stat(_path(request))
        return Response(headers=_NO_STORE)

    async def _stat(self, request: Request) -> Response:
        entry = await (await self._brain(request)).store.stat(_path(request))
        return _json(describe(entry), headers=_NO_STORE)

    async def _list(self, request: Request) -> Response:
        store, query = (await self._brain(request)).store, _query(request)
        folder, glob = query.get("dir", ""), query.get("glob", "*")
        if len(glob) > _LONGEST_GLOB:
            raise Invalid("the glob is too long")
        if query.get("recursive") in ("true", "1"):
            entries = await store.walk(folder)
        else:
            entries = await store.children(folder, re.split(r"[*?[]", glob)[0])
        glob = re.sub(r"\[(\^?)([^]]*])", lambda m: "[" + "!" * len(m[1]) + m[2], glob)
        generated = query.get("include_generated") in ("true", "1")
        shown = [
            entry
            for entry in sorted(entries, key=lambda entry: entry.path)
            if fnmatchcase(name := split(entry.path)[1], glob)
            and (generated or entry.is_dir or not name.startswith("_"))
        ]
        return _json({"items": [describe(entry) for entry in shown[:LISTING_CAP]]}, 200, _NO_STORE)

    async def _read(self, request: Request) -> Response:
        store = (await self._brain(request)).store
        # Spooled, so that a failing store gives an error and not half of a file.
        spool = tempfile.SpooledTemporaryFile(MIB)  # noqa: SIM115
        try:
            await store.read(_path(request), spool.write)
        except BaseException:
            spool.close()
            raise
        headers = {**_NO_STORE, "content-length": str(spool.tell())}
        headers["x-content-type-options"] = "nosniff"
        size = spool.tell()
        spool.seek(0)

        async def pieces() -> AsyncIterator[bytes]:
            with spool:
                while piece := spool.read(MIB):
                    yield piece

        if size > MIB:
            return StreamingResponse(pieces(), 200, headers, BINARY)
        with spool:
            return Response(spool.read(), 200, headers, BINARY)

    async def _put(self, request: Request) -> Response:
        brain, data = await self._brain(request), await read_body(request, BINARY, BODY_LIMIT)
        await brain.apply([WireOp("write", _path(request), data)])
        return Response(status_code=204)

    async def _append(self, request: Request) -> Response:
        brain, data = await self._brain(request), await read_body(request, BINARY, BODY_LIMIT)
        await brain.apply([WireOp("append", _path(request), data)])
        return Response(status_code=204)

    async def _delete(self, request: Request) -> Response:
        await (await self._brain(request)).apply([WireOp("delete", _path(request))])
        return Response(status_code=204)

    async def _rename(self, request: Request) -> Response:
        brain, rename = await self._brain(request), await read_json(request, _Rename)
        await brain.rename(rename.source, rename.to)
        return Response(status_code=204)

    async def _batch(self, request: Request) -> Response:
        brain = await self._brain(request)
        batch = await read_json(request, _Batch, _BATCH_BODY_LIMIT)
        if len(batch.ops) > BATCH_OPS:
            raise TooLarge(f"a batch holds at most {BATCH_OPS} operations")
        if sum(len(op.content_base64 or b"") for op in batch.ops) > BATCH_BYTES:
            raise TooLarge(f"a batch holds at most {BATCH_BYTES} bytes after decoding")
        # Every event repeats the reason.
        await brain.apply(batch.ops, (batch.reason or "")[:1000], batch.author or "")
        return _json({"committed": len(batch.ops)})
