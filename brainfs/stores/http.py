"""HTTP for every remote store: connections, deadlines, size limits and network errors."""

import email.utils
import ipaddress
import itertools
import logging
import os
import ssl
import time
import zlib
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import TypeVar

import httpx
import msgspec
import socksio
import trio

from brainfs import __version__
from brainfs.stores.base import MIB, Bytes, Payload
from brainfs.stores.errors import Garbled, Invalid, TimedOut, Unavailable, printable
from brainfs.stores.interface import Sink
from brainfs.stores.pipeline import Answer, Pipeline, PipelineResult, Question
from brainfs.stores.proxies import Proxy, proxy_setting

log = logging.getLogger(__name__)
T = TypeVar("T")

TIMEOUT = 30.0
JSON_LIMIT = 32 * MIB
# A transfer gets more time for as long as it moves this many bytes a second.
_SLOWEST = 8 * 1024
_PIECE = 64 * 1024
# What the kernel and proxies may hold of a body that has been sent and has not arrived.
_IN_TRANSIT = 4 * MIB
_CONNECT_TIMEOUT = 10.0
# Under the 5 s after which common servers hang up, so that no write meets a closing connection.
_KEEP_ALIVE = 4.0
# What versions of OpenSSL make of a reply in plain HTTP.
_NOT_TLS = ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE", "PACKET_LENGTH_TOO_LONG")
# OpenSSL's codes for a certificate that is not valid yet, and for one that has expired.
_OUT_OF_DATE = (9, 10)
_USUAL_HEADERS = {"user-agent": f"brainfs/{__version__}", "accept-encoding": "identity"}


def parse_url(text: str) -> httpx.URL:
    """Check a server's address. The message never repeats it, as it may hold a password."""
    try:
        url = httpx.URL(text.strip())
        port = url.port
    except (httpx.InvalidURL, UnicodeError):
        raise Invalid("the server URL is malformed: give one like http://HOST:PORT") from None
    if url.scheme not in ("http", "https") or not url.host or not 0 < (port or 80) < 65536:
        raise Invalid("the server URL must look like http://HOST:PORT or https://HOST")
    if url.userinfo or url.query or url.fragment:
        raise Invalid("the server URL must not hold a user, a password, a query or a fragment")
    return url


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def decode_json(body: bytes, shape: type[T]) -> T:
    try:
        return msgspec.json.decode(body, type=shape)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Garbled(f"the server's reply is malformed: {printable(str(error))}") from None


def http_date(text: str) -> float | None:
    """Seconds since the epoch, or None if `text` is not a date."""
    try:
        parts = email.utils.parsedate_tz(text)
        return None if parts is None else email.utils.mktime_tz(parts)
    except (ValueError, OverflowError):
        return None


def retry_after(headers: httpx.Headers) -> float | None:
    """The pause that a reply asks for, in seconds."""
    text = headers.get("retry-after", "").strip()
    if text.isascii() and text.replace(".", "", 1).isdigit():
        return min(float(text), 3600)
    when = http_date(text)
    return None if when is None else min(max(when - time.time(), 0), 3600)


class Reply:
    """A response whose body has not been read yet."""

    def __init__(
        self,
        response: httpx.Response,
        scope: trio.CancelScope,
        timeout: float,
        *,
        takes_gzip: bool = False,
    ) -> None:
        self._takes_gzip = takes_gzip
        self.status = response.status_code
        self.headers = response.headers
        self._response = response
        self._scope = scope
        self._timeout = timeout

    @property
    def media_type(self) -> str:
        value: str = self.headers.get("content-type", "")
        return value.partition(";")[0].strip().lower()

    def allow(self, seconds: float) -> None:
        """Move the deadline to `seconds` from now."""
        self._scope.deadline = trio.current_time() + seconds

    async def pour(self, sink: Sink, limit: float) -> int:
        """Pass the body to `sink`, failing once it has expanded past `limit`. Returns its size."""
        encoding = self.headers.get("content-encoding", "identity").lower()
        if encoding != "identity" and not (encoding == "gzip" and self._takes_gzip):
            raise Garbled("the server compressed its reply, though it was asked not to")
        inflater = zlib.decompressobj(16 + zlib.MAX_WBITS) if encoding == "gzip" else None
        total = 0
        async for chunk in self._response.aiter_raw():
            earned = self._scope.deadline + len(chunk) / _SLOWEST
            ceiling = max(self._scope.deadline, trio.current_time() + self._timeout)
            self._scope.deadline = min(earned, ceiling)
            while chunk:
                try:
                    piece = inflater.decompress(chunk, MIB) if inflater else chunk
                except zlib.error:
                    raise Garbled("the server's compressed reply is damaged") from None
                if inflater and inflater.unused_data:
                    raise Garbled("the server's compressed reply has more after its end")
                chunk = inflater.unconsumed_tail if inflater else b""
                total += len(piece)
                if total > limit:
                    raise Garbled(f"the server's reply is larger than {limit:.0f} bytes")
                sink(piece)
        if inflater and not inflater.eof:
            raise Garbled("the server's compressed reply is cut short")
        return total

    async def body(self, limit: int = JSON_LIMIT) -> bytes:
        pieces: list[bytes] = []
        await self.pour(pieces.append, limit)
        return b"".join(pieces)


class Http:
    """Requests to one server. Redirects are never followed, so credentials stay with it.

    httpx's pool costs CPU for each connection on each request, so this keeps a stack of
    transports with one connection each.
    """

    def __init__(self, url: str, *, connections: int = 96, timeout: float = TIMEOUT) -> None:
        self.url = parse_url(url)
        self.base = str(self.url).rstrip("/")
        self.timeout = timeout
        self._idle: list[httpx.AsyncHTTPTransport] = []
        self._slots = trio.Semaphore(connections)
        self._tls = _tls_context(self.url)
        self.proxy = Proxy(setting, self.url) if (setting := proxy_for(self.url)) else None
        self._proxy_tls = None
        if self.proxy and self.proxy.url.scheme == "https":
            self._proxy_tls = _tls_context(self.proxy.url)
        # The server, as messages name it.
        self.route = f"{self.base} through {self.proxy.name}" if self.proxy else self.base
        self._pipeline = Pipeline(self.url, self._tls, timeout, _KEEP_ALIVE)

    @property
    def answers_many(self) -> bool:
        """Whether the server has answered every question of the last `ask_many`."""
        return self._pipeline.is_usable and self._pipeline.is_proven

    def distrust_many(self) -> None:
        self._pipeline.is_proven = False

    async def ask_many(
        self, questions: Sequence[Question], headers: Mapping[str, str], limit: int
    ) -> PipelineResult:
        """Cheap replies to the first so many questions: to none through a proxy, or on a fault."""
        if self.proxy or not self._pipeline.is_usable:
            return PipelineResult([])
        extra = sum(len(question.body or b"") for question in questions) / (8 * _SLOWEST)
        async with self._slots:
            began = trio.current_time()
            result = await self._pipeline.ask(questions, _USUAL_HEADERS | {**headers}, limit, extra)
        if log.isEnabledFor(logging.DEBUG):
            for question, answer in itertools.zip_longest(questions, result.answers):
                method = "GET" if question.body is None else "POST"
                _trace(method, question.target, answer.status if answer else None, began)
        return result

    def as_reply(self, answer: Answer) -> Reply:
        headers, stream = list(answer.headers.items()), httpx.ByteStream(answer.body)
        response = httpx.Response(answer.status, headers=headers, stream=stream)
        return Reply(response, trio.CancelScope(), self.timeout)

    @asynccontextmanager
    async def request(
        self,
        method: str,
        target: str,
        *,
        headers: Mapping[str, str] | None = None,
        body: bytes | Payload | None = None,
        timeout: float | None = None,
    ) -> AsyncIterator[Reply]:
        """Send one request, once. `target` is percent-encoded and follows the base URL.

        The deadline covers the block. A network fault in it becomes `Unavailable`.
        """
        timeout = timeout or self.timeout
        data = Bytes(body or b"") if body is None or isinstance(body, bytes) else body
        scope = trio.move_on_after(_patience(timeout, data.size))
        paced = _paced(data, scope, timeout) if data.size > 4 * _PIECE else None
        request = httpx.Request(
            method,
            self.base + target,
            headers={
                **_USUAL_HEADERS,
                **({"content-length": str(data.size)} if paced else {}),
                **(headers or {}),
            },
            content=paced or data.read(0, data.size),
            extensions={"timeout": {"connect": _CONNECT_TIMEOUT}},
        )
        with scope:
            await self._slots.acquire()
            transport = self._idle.pop() if self._idle else self._new_transport()
            try:
                response = await _traced(transport, request, target)
                try:
                    if self.proxy and response.status_code == 407:
                        raise httpx.ProxyError("407 Proxy Authentication Required")
                    takes_gzip = request.headers["accept-encoding"] == "gzip"
                    yield Reply(response, scope, timeout, takes_gzip=takes_gzip)
                finally:
                    await response.aclose()
            except (httpx.TransportError, socksio.SOCKSError) as error:
                raise self._fault(error) from None
            finally:
                self._idle.append(transport)
                self._slots.release()
                if paced:
                    await paced.aclose()
        if scope.cancelled_caught:
            raise TimedOut(f"{self.route} did not answer within {timeout:g} s")

    def _fault(self, error: Exception) -> Unavailable:
        cause, proxy = _cause(error), self.proxy
        if proxy and isinstance(error, httpx.ProxyError | socksio.SOCKSError):
            text = f"{proxy.name} does not connect to {self.base}: {cause}; {proxy.advice}"
        elif not isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
            return Unavailable(f"lost {self.route}: {cause}")
        elif proxy and not any(isinstance(link, ssl.SSLError) for link in _chain(error)):
            text = f"cannot reach {proxy.name}: {cause}; {proxy.advice}"
        else:
            text = f"cannot reach {self.route}: {cause}"
        return Unavailable(text, sent=False)

    def _new_transport(self) -> httpx.AsyncHTTPTransport:
        limits = httpx.Limits(max_connections=1, keepalive_expiry=_KEEP_ALIVE)
        proxy = None
        if self.proxy:
            proxy = httpx.Proxy(self.proxy.url, auth=self.proxy.auth, ssl_context=self._proxy_tls)
        return httpx.AsyncHTTPTransport(verify=self._tls, limits=limits, proxy=proxy)

    async def aclose(self) -> None:
        await self._pipeline.aclose()
        while self._idle:
            await self._idle.pop().aclose()


def _trace(method: str, target: str, status: int | None, began: float) -> None:
    """For `--debug`. A target holds names, but tokens and contents go in headers and bodies."""
    milliseconds = 1000 * (trio.current_time() - began)
    log.debug("%s %s: %s in %.1f ms", method, target, status or "no answer", milliseconds)


async def _traced(
    transport: httpx.AsyncHTTPTransport, request: httpx.Request, target: str
) -> httpx.Response:
    began, status = trio.current_time(), None
    try:
        response = await transport.handle_async_request(request)
        status = response.status_code
        return response
    finally:
        _trace(request.method, target, status, began)


def _patience(timeout: float, sent: int) -> float:
    """How long a reply may take, once the connection has taken this much of the body."""
    return timeout + min(sent, _IN_TRANSIT) / (8 * _SLOWEST)


async def _paced(body: Payload, scope: trio.CancelScope, timeout: float) -> AsyncGenerator[bytes]:
    """The body in pieces. Each one that the connection takes gives the request more time."""
    offset = 0
    while piece := body.read(offset, min(max(offset // 8, _PIECE), 8 * _PIECE)):
        yield piece
        offset += len(piece)
        scope.deadline = max(scope.deadline, trio.current_time() + _patience(timeout, offset))


def _tls_context(url: httpx.URL) -> ssl.SSLContext:
    if url.scheme == "http":  # Loading the system's certificates takes time.
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        return ssl.create_default_context(cafile=os.environ.get("SSL_CERT_FILE") or None)
    except OSError as error:
        raise Invalid(f"SSL_CERT_FILE names no usable PEM file: {error}") from None


def proxy_for(url: httpx.URL) -> str | None:
    return None if is_loopback(url.host) else proxy_setting(url)


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        if isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        else:
            error = error.__cause__ or error.__context__


def _cause(error: BaseException) -> str:
    """The innermost reason. Protocol errors quote raw bytes, which could hold a token."""
    if isinstance(error, httpx.ProtocolError):
        return "the reply was cut short or was not HTTP"
    if isinstance(error, socksio.SOCKSError):
        return "its reply was cut short or was not SOCKS"
    if isinstance(error, httpx.ProxyError):
        return printable(str(error).rstrip("."), 100)
    reason = "timed out" if isinstance(error, httpx.TimeoutException) else "the connection broke"
    for link in _chain(error):
        if isinstance(link, ssl.SSLCertVerificationError):
            advice = "for a private CA, set SSL_CERT_FILE"
            if link.verify_code in _OUT_OF_DATE:
                advice = f"check its dates and {this_clock()}"
            return f"its certificate is not trusted ({link.verify_message}); {advice}"
        if isinstance(link, ssl.SSLError) and getattr(link, "reason", "") in _NOT_TLS:
            return "it does not speak TLS; try http://"
        if isinstance(link, OSError) and link.strerror:
            reason = printable(link.strerror.rpartition(": ")[2])
    return reason


def this_clock() -> str:
    now = time.strftime("%Y-%m-%d %H:%M", time.gmtime(time.time()))
    return f"this machine's clock, which says {now} UTC"
