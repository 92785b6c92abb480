"""One client's HTTP/1.1 connection. Every wait on it has a deadline."""

import contextlib
import email.utils
import functools
import logging
import math
import time
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from typing import TypeAlias

import trio

from brainfs.server.access import AccessLog
from brainfs.server.limits import Limits
from brainfs.server.messages import Request, Response, Stream
from brainfs.server.parser import Incoming, Parser
from brainfs.server.problems import Refusal
from brainfs.stores.base import MIB

log = logging.getLogger(__name__)

Handler: TypeAlias = Callable[[Request], Awaitable[Response]]

_RECEIVE, _MOST_RECEIVED = 32 * 1024, 512 * 1024
_PIECE = 128 * 1024
# Many clients read no reply until they have sent everything, so a refused body is read for a while.
_DRAIN_SECONDS = 5.0
_DRAIN_BYTES = 32 * MIB
_GONE = (trio.BrokenResourceError, trio.ClosedResourceError, trio.TooSlowError)
_STATUS_LINES = {status.value: f"HTTP/1.1 {status.value} {status.phrase}" for status in HTTPStatus}


@functools.lru_cache(1)
def _date(second: int) -> str:
    return "date: " + email.utils.formatdate(second, usegmt=True)


class HttpConnection:
    """Answers the requests of one client, one at a time and in their order."""

    def __init__(
        self,
        stream: trio.abc.Stream,
        peer: str,
        handler: Handler,
        limits: Limits,
        access: AccessLog,
    ) -> None:
        self._stream = stream
        self._peer = peer
        self._handler = handler
        self._limits = limits
        self._access = access
        self._parser = Parser(limits.head_bytes)
        self._scope = trio.CancelScope()
        self._is_last = False
        # Whether ending the connection now would cut no request short.
        self._is_expendable = True
        # Since when it has waited for a request. Infinite while it has one.
        self.idle_since = math.inf
        self._sent = self._received = 0
        self._body_time: float | None = None

    def finish(self) -> None:
        """Close it after the request in hand, if there is one."""
        self._is_last = True
        if self._is_expendable:
            self.abort()

    def abort(self) -> None:
        self._scope.cancel()

    async def serve(self, *, once: bool = False) -> None:
        self._is_last |= once
        try:
            with self._scope, contextlib.suppress(*_GONE):
                wait = self._limits.head_seconds
                while await self._exchange(wait) and not self._is_last:
                    wait = self._limits.idle_seconds
                with trio.move_on_after(1):
                    await self._stream.aclose()
        except Exception:
            log.exception("a connection failed")
        finally:
            await trio.aclose_forcefully(self._stream)

    async def _fill(self, most: int = _RECEIVE) -> bool:
        data = await self._stream.receive_some(most)
        self._parser.feed(bytes(data))
        return bool(data)

    async def _await_head(self, wait: float) -> Incoming | None:
        parser, requests = self._parser, self._parser.requests
        self._is_expendable, self.idle_since = True, trio.current_time()
        with trio.move_on_after(wait) as scope:
            while not (requests and requests[0].has_head):
                if parser.failure:
                    raise parser.failure
                if requests:
                    limit = trio.current_time() + self._limits.head_seconds
                    scope.deadline = min(scope.deadline, limit)
                if not await self._fill():
                    return None
            self._is_expendable, self.idle_since = False, math.inf
            return requests[0]
        if requests:
            raise Refusal(408, "the request's headers did not arrive in time")
        return None

    async def _exchange(self, wait: float) -> bool:
        """Answer one request. False if the connection cannot take another."""
        try:
            incoming = await self._await_head(wait)
        except Refusal as refusal:
            await self._reply(Incoming(), refusal.response(), keep=False)
            await self._drain(Incoming())
            return False
        if incoming is None:
            return False
        began, self._sent, self._received, self._body_time = time.monotonic(), 0, 0, None
        with contextlib.ExitStack() as resources:
            receive = functools.partial(self._receive, incoming)
            request = Request(
                incoming.method, incoming.target, incoming.headers, receive, resources
            )
            response = await self._handler(request)
            keep = incoming.keep_alive and incoming.is_complete and not self._is_last
            keep &= response.status != 429  # A client that is turned away gives up its place.
            try:
                keep = await self._reply(incoming, response, keep=keep)
            finally:
                self._access.record(self._peer, request, response.status, self._sent, began)
        if not incoming.is_complete and response.status != 408:
            await self._drain(incoming)
        self._parser.requests.popleft()
        return keep

    async def _receive(self, incoming: Incoming) -> bytes:
        limits = self._limits
        if self._body_time is None:
            self._body_time = limits.body_seconds
            expects = incoming.headers.get("expect", "").lower() == "100-continue"
            if expects and not incoming.is_complete:
                await self._send(b"HTTP/1.1 100 Continue\r\n\r\n")
        while not incoming.pieces and not incoming.is_complete:
            if self._parser.failure:
                raise self._parser.failure
            began = trio.current_time()
            try:
                with trio.fail_after(max(self._body_time, 0)):
                    # The route has made room for what has come, so a share of that is safe too.
                    more = await self._fill(min(max(self._received // 8, _RECEIVE), _MOST_RECEIVED))
            except trio.TooSlowError:
                raise Refusal(408, "the body did not arrive in time") from None
            except _GONE:
                more = False
            if not more:
                raise Refusal(400, "the body is cut short")
            earned = sum(map(len, incoming.pieces)) / limits.slowest_body
            left = self._body_time - (trio.current_time() - began)
            self._body_time = min(left + earned, limits.body_seconds)
        data = b"".join(incoming.pieces)
        incoming.pieces.clear()
        self._received += len(data)
        return data

    async def _drain(self, incoming: Incoming) -> None:
        self._is_expendable, left = True, _DRAIN_BYTES
        with trio.move_on_after(_DRAIN_SECONDS):
            while left > 0 and not incoming.is_complete and await self._fill():
                left -= sum(map(len, incoming.pieces)) or _RECEIVE
                incoming.pieces.clear()

    async def _send(self, data: bytes) -> None:
        for offset in range(0, len(data), _PIECE):
            with trio.fail_after(self._limits.send_seconds):
                await self._stream.send_all(data[offset : offset + _PIECE])

    async def _reply(self, incoming: Incoming, response: Response, *, keep: bool) -> bool:
        body = response.body
        length = len(body) if isinstance(body, bytes) else body.length
        chunked = length is None and incoming.version == "1.1"
        keep = keep and not (isinstance(body, Stream) and body.endless)
        lines = [_STATUS_LINES[response.status], _date(int(time.time()))]
        lines += [f"{name}: {value}" for name, value in response.headers.items()]
        if chunked:
            lines.append("transfer-encoding: chunked")
        elif length is not None and response.status not in (204, 304):
            lines.append(f"content-length: {length}")
        if not keep:
            lines.append("connection: close")
        if not "".join(lines).isprintable():
            raise ValueError("a header of the reply holds a control character")
        head = "\r\n".join([*lines, "", ""]).encode()
        if incoming.method == "HEAD":
            await self._send(head)
        elif isinstance(body, Stream):
            await self._send(head)
            await self._pour(body, chunked=chunked)
        elif len(body) < _PIECE:
            self._sent = len(body)
            await self._send(head + body)
        else:
            self._sent = len(body)
            await self._send(head)
            await self._send(body)
        return keep

    async def _pour(self, body: Stream, *, chunked: bool) -> None:
        async def send(piece: bytes) -> None:
            if piece:
                self._sent += len(piece)
                await self._send(b"%x\r\n%b\r\n" % (len(piece), piece) if chunked else piece)

        async def notice_hang_up() -> None:
            with contextlib.suppress(*_GONE):
                await self._stream.receive_some(1)
            self.abort()

        if body.endless:
            self._is_expendable = True
            if self._is_last:
                self.abort()
            async with trio.open_nursery() as nursery:
                nursery.start_soon(notice_hang_up)
                try:
                    await body.run(send)
                except _GONE:
                    self.abort()
                nursery.cancel_scope.cancel()
        else:
            await body.run(send)
        if chunked:
            await self._send(b"0\r\n\r\n")
