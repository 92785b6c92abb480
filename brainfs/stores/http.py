"""HTTP for every remote store: connections, deadlines, size limits and network errors."""

import email.utils
import ipaddress
import os
import ssl
import time
import urllib.request
import zlib
from collections.abc import AsyncGenerator, AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import TypeVar

import httpx
import msgspec
import trio

from brainfs import __version__
from brainfs.stores.base import MIB, Sink
from brainfs.stores.errors import Garbled, Invalid, TimedOut, Unavailable, printable
from brainfs.stores.pipeline import Answer, Pipeline, Question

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
        self._proxy = _proxy_for(self.url)
        self._pipeline = Pipeline(self.url, self._tls, timeout, _KEEP_ALIVE)

    @property
    def answers_many(self) -> bool:
        """Whether the server has answered every question of the last `ask_many`."""
        return self._pipeline.is_usable and self._pipeline.is_proven

    def distrust_many(self) -> None:
        self._pipeline.is_proven = False

    async def ask_many(
        self, questions: Sequence[Question], headers: Mapping[str, str], limit: int
    ) -> list[Answer]:
        """Cheap replies to the first so many questions: to none through a proxy, or on a fault."""
        if self._proxy or not self._pipeline.is_usable:
            return []
        async with self._slots:
            return await self._pipeline.ask(questions, {**_USUAL_HEADERS, **headers}, limit)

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
        body: bytes | None = None,
        timeout: float | None = None,
    ) -> AsyncIterator[Reply]:
        """Send one request, once. `target` is percent-encoded and follows the base URL.

        The deadline covers the block. A network fault in it becomes `Unavailable`.
        """
        timeout = timeout or self.timeout
        scope = trio.move_on_after(timeout + len(body or b"") / (8 * _SLOWEST))
        paced = _paced(body, scope, timeout) if body and len(body) > 4 * _PIECE else None
        request = httpx.Request(
            method,
            self.base + target,
            headers={
                **_USUAL_HEADERS,
                **({"content-length": str(len(body))} if body and paced else {}),
                **(headers or {}),
            },
            content=paced or body,
            extensions={"timeout": {"connect": _CONNECT_TIMEOUT}},
        )
        with scope:
            await self._slots.acquire()
            transport = self._idle.pop() if self._idle else self._new_transport()
            try:
                response = await transport.handle_async_request(request)
                try:
                    takes_gzip = request.headers["accept-encoding"] == "gzip"
                    yield Reply(response, scope, timeout, takes_gzip=takes_gzip)
                finally:
                    await response.aclose()
            except (httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError) as error:
                cause = _cause(error)
                raise Unavailable(f"cannot reach {self.base}: {cause}", sent=False) from None
            except httpx.TransportError as error:
                raise Unavailable(f"lost {self.base}: {_cause(error)}") from None
            finally:
                self._idle.append(transport)
                self._slots.release()
                if paced:
                    await paced.aclose()
        if scope.cancelled_caught:
            raise TimedOut(f"{self.base} did not answer within {timeout:g} s")

    def _new_transport(self) -> httpx.AsyncHTTPTransport:
        limits = httpx.Limits(max_connections=1, keepalive_expiry=_KEEP_ALIVE)
        return httpx.AsyncHTTPTransport(verify=self._tls, limits=limits, proxy=self._proxy)

    async def aclose(self) -> None:
        await self._pipeline.aclose()
        while self._idle:
            await self._idle.pop().aclose()


async def _paced(body: bytes, scope: trio.CancelScope, timeout: float) -> AsyncGenerator[bytes]:
    """The body in pieces. Each one that the connection takes gives the request more time."""
    for offset in range(0, len(body), _PIECE):
        yield body[offset : offset + _PIECE]
        patience = timeout + min(offset + _PIECE, _IN_TRANSIT) / (8 * _SLOWEST)
        scope.deadline = max(scope.deadline, trio.current_time() + patience)


def _tls_context(url: httpx.URL) -> ssl.SSLContext:
    if url.scheme == "http":  # Loading the system's certificates takes time.
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        return ssl.create_default_context(cafile=os.environ.get("SSL_CERT_FILE") or None)
    except OSError as error:
        raise Invalid(f"SSL_CERT_FILE names no usable PEM file: {error}") from None


def _proxy_for(url: httpx.URL) -> str | None:
    if is_loopback(url.host) or urllib.request.proxy_bypass(url.host):
        return None
    return urllib.request.getproxies().get(url.scheme)


def _cause(error: BaseException) -> str:
    """The innermost reason. Protocol errors quote raw bytes, which could hold a token."""
    if isinstance(error, httpx.ProtocolError):
        return "the reply was cut short or was not HTTP"
    link: BaseException | None = error
    reason = "timed out" if isinstance(error, httpx.TimeoutException) else "the connection broke"
    while link is not None:
        if isinstance(link, ssl.SSLCertVerificationError):
            return (
                f"its certificate is not trusted ({link.verify_message}); "
                "for a private CA, set SSL_CERT_FILE"
            )
        if isinstance(link, ssl.SSLError) and getattr(link, "reason", "") in _NOT_TLS:
            return "it does not speak TLS; try http://"
        if isinstance(link, OSError) and link.strerror:
            reason = printable(link.strerror.rpartition(": ")[2])
        if isinstance(link, BaseExceptionGroup):
            link = link.exceptions[0]
        else:
            link = link.__cause__ or link.__context__
    return reason
