"""The event stream's frames. Parsed here because httpx-sse buffers a line without limit."""

import re
from collections.abc import Callable
from typing import Literal

import msgspec
import trio

from brainfs.stores.brain import extensions as ext
from brainfs.stores.brain.wire import ListingItem, tag_in
from brainfs.stores.errors import Garbled, Invalid, Unavailable
from brainfs.stores.http import decode_json
from brainfs.stores.interface import Event
from brainfs.stores.paths import check_path

# Servers ping every 25 s. Two missed pings mean that the stream is dead.
SILENCE_LIMIT = 55.0
# Heartbeats that take longer than this leave gaps in a cache that lasts a second. After so long
# without a quicker one, a new stream is tried.
_LATE, _LATE_LIMIT = 0.7, 60.0
_NUMBER = re.compile(rb" ?(\d{1,15})\n")
_FRAME_LIMIT = 256 * 1024
_POSITION = re.compile(rb" ?([!-~]{1,200})")
_KINDS: dict[str, Literal["created", "deleted", "renamed"]] = {
    "created": "created",
    "deleted": "deleted",
    "renamed": "renamed",
}


class _ChangeFrame(msgspec.Struct):
    kind: str
    path: str
    old_path: str | None = None
    reason: str | None = None


class _ExtendedChange(_ChangeFrame):
    author: str | None = None
    item: ListingItem | None = None
    old_etag: str = ""


class StreamClock:
    """Tells how old a heartbeat can be, without any agreement between the two machines' clocks.

    The server counts from the start of the stream, which cannot lie before the request for it.
    """

    def __init__(self) -> None:
        """To be made before the request is sent."""
        self._start = self._timely_at = trio.current_time()

    def age(self, elapsed: float) -> float:
        """Raises `Unavailable` once all have long been late, as drifting clocks can make them."""
        now = trio.current_time()
        self._start = min(self._start, now - elapsed)  # This machine may have slept.
        age = now - elapsed - self._start
        if age < _LATE:
            self._timely_at = now
        elif now - self._timely_at > _LATE_LIMIT:
            raise Unavailable(f"its heartbeats come up to {age:.1f} s late")
        return age


class EventParser:
    """Turns the stream's bytes into events, wherever its chunks end, and in bounded memory."""

    def __init__(
        self,
        emit: Callable[[Event], None],
        offer: frozenset[str] = frozenset(),
        clock: StreamClock | None = None,
    ) -> None:
        self._emit = emit
        self._clock = clock
        self._offer = offer
        # The id of the latest frame. It stays empty unless the server can replay.
        self.position = ""
        # How many erasures the brain has had, if the stream has said so since this was reset.
        self.erasures = 0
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
            elif field == b"id" and ext.REPLAY in self._offer:
                self.position = match[1].decode() if (match := _POSITION.fullmatch(value)) else ""
            elif field == b"data":
                self._data += value + b"\n"
        if len(self._partial) + len(self._data) > _FRAME_LIMIT:
            raise Garbled("the server sent an event without an end")

    def _dispatch(self) -> None:
        name, data = self._name, bytes(self._data)
        self._name, self._data = b"", bytearray()
        if name == b"ready":
            self._emit(Event("ready"))
        elif name == b"resumed" and ext.REPLAY in self._offer:
            self._emit(Event("resumed"))
        elif name == b"heartbeat" and ext.HEARTBEAT in self._offer:
            # One without a time may have been held up for any length of it.
            if self._clock and (timed := _NUMBER.fullmatch(data)):
                self._emit(Event("heartbeat", age=self._clock.age(int(timed[1]) / 1000)))
        elif name == b"erasures" and (count := _NUMBER.fullmatch(data)):
            self.erasures = int(count[1])
        elif name == b"change":
            change = decode_json(
                data, _ExtendedChange if ext.REPLAY in self._offer else _ChangeFrame
            )
            try:
                for path in (change.path, change.old_path or change.path):
                    check_path(path)
            except Invalid as error:
                raise Garbled(f"the server announced an impossible path: {error}") from None
            author, entry, old_tag = None, None, ""
            if isinstance(change, _ExtendedChange):
                author, item = change.author, change.item
                if item and item.path == change.path and ext.VERSIONS in self._offer:
                    entry, old_tag = item.entry(tagged=True), tag_in(change.old_etag)
            kind = _KINDS.get(change.kind)
            event = Event(
                kind or "updated",
                change.path,
                change.old_path or None,
                change.reason,
                author,
                entry,
                old_tag=old_tag,
            )
            self._emit(event)
