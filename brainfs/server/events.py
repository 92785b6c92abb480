"""The event stream. A subscriber gets every change in order, or is disconnected."""

import itertools
import logging
import time
from collections import deque

import msgspec
import trio
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from brainfs.server.wire import timestamp
from brainfs.stores.base import Event, Store
from brainfs.stores.errors import StoreError

log = logging.getLogger(__name__)

PING_PERIOD = 25.0
MOST_QUEUED = 8192
_HEADERS = [
    (b"content-type", b"text/event-stream"),
    (b"cache-control", b"no-cache"),
    (b"x-accel-buffering", b"no"),
]


class _Subscriber:
    def __init__(self) -> None:
        self.frames: deque[tuple[bytes, bytes]] = deque()
        self.waiting = trio.Event()
        self.connection = trio.CancelScope()

    def push(self, name: bytes, data: bytes) -> None:
        if len(self.frames) >= MOST_QUEUED:
            self.connection.cancel()
        elif not self.connection.cancel_called:
            self.frames.append((name, data))
            self.waiting.set()


class Hub:
    """Shares one watch on a store among its subscribers, for as long as it has any."""

    def __init__(self, store: Store, nursery: trio.Nursery) -> None:
        self._store = store
        self._nursery = nursery
        self._subscribers: set[_Subscriber] = set()
        self._watch: trio.CancelScope | None = None
        self._ready = False

    def join(self) -> _Subscriber:
        subscriber = _Subscriber()
        self._subscribers.add(subscriber)
        if self._watch is None:
            self._watch, self._ready = trio.CancelScope(), False
            self._nursery.start_soon(self._follow, self._watch)
        elif self._ready:
            subscriber.push(b"ready", b"ok")
        return subscriber

    def leave(self, subscriber: _Subscriber) -> None:
        self._subscribers.discard(subscriber)
        if not self._subscribers:
            self.disconnect_all()

    def disconnect_all(self) -> None:
        for subscriber in self._subscribers:
            subscriber.connection.cancel()
        if self._watch:
            self._watch.cancel()
            self._watch = None

    async def _follow(self, scope: trio.CancelScope) -> None:
        def emit(event: Event) -> None:
            if self._watch is scope:
                self._publish(event)

        with scope:
            try:
                await self._store.watch(emit)
            except StoreError as error:
                log.info("the store's change feed broke: %s", error)
            except Exception:
                log.exception("the store's change feed failed")
        if self._watch is scope:
            self.disconnect_all()

    def _publish(self, event: Event) -> None:
        self._ready = True
        frame = b"ready", b"ok"
        if event.kind != "ready":
            change = {"kind": event.kind, "path": event.path, "when": timestamp(time.time_ns())}
            optional = {"old_path": event.old_path, "reason": event.reason}
            change |= {key: value for key, value in optional.items() if value}
            frame = b"change", msgspec.json.encode(change)
        for subscriber in self._subscribers:
            subscriber.push(*frame)


class EventStream(Response):
    def __init__(self, hub: Hub) -> None:
        super().__init__()
        self._hub = hub

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        subscriber = self._hub.join()

        async def notice_hang_up() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass
            subscriber.connection.cancel()

        try:
            with subscriber.connection:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(notice_hang_up)
                    await send({"type": "http.response.start", "status": 200, "headers": _HEADERS})
                    await _pump(subscriber, send)
        finally:
            self._hub.leave(subscriber)


async def _pump(subscriber: _Subscriber, send: Send) -> None:
    ids = itertools.count(1)
    next_ping = trio.current_time() + PING_PERIOD
    while True:
        with trio.move_on_at(next_ping):
            await subscriber.waiting.wait()
        if trio.current_time() >= next_ping:
            next_ping = trio.current_time() + PING_PERIOD
            subscriber.push(b"ping", b"keepalive")
        subscriber.waiting = trio.Event()
        frames, subscriber.frames = subscriber.frames, deque()
        body = b"".join(b"id: %d\nevent: %b\ndata: %b\n\n" % (next(ids), *f) for f in frames)
        await send({"type": "http.response.body", "body": body, "more_body": True})
