"""A brain server without extensions, and a link to it that fails, on trio's virtual clock.

It stands in for `Http`, so all of `stores/brain/` runs above it. The server's `guard` picks the
behaviour of its batches: "routes" is the Go server's, and any other the TypeScript server's.
"""

import base64
import contextlib
import json
import math
from datetime import UTC, datetime
from fnmatch import fnmatchcase

import httpx
import trio

from brainfs.stores.brain import BrainStore
from brainfs.stores.brain.session import HttpSession
from brainfs.stores.errors import NotFound, Unavailable
from brainfs.stores.http import Http
from brainfs.stores.paths import is_below, is_reserved, join
from brainfs.stores.pipeline import Answer, PipelineResult
from tests.support.web import Request

LATENCY = 0.02
FAULTS = ["reply lost", "request lost", "half", "half, reply lost", "late"]
_FAILED = Answer(500, {}, b"")
_DONE = Answer(204, {}, b"")


class Weather:
    """What goes wrong between one client and the server."""

    def __init__(self, server, nursery, latency=lambda: LATENCY / 2):
        self.server = server
        # One is taken for each request that changes a document.
        self.faults = []
        # The same for requests that change only scratch files.
        self.scratch_faults = []
        # Each is called as a commit arrives, after its check.
        self.races = []
        # The same, for the instant between two requests that were sent at once.
        self.gaps = []
        self.away = False
        self.deaf = False
        # Its process has been killed, so it sends nothing more.
        self.is_dead = False
        self.late_by = 0.5
        self.nursery = nursery
        self.latency = latency

    def now_ns(self):
        return self.server.now_ns()


class SimulatedStore(Weather, BrainStore):
    """The real store of a server, on the simulated link."""

    def __init__(self, server, nursery, latency=lambda: LATENCY / 2, client="client"):
        Weather.__init__(self, server, nursery, latency)
        BrainStore.__init__(self, HttpSession(Link(self), None), "b", client)


def _json(value):
    return Answer(200, {b"content-type": b"application/json"}, json.dumps(value).encode())


def _item(entry):
    second, nanoseconds = divmod(entry.mtime_ns, 10**9)
    mtime = datetime.fromtimestamp(second, UTC).replace(microsecond=nanoseconds // 1000)
    return {"path": entry.path, "size": entry.size, "mtime": mtime.isoformat()}


def _listing(server, query):
    folder, found = query["dir"], {}
    for path in server.paths():
        if is_below(path, folder):
            name, deeper, _ = path[len(join(folder, "")) :].partition("/")
            if query["recursive"] == "true" or not deeper:
                found[path] = _item(server.entry(path))
            else:
                found[join(folder, name)] = {"path": join(folder, name), "is_dir": True}
    glob = query.get("glob", "*")
    return [found[path] for path in sorted(found) if fnmatchcase(path.rpartition("/")[2], glob)]


def _net_effects(server, ops):
    """Both servers work a batch out first, and then write each path once."""
    effects, dead = {}, set()

    def content(path, must_exist):
        data = effects.get(path, server.get(path))
        if data is None and must_exist:
            raise NotFound(path)
        return data or b""

    for op in ops:
        path, data = op["path"], base64.b64decode(op.get("content_base64", ""))
        if op["type"] in ("write", "append"):
            effects[path] = (content(path, False) if op["type"] == "append" else b"") + data
        else:
            data = content(path, True)
            effects |= {op["to"]: data, path: None} if "to" in op else {path: None}
            dead |= {path} if server.guard == "routes" else set()
        effects |= dict.fromkeys(dead)
    return list(effects.items())


def answer(server, request, *, stops_half_way=False):
    kind, query = request.kind, request.query
    path = query.get("path", "")
    if kind == "batch-ops":
        effects = _net_effects(server, request.ops)
        for path, data in effects[: len(effects) // 2 if stops_half_way else None]:
            if data is not None or server.entry(path):
                server.set(path, data)
        return _json({"committed": len(request.ops)})
    if kind == "list":
        return _json({"items": _listing(server, query)})
    if kind == "other":
        return _json({})
    if kind in ("put", "append"):
        server.set(path, ((kind == "append" and server.get(path)) or b"") + request.body)
        return _DONE
    if kind == "rename":
        source, target = json.loads(request.body).values()
        if server.guard == "routes" and not server.entry(source) and len(target) % 2:
            return _FAILED if is_reserved(source) else Answer(404, {}, b"")  # It lost a race.
        server.move(source, target)
        return _DONE
    if not server.entry(path):
        raise NotFound(path)
    if kind == "delete":
        server.set(path, None)
        return _DONE
    return _json(_item(server.entry(path))) if kind == "stat" else Answer(200, {}, server.get(path))


class _Events(httpx.AsyncByteStream):
    def __init__(self, weather):
        self._weather = weather

    async def __aiter__(self):
        weather, (sender, receiver) = self._weather, trio.open_memory_channel(math.inf)

        def hear(kind, path, old_path):
            frame = json.dumps({"kind": kind, "path": path, "old_path": old_path})
            if not weather.deaf:
                sender.send_nowait((trio.current_time() + weather.latency(), frame))

        weather.server.streams.append(hear)
        try:
            yield b"event: ready\n\n"
            async for arrival, frame in receiver:
                await trio.sleep_until(arrival)
                yield f"event: change\ndata: {frame}\n\n".encode()
        finally:
            weather.server.streams.remove(hear)


class Link(Http):
    """Carries requests to the server. One that has been sent arrives even if its sender dies."""

    answers_many = True

    def __init__(self, weather):
        self.url, self.base, self.route = httpx.URL("http://localhost"), "memory", "memory"
        self.proxy, self.timeout, self._weather = None, math.inf, weather

    def distrust_many(self):
        pass

    async def aclose(self):
        pass

    @contextlib.asynccontextmanager
    async def request(self, method, target, *, headers=None, body=None, timeout=None):
        request = Request(method, target, {}, body or b"")
        answers, sent, _ = await self._exchange([request])
        if not answers:
            raise Unavailable("the link failed", sent=sent)
        if request.kind != "events":
            yield self.as_reply(answers[0])
            return
        reply = self.as_reply(Answer(200, {b"content-type": b"text/event-stream"}, b""))
        async with contextlib.aclosing(aiter(_Events(self._weather))) as frames:

            async def pour(sink, limit):
                async for frame in frames:
                    sink(frame)

            reply.pour = pour
            yield reply

    async def ask_many(self, questions, headers, limit):
        return await self._exchange(
            [Request("GET" if q.body is None else "POST", q.target, {}, q.body) for q in questions]
        )

    async def _exchange(self, requests):
        weather, done, waiting = self._weather, trio.Event(), [True]
        result = PipelineResult([])

        async def travel():
            nonlocal result
            await trio.sleep(weather.latency())
            if not weather.away:
                result = PipelineResult(await self._arrive(requests, waiting), True)
                await trio.sleep(weather.latency())
            done.set()

        await trio.lowlevel.checkpoint()
        if weather.is_dead:
            return result
        weather.nursery.start_soon(travel)
        try:
            await done.wait()
        finally:
            waiting.clear()
        return result

    async def _arrive(self, requests, waiting):
        weather, fault = self._weather, ""
        if any(request.changed for request in requests):
            fault = weather.faults.pop() if weather.faults else ""
            if weather.races:
                weather.races.pop()()
        elif requests[0].method != "GET" and weather.scratch_faults:
            fault = weather.scratch_faults.pop()
        if fault == "late":
            weather.nursery.start_soon(self._apply_late, requests)
        if fault in ("late", "request lost"):
            return []
        if not fault.startswith("half"):
            answers = await self._apply(requests, waiting)
        elif requests[0].kind == "batch-ops":
            with contextlib.suppress(NotFound):
                answer(weather.server, requests[0], stops_half_way=True)
            answers = []
        else:
            answers = await self._apply(requests[: len(requests) // 2], waiting)
        answers += [_FAILED] * (len(requests) - len(answers)) if fault == "half" else []
        return [] if fault.endswith("reply lost") else answers

    async def _apply_late(self, requests):
        await trio.sleep(self._weather.late_by)
        await self._apply(requests, [True])

    async def _apply(self, requests, waiting):
        """Others can write between two requests. The rest is dropped if their sender has gone."""
        weather, answers = self._weather, []
        for request in requests:
            if answers and request.method == "POST":
                if weather.gaps:
                    weather.gaps.pop()()
                await trio.sleep(weather.latency() / 20)
                if not waiting:
                    break
            try:
                answers.append(
                    _DONE if request.kind == "events" else answer(weather.server, request)
                )
            except NotFound:
                answers.append(Answer(404, {}, b""))
        return answers
