"""Request bodies, limited while they are read, and compressed replies."""

import re
import tempfile
import zlib
from collections.abc import Mapping
from typing import TypeVar

import msgspec
import trio

from brainfs.server.limits import SMALL, Allowance
from brainfs.server.messages import Request, Response, Send, Stream
from brainfs.server.problems import Refusal
from brainfs.stores.base import FilePart
from brainfs.stores.errors import Invalid, TooLarge
from brainfs.system import files

T = TypeVar("T")

_GZIP_FORMAT = 16 + zlib.MAX_WBITS
_WORTH_COMPRESSING = 1024
_INFLATION_STEP = 256 * 1024
_QUOTED = re.compile(r'"(?:[^"\\]|\\.)*+"?')
_TAKES_GZIP = re.compile(r"(^|,)\s*gzip\s*(?!\s|;\s*q=0(\.0*)?\s*(,|$))", re.IGNORECASE)


def _check_kind(headers: Mapping[str, str], media_type: str) -> None:
    """Refuse a body that is something else than the whole content, of `media_type`."""
    # Many clients join a repeated header themselves.
    given = _QUOTED.sub("", headers.get("content-type", media_type)).split(",")
    if {kind.partition(";")[0].strip().lower() for kind in given} != {media_type}:
        raise Refusal(415, f"the Content-Type must be {media_type}")
    if "content-range" in headers:
        raise Invalid("a Content-Range cannot be written: send the whole file, or append to it")
    if headers.get("transfer-encoding", "chunked").lower() != "chunked":
        raise Refusal(501, "the Transfer-Encoding must be chunked, if any")


async def read_body(request: Request, memory: Allowance, media_type: str, limit: int) -> bytes:
    _check_kind(request.headers, media_type)
    encoding = request.headers.get("content-encoding", "identity").lower()
    if encoding not in ("identity", "gzip", "deflate"):
        raise Refusal(415, "the Content-Encoding must be gzip or deflate, if any")
    inflater = None if encoding == "identity" else zlib.decompressobj(32 + zlib.MAX_WBITS)
    wire_limit, reserved = 2 * limit if inflater else limit, SMALL

    def make_room(size: int, most: int) -> None:
        nonlocal reserved
        if size > most:
            raise TooLarge(f"the body is larger than {limit} bytes")
        if size > reserved:
            memory.take(size - reserved, request.resources)
            reserved = size

    # A declared length is refused at once, and an undeclared one as it grows.
    make_room(int(request.headers.get("content-length", "0")), wire_limit)
    pieces, size, received = [], 0, 0
    try:
        while rest := await request.receive():
            make_room(received := received + len(rest), wire_limit)
            while rest:
                piece = inflater.decompress(rest, _INFLATION_STEP) if inflater else rest
                rest = inflater.unconsumed_tail if inflater and not inflater.eof else b""
                make_room(size := size + len(piece), limit)
                pieces.append(piece)
    except zlib.error:
        raise Invalid("the compressed body is damaged") from None
    if inflater and (not inflater.eof or inflater.unused_data):
        raise Invalid("the compressed body is cut short, or has more after its end")
    return b"".join(pieces)


async def spool_body(request: Request, slots: Allowance, media_type: str, limit: int) -> FilePart:
    """A body of a declared length, in a nameless file that lasts as long as the request."""
    _check_kind(request.headers, media_type)
    if request.headers.get("content-encoding", "identity").lower() != "identity":
        raise Refusal(415, "a body of this size cannot have a Content-Encoding")
    if int(request.headers["content-length"]) > limit:
        raise TooLarge(f"the body is larger than {limit} bytes")
    slots.take(1, request.resources)
    size = 0
    try:
        spool = request.resources.enter_context(tempfile.TemporaryFile()).fileno()  # noqa: SIM115
        while piece := await request.receive():
            files.write_all(spool, size, piece)
            size += len(piece)
    except OSError as error:
        raise TooLarge(f"the server cannot hold a body of this size: {error.strerror}") from None
    return FilePart(spool, 0, size)


async def read_json(
    request: Request, memory: Allowance, shape: type[T], limit: int = 64 * 1024
) -> T:
    body = await read_body(request, memory, "application/json", limit)
    try:
        return msgspec.json.decode(body, type=shape)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Invalid(f"the body is not valid: {error}") from None


async def compress(request: Request, response: Response) -> None:
    """Compress a reply, if the client takes that and it is worth the while."""
    body = response.body
    if response.status != 200 or not _TAKES_GZIP.search(request.headers.get("accept-encoding", "")):
        return
    if isinstance(body, Stream):
        if body.endless:
            return
        response.body = Stream(lambda send: _pour_compressed(body, send))
    elif len(body) < _WORTH_COMPRESSING:
        return
    elif len(body) <= SMALL:
        response.body = zlib.compress(body, 1, _GZIP_FORMAT)
    else:
        response.body = await trio.to_thread.run_sync(zlib.compress, body, 1, _GZIP_FORMAT)
    response.headers["content-encoding"] = "gzip"


async def _pour_compressed(body: Stream, send: Send) -> None:
    deflater = zlib.compressobj(1, zlib.DEFLATED, _GZIP_FORMAT)

    async def deflate(piece: bytes) -> None:
        await send(await trio.to_thread.run_sync(deflater.compress, piece))

    await body.run(deflate)
    await send(deflater.flush())
