"""Many small requests, sent at once on one connection.

httpx spends more CPU on a request than a server does, and waits for each reply before it sends the
next. This only gathers the replies that arrive whole. It never reports a fault: the caller repeats
a missing read as an ordinary request, which does, and takes a missing write for one in doubt.
"""

import contextlib
import math
import ssl
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import httptools
import httpx
import trio

_LONGEST_HEAD = 64 * 1024
_PIECE = 256 * 1024


class Question(NamedTuple):
    """A GET, or with a body a POST."""

    target: str
    body: bytes = b""


class Answer(NamedTuple):
    status: int
    # Names are in lower case.
    headers: dict[bytes, bytes]
    body: bytes


class _Collector:
    """The parser's callbacks."""

    def __init__(self) -> None:
        self.answers: list[Answer] = []
        self.keeps_alive = True
        self.parser = httptools.HttpResponseParser(self)
        self.is_between = True
        self._headers: dict[bytes, bytes] = {}
        self._pieces: list[bytes] = []

    def on_message_begin(self) -> None:
        self.is_between, self._headers, self._pieces = False, {}, []

    def on_header(self, name: bytes, value: bytes) -> None:
        self._headers[name.lower()] = value

    def on_body(self, piece: bytes) -> None:
        self._pieces.append(piece)

    def on_message_complete(self) -> None:
        self.is_between = True
        self.keeps_alive = self.parser.should_keep_alive()
        if (status := self.parser.get_status_code()) >= 200:
            self.answers.append(Answer(status, self._headers, b"".join(self._pieces)))


def _is_open(stream: trio.abc.Stream) -> bool:
    """An idle connection has nothing to read, unless the server has closed it."""
    plain = stream.transport_stream if isinstance(stream, trio.SSLStream) else stream
    return isinstance(plain, trio.SocketStream) and not plain.socket.is_readable()


class Pipeline:
    def __init__(
        self, url: httpx.URL, tls: ssl.SSLContext, timeout: float, keep_alive: float
    ) -> None:
        # False once the server has shown that it takes one request at a time.
        self.is_usable = True
        # True once it has answered several in a row.
        self.is_proven = False
        self._url = url
        self._tls = tls
        self._timeout = timeout
        self._keep_alive = keep_alive
        self._idle: list[tuple[trio.abc.Stream, float]] = []

    async def ask(
        self, questions: Sequence[Question], headers: Mapping[str, str], limit: int
    ) -> list[Answer]:
        """The replies to the first so many questions, whose bodies take `limit` bytes at most."""
        targets = [question.target for question in questions]
        root = self._url.raw_path.decode().rstrip("/")
        fields = {"host": self._url.netloc.decode(), **headers}
        if not all(text.isascii() and text.isprintable() for text in (*targets, *fields.values())):
            return []
        rest = " HTTP/1.1\r\n" + "".join(f"{name}: {value}\r\n" for name, value in fields.items())
        requests = b"".join(
            f"POST {root}{target}{rest}content-length: {len(body)}\r\n\r\n".encode() + body
            if body
            else f"GET {root}{target}{rest}\r\n".encode()
            for target, body in questions
        )
        collector, stream = _Collector(), None
        limit += _LONGEST_HEAD * len(targets)
        try:
            with trio.move_on_after(self._timeout) as scope:
                stream = await self._connection()
                await stream.send_all(requests)
                while len(collector.answers) < len(targets) and collector.keeps_alive:
                    piece, before = await stream.receive_some(_PIECE), len(collector.answers)
                    if not piece or (limit := limit - len(piece)) < 0:
                        break
                    collector.parser.feed_data(piece)
                    if len(collector.answers) > before:
                        scope.deadline = trio.current_time() + self._timeout
            is_done = len(collector.answers) == len(targets)
            if len(collector.answers) == 1 and not is_done and collector.is_between:
                self.is_usable = collector.keeps_alive and not scope.cancelled_caught
            if len(collector.answers) > len(targets):  # Which reply is whose cannot be told.
                self.is_usable = False
                return []
            self.is_proven = is_done and (self.is_proven or len(targets) > 1)
            if stream and is_done and collector.keeps_alive and collector.is_between:
                self._idle.append((stream, trio.current_time() + self._keep_alive))
                stream = None
        except (
            OSError,
            trio.BrokenResourceError,
            httptools.HttpParserError,
            httptools.HttpParserUpgrade,
        ):
            del collector.answers[len(targets) :]
        finally:
            if stream:
                await trio.aclose_forcefully(stream)
        return collector.answers

    async def _connection(self) -> trio.abc.Stream:
        await self._close_idle(trio.current_time())
        while self._idle:
            if _is_open(idle := self._idle.pop()[0]):
                return idle
            await trio.aclose_forcefully(idle)
        host, is_secure = self._url.raw_host.decode(), self._url.scheme == "https"
        stream = await trio.open_tcp_stream(host, self._url.port or (443 if is_secure else 80))
        if is_secure:
            return trio.SSLStream(stream, self._tls, server_hostname=host, https_compatible=True)
        return stream

    async def _close_idle(self, until: float) -> None:
        while self._idle and self._idle[0][1] <= until:
            with contextlib.suppress(OSError):
                await trio.aclose_forcefully(self._idle.pop(0)[0])

    async def aclose(self) -> None:
        await self._close_idle(math.inf)
