"""Turns a connection's bytes into requests, with llhttp."""

import re
from collections import deque
from dataclasses import dataclass, field

import httptools

from brainfs.server.problems import Refusal

_ABSOLUTE = re.compile(rb"https?://([^/?]*)/?(.*)", re.IGNORECASE)
# In these, a repeated value says that the coding was applied once more.
_CODINGS = ("content-encoding", "transfer-encoding")


@dataclass
class Incoming:
    """A request, as far as it has arrived."""

    method: str = ""
    target: bytes = b""
    version: str = "1.1"
    headers: dict[str, str] = field(default_factory=dict)
    keep_alive: bool = False
    pieces: deque[bytes] = field(default_factory=deque)
    has_head: bool = False
    is_complete: bool = False


class Parser:
    """Takes bytes in any pieces. Bad ones set `failure`, and never raise."""

    def __init__(self, head_limit: int) -> None:
        # In order of arrival. Whoever has answered one removes it.
        self.requests: deque[Incoming] = deque()
        # Set once the bytes stop making sense. The requests before that point stand.
        self.failure: Refusal | None = None
        self._head_limit = head_limit
        # The bytes since the last head or piece of a body, which bounds trailers as well.
        self._overhead = 0
        self._latest = Incoming()
        self._parser = httptools.HttpRequestParser(self)

    def feed(self, data: bytes) -> None:
        while data and self.failure is None:
            self._overhead += len(data)
            try:
                self._parser.feed_data(data)
                data = b""
            except httptools.HttpParserUpgrade as upgrade:
                data = self._without_upgrade() + data[upgrade.args[0] :]
            except httptools.HttpParserError:
                self.failure = Refusal(400, "the request is not valid HTTP/1.1")
            if self._overhead > self._head_limit:
                self.failure = Refusal(431, f"the headers are over {self._head_limit} bytes")

    def _without_upgrade(self) -> bytes:
        """llhttp skips the body of a request that offers an upgrade, as Java's clients do.

        The offer is declined by parsing the head again without it.
        """
        request = self.requests.pop()
        if request.headers.pop("upgrade", None) is None:
            self.failure = Refusal(400, "this server is not a proxy")
        self._parser = httptools.HttpRequestParser(self)
        lines = [f"{request.method} {request.target.decode('latin-1')} HTTP/{request.version}"]
        lines += [f"{name}: {value}" for name, value in request.headers.items()]
        return "\r\n".join([*lines, "", ""]).encode("latin-1")

    def on_message_begin(self) -> None:
        self._latest = Incoming()
        self.requests.append(self._latest)

    def on_url(self, piece: bytes) -> None:
        self._latest.target += piece

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self._latest.has_head:
            key, text = name.decode("latin-1").lower(), value.decode("latin-1").strip(" \t")
            headers = self._latest.headers
            if key in headers and (headers[key] != text or key in _CODINGS):
                text = f"{headers[key]}, {text}"
            headers[key] = text

    def on_headers_complete(self) -> None:
        request, self._overhead = self._latest, 0
        request.method = self._parser.get_method().decode()
        request.version = self._parser.get_http_version()
        request.keep_alive = request.version == "1.1" and self._parser.should_keep_alive()
        request.has_head = True
        if absolute := _ABSOLUTE.fullmatch(request.target):
            request.headers["host"] = absolute[1].decode("latin-1")
            request.target = b"/" + absolute[2]
        if request.version != "1.1":  # An older client would take 100 Continue for the reply.
            request.headers.pop("expect", None)

    def on_body(self, piece: bytes) -> None:
        self._overhead = 0
        if piece:
            self._latest.pieces.append(piece)

    def on_message_complete(self) -> None:
        self._latest.is_complete = True
