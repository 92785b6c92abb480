"""Requests and responses, as the routes see them."""

import contextlib
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias
from urllib.parse import parse_qsl

import msgspec

from brainfs.stores.errors import Invalid

Send: TypeAlias = Callable[[bytes], Awaitable[None]]


@dataclass
class Request:
    """A request whose head has been read. Its body is read only if a route asks for it."""

    method: str
    # The path and the query after it, still percent-encoded.
    target: bytes
    # By lower-case name. One that is repeated with another value is joined with a comma.
    headers: dict[str, str]
    # The next piece of the body, or nothing at its end.
    receive: Callable[[], Awaitable[bytes]]
    # Closed once the reply is out, or has failed.
    resources: contextlib.ExitStack

    @property
    def path(self) -> bytes:
        return self.target.partition(b"?")[0]

    @cached_property
    def query(self) -> dict[str, str]:
        try:
            return dict(parse_qsl(self.target.partition(b"?")[2].decode(), errors="strict"))
        except UnicodeError:  # Replacing the bad bytes would name another file.
            raise Invalid("the query is not valid UTF-8") from None

    def flag(self, name: str) -> bool:
        return self.query.get(name) in ("true", "1")


@dataclass
class Stream:
    """A body that is sent in pieces."""

    run: Callable[[Send], Awaitable[None]]
    length: int | None = None
    # It goes on until the client hangs up or the server stops.
    endless: bool = False


@dataclass
class Response:
    """What a route answers. The connection adds the length and the date."""

    status: int = 200
    body: bytes | Stream = b""
    headers: dict[str, str] = field(default_factory=dict)


def json_response(body: object, status: int = 200) -> Response:
    return Response(status, msgspec.json.encode(body), {"content-type": "application/json"})
