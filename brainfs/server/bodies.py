"""Request bodies, limited while they are read."""

import math
import zlib
from typing import TypeVar

import msgspec
import trio
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from brainfs.stores.errors import Invalid, TooLarge

T = TypeVar("T")

_SILENCE_LIMIT = 30.0
_DRAIN_SECONDS = 5.0
_DRAIN_BYTES = 32 * 1024 * 1024


class Drain:
    """Discards what is left of a body once the reply is out, within limits.

    Many clients read no reply until they have sent everything, and Hypercorn cannot end a request
    while pieces of its body are queued.
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        names = {name for name, _ in scope.get("headers", ())}
        unread = not names.isdisjoint((b"content-length", b"transfer-encoding"))

        async def watched() -> Message:
            nonlocal unread
            message = await receive()
            unread = message.get("more_body", False)
            return message

        async def discard(limit: float) -> None:
            while unread and limit > 0:
                limit -= len((await watched()).get("body", b""))

        async def finish(message: Message) -> None:
            if not unread or message["type"] != "http.response.body" or message.get("more_body"):
                await send(message)
                return
            await send({**message, "more_body": True})
            with trio.move_on_after(_DRAIN_SECONDS):
                await discard(_DRAIN_BYTES)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(discard, math.inf)
                await send({"type": "http.response.body"})
                nursery.cancel_scope.cancel()

        await self._app(scope, watched, finish)


async def read_body(request: Request, media_type: str, limit: int) -> bytes:
    given = request.headers.get("content-type", media_type).partition(";")[0].strip().lower()
    if given != media_type:
        raise HTTPException(415, f"the Content-Type must be {media_type}")
    encoding = request.headers.get("content-encoding", "identity").lower()
    if encoding not in ("identity", "gzip", "deflate"):
        raise HTTPException(415, "the Content-Encoding must be gzip or deflate, if any")
    too_large = TooLarge(f"the body is larger than {limit} bytes")
    inflater = None if encoding == "identity" else zlib.decompressobj(32 + zlib.MAX_WBITS)
    wire_limit = 2 * limit if inflater else limit
    length = request.headers.get("content-length", "")
    if length.isdecimal() and int(length) > wire_limit:
        raise too_large
    body, received = bytearray(), 0
    try:
        with trio.fail_after(_SILENCE_LIMIT) as scope:
            async for piece in request.stream():
                scope.deadline = trio.current_time() + _SILENCE_LIMIT
                received += len(piece)
                body += inflater.decompress(piece, limit + 1 - len(body)) if inflater else piece
                if len(body) > limit or received > wire_limit:
                    raise too_large
    except trio.TooSlowError:
        raise HTTPException(504, "the body did not arrive in time") from None
    except (ClientDisconnect, zlib.error):
        raise Invalid("the body is cut short or damaged") from None
    if inflater and (not inflater.eof or inflater.unused_data):
        raise Invalid("the compressed body is cut short, or has more after its end")
    return bytes(body)


async def read_json(request: Request, shape: type[T], limit: int = 64 * 1024) -> T:
    body = await read_body(request, "application/json", limit)
    try:
        return msgspec.json.decode(body, type=shape)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Invalid(f"the body is not valid: {error}") from None
