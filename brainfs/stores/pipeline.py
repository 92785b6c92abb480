"""Many small requests, sent at once on one connection.

httpx spends more CPU on a request than a server does, and waits for each reply before it sends the
next. This only gathers the replies that arrive whole. It never raises a fault: the caller repeats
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
_FIRST_REST = 1.0
_LONGEST_REST = 3600.0


class Question(NamedTuple):
    """A GET, or with a body a POST."""

    target: str
    body: bytes | None = None
    content_type: str = ""


class Answer(NamedTuple):
    """One reply, whole."""

    status: int
    # Names are in lower case.
    headers: dict[bytes, bytes]
    body: bytes


class PipelineResult(NamedTuple):
    """The replies to the first so many questions. The others may have reached the server too."""

    answers: list[Answer]
    # False if no question can have reached the server.
    sent: bool = False
    timed_out: bool = False


def _on_the_wire(question: Question, root: str, headers: Mapping[str, str]) -> bytes:
    target, body, content_type = question
    fields = dict(headers)
    if content_type:
        fields["content-type"] = content_type
    if body is not None:
        fields["content-length"] = str(len(body))
    lines = [f"{'GET' if body is None else 'POST'} {root}{target} HTTP/1.1"]
    lines += [f"{name}: {value}" for name, value in fields.items()]
    return "\r\n".join(lines).encode() + b"\r\n\r\n" + (body or b"")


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
    """Writes requests without waiting for their replies, and reads those in order."""

    def __init__(
        self, url: httpx.URL, tls: ssl.SSLContext, timeout: float, keep_alive: float
    ) -> None:
        # True once the server has answered several in a row.
        self.is_proven = False
        self._url = url
        self._tls = tls
        self._timeout = timeout
        self._keep_alive = keep_alive
        self._idle: list[tuple[trio.abc.Stream, float]] = []
        self._rest = 0.0
        self._rest_ends = -math.inf

    @property
    def is_usable(self) -> bool:
        """False for a while after the server has seemed to take one request at a time."""
        return trio.current_time() >= self._rest_ends

    def _take_a_rest(self, began: float) -> None:
        """The fault may be a passing one, so try again. Each fault in a row doubles the rest.

        A server that has never answered several in a row gets a tenth of the time at most.
        """
        if self.is_usable:
            now = trio.current_time()
            least = _FIRST_REST if self.is_proven else max(_FIRST_REST, 10 * (now - began))
            self._rest = min(max(2 * self._rest, least), _LONGEST_REST)
            self._rest_ends = now + self._rest

    async def ask(
        self, questions: Sequence[Question], headers: Mapping[str, str], limit: int, extra: float
    ) -> PipelineResult:
        """Replies may have `limit` bytes in all, and each is given `extra` seconds more."""
        targets = [question.target for question in questions]
        root = self._url.raw_path.decode().rstrip("/")
        fields = {"host": self._url.netloc.decode(), **headers}
        if not all(text.isascii() and text.isprintable() for text in (*targets, *fields.values())):
            return PipelineResult([])
        requests = b"".join(_on_the_wire(question, root, fields) for question in questions)
        sent, scope = False, trio.move_on_after(self._timeout)
        collector, stream, began = _Collector(), None, trio.current_time()
        limit += _LONGEST_HEAD * len(targets)
        try:
            with scope:
                stream = await self._connection()
                sent, scope.deadline = True, trio.current_time() + self._timeout + extra
                await stream.send_all(requests)
                while len(collector.answers) < len(targets) and collector.keeps_alive:
                    piece, before = await stream.receive_some(_PIECE), len(collector.answers)
                    if not piece or (limit := limit - len(piece)) < 0:
                        break
                    collector.parser.feed_data(piece)
                    if len(collector.answers) > before:
                        scope.deadline = trio.current_time() + self._timeout + extra
            is_done = len(collector.answers) == len(targets)
            took_one = len(collector.answers) == 1 and not is_done and collector.is_between
            if took_one and (scope.cancelled_caught or not collector.keeps_alive):
                self._take_a_rest(began)
            if len(collector.answers) > len(targets):  # Which reply is whose cannot be told.
                self._take_a_rest(began)
                self.is_proven = False
                return PipelineResult([], sent)
            if is_done and len(targets) > 1:
                self._rest = 0.0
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
        return PipelineResult(collector.answers, sent, scope.cancelled_caught)

    async def _connection(self) -> trio.abc.Stream:
        await self._close_idle(trio.current_time())
        while self._idle:
            if _is_open(idle := self._idle.pop()[0]):
                return idle
            await trio.aclose_forcefully(idle)
        host, is_secure = self._url.raw_host.decode(), self._url.scheme == "https"
        stream = await trio.open_tcp_stream(host, self._url.port or (443 if is_secure else 80))
        if is_secure:
            secure = trio.SSLStream(stream, self._tls, server_hostname=host, https_compatible=True)
            with contextlib.ExitStack() as on_failure:
                on_failure.callback(stream.socket.close)
                await secure.do_handshake()
                on_failure.pop_all()
            return secure
        return stream

    async def _close_idle(self, until: float) -> None:
        while self._idle and self._idle[0][1] <= until:
            with contextlib.suppress(OSError):
                await trio.aclose_forcefully(self._idle.pop(0)[0])

    async def aclose(self) -> None:
        await self._close_idle(math.inf)
