"""The routes that read files."""

import hashlib
import math
import re
import tempfile
from typing import IO

import msgspec

from brainfs.server.bodies import read_json
from brainfs.server.call import Call
from brainfs.server.conditions import names_version
from brainfs.server.limits import SMALL
from brainfs.server.messages import Response, Send, Stream, json_response
from brainfs.server.problems import Refusal
from brainfs.server.wire import describe, version_headers
from brainfs.stores.base import MIB, Entry
from brainfs.stores.brain import extensions as ext
from brainfs.stores.brain.session import BINARY
from brainfs.stores.errors import ServerFault, TooLarge

_IN_MEMORY = 256 * 1024
_PIECE = 128 * 1024
_RANGE = re.compile(r"bytes=(\d{0,18})-(\d{0,18})", re.ASCII)


class _Paths(msgspec.Struct):
    paths: list[str]


class _ReplyBuffer:
    """Collects a file before its reply begins, so that a failing store gives an error.

    Of the first `skip` bytes it keeps only a hash.
    """

    def __init__(self, call: Call, skip: int) -> None:
        self._call = call
        self._skip = skip
        self._data = bytearray()
        self._file: IO[bytes] | None = None
        self._reserved = 0
        self.skipped = hashlib.sha256()
        self.size = 0

    def write(self, piece: bytes) -> None:
        unwanted = max(self._skip - self.size, 0)
        self.size += len(piece)
        if unwanted:
            self.skipped.update(piece[:unwanted])
            piece = piece[unwanted:]
        # A large file is counted at what the store holds of it at a time.
        wanted = 0 if self.size <= SMALL else _IN_MEMORY if self.size <= _IN_MEMORY else MIB
        resources = self._call.request.resources
        if wanted > self._reserved:
            self._call.shared.memory.take(wanted - self._reserved, resources)
            self._reserved = wanted
        if self._file is None and len(self._data) + len(piece) <= _IN_MEMORY:
            self._data += piece
            return
        try:
            if self._file is None:
                self._file = resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                self._file.write(self._data)
                self._data.clear()
            self._file.write(piece)
        except OSError as error:
            raise ServerFault(f"the server's TMPDIR cannot be used: {error.strerror}") from None

    def body(self, start: int, end: int) -> bytes | Stream:
        start, end, file = start - self._skip, end - self._skip, self._file
        if file is None:
            return bytes(self._data[start:end])

        async def pour(send: Send) -> None:
            file.seek(start)
            for offset in range(start, end, _PIECE):
                await send(file.read(min(_PIECE, end - offset)))

        return Stream(pour, end - start)


def _versioned(call: Call, entry: Entry | None, response: Response) -> Response:
    """Name the version in a reply, and apply the request's conditions to it."""
    response.headers["cache-control"] = "no-store"
    if ext.VERSIONS not in call.uses:
        return response
    headers = call.request.headers
    if "if-match" in headers and not names_version(headers["if-match"], entry):
        raise Refusal(412, f"{call.path!r} has changed", path=call.path)
    if entry and entry.tag:
        named = version_headers(entry)
        if names_version(headers.get("if-none-match", ""), entry, weak=True):
            return Response(304, b"", {"cache-control": "no-store", **named})
        response.headers |= named
    return response


async def exists(call: Call) -> Response:
    return _versioned(call, await call.store.stat(call.path), Response())


async def stat(call: Call) -> Response:
    entry = await call.store.stat(call.path)
    item = describe(entry, tagged=ext.VERSIONS in call.uses) | {"path": call.request.query["path"]}
    return _versioned(call, entry, json_response(item))


async def read(call: Call) -> Response:
    headers = call.request.headers
    asked = _RANGE.fullmatch(headers.get("range", "")) if ext.RANGE in call.uses else None
    first, last = asked.groups() if asked else ("", "")
    if first and last and int(last) < int(first):
        first = last = ""
    prefix = headers.get(ext.PREFIX_HEADER) if first else None
    # With If-Range alone, the whole file may be needed after all.
    spool = _ReplyBuffer(call, int(first) if first and (prefix or "if-range" not in headers) else 0)
    entry = await call.store.read(call.path, spool.write)
    size = spool.size
    response = Response(200, b"", {"content-type": BINARY, "x-content-type-options": "nosniff"})
    if prefix:
        if size < int(first) or spool.skipped.hexdigest() != prefix.lower():
            raise Refusal(412, f"{call.path!r} does not start with those bytes", path=call.path)
    elif "if-range" in headers and not (entry and headers["if-range"] == ext.etag(entry.tag)):
        first = last = ""
    if not first and not last:
        response.body = spool.body(0, size)
        return _versioned(call, entry, response)
    start = int(first) if first else max(size - int(last), 0)
    end = int(min(int(last) + 1 if first and last else math.inf, size))
    if start < end:
        response.status, response.body = 206, spool.body(start, end)
        response.headers["content-range"] = f"bytes {start}-{end - 1}/{size}"
    elif prefix:
        response = Response(204)
    else:
        raise Refusal(416, f"the file has {size} bytes", {"content-range": f"bytes */{size}"})
    return _versioned(call, entry, response)


async def read_many(call: Call) -> Response:
    paths = (await read_json(call.request, call.shared.memory, _Paths, 4 * MIB)).paths
    if len(paths) > ext.READ_MANY_FILES:
        raise TooLarge(f"one request reads at most {ext.READ_MANY_FILES} files")
    async with call.shared.bulk:
        files = await call.store.read_current(list(dict.fromkeys(paths)), ext.READ_MANY_BYTES)
    index = msgspec.json.encode({"items": [describe(entry, tagged=True) for entry, _ in files]})
    body = b"".join([index, b"\n", *(data for _, data in files)])
    return Response(200, body, {"content-type": ext.READ_MANY_TYPE, "cache-control": "no-store"})
