"""Request bodies, limited while they are read."""

import zlib
from typing import TypeVar

import msgspec
import trio
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request

from brainfs.stores.errors import Invalid, TooLarge

T = TypeVar("T")

_SILENCE_LIMIT = 30.0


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
