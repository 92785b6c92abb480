"""The event stream's frames. Parsed here because httpx-sse buffers a line without limit."""

from collections.abc import Callable
from typing import Literal

import msgspec

from brainfs.stores.base import Event
from brainfs.stores.errors import Garbled, Invalid
from brainfs.stores.http import decode_json
from brainfs.stores.paths import check_path

# Servers ping every 25 s. Two missed pings mean that the stream is dead.
SILENCE_LIMIT = 55.0
_FRAME_LIMIT = 256 * 1024
_KINDS: dict[str, Literal["created", "deleted", "renamed"]] = {
    "created": "created",
    "deleted": "deleted",
    "renamed": "renamed",
}


class _Change(msgspec.Struct):
    kind: str
    path: str
    old_path: str | None = None
    reason: str | None = None


class EventParser:
    def __init__(self, emit: Callable[[Event], None]) -> None:
        self._emit = emit
        self._partial = b""
        self._after_cr = False
        self._name = b""
        self._data = bytearray()

    def feed(self, chunk: bytes) -> None:
        text = self._partial + (chunk.removeprefix(b"\n") if self._after_cr else chunk)
        self._after_cr = chunk.endswith(b"\r")
        *lines, self._partial = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n").split(b"\n")
        for line in lines:
            field, _, value = line.partition(b":")
            if not line:
                self._dispatch()
            elif field == b"event":
                self._name = value.strip()
            elif field == b"data":
                self._data += value + b"\n"
        if len(self._partial) + len(self._data) > _FRAME_LIMIT:
            raise Garbled("the server sent an event without an end")

    def _dispatch(self) -> None:
        name, data = self._name, bytes(self._data)
        self._name, self._data = b"", bytearray()
        if name == b"ready":
            self._emit(Event("ready"))
        elif name == b"change":
            change = decode_json(data, _Change)
            try:
                for path in (change.path, change.old_path or change.path):
                    check_path(path)
            except Invalid as error:
                raise Garbled(f"the server announced an impossible path: {error}") from None
            kind = _KINDS.get(change.kind)
            self._emit(
                Event(kind or "updated", change.path, change.old_path or None, change.reason)
            )
