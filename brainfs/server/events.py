"""The event stream. A subscriber gets every change in order, or is disconnected."""

import itertools
import logging
import math
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import msgspec
import trio

from brainfs.server.messages import Send
from brainfs.server.wire import describe
from brainfs.stores.base import MIB
from brainfs.stores.brain.extensions import etag, timestamp
from brainfs.stores.errors import StoreError
from brainfs.stores.interface import Event, Store

log = logging.getLogger(__name__)

PING_PERIOD = 25.0
# The buffer holds at least this many changes, unless they fill half of its bytes.
MOST_QUEUED = 8192
_BUFFER_BYTES = 16 * MIB
# How long a store stays watched for a subscriber that may come back.
_LINGER = 600.0
_BYTES_AT_ONCE = 32 * 1024
# A heartbeat that is older than this says nothing about now.
_HEARTBEAT_LIFE = 0.5
# Each subscriber pauses this long, times their number, after a send. Changes then go out in
# groups, and many streams cannot take all of the server's time.
_PAUSE_EACH = 0.0004


class _ChangeFrames(NamedTuple):
    plain: bytes
    extended: bytes


@dataclass(frozen=True)
class Wishes:
    """What a subscriber has asked of its event stream."""

    # Whether frames carry positions, authors and versions.
    replay: bool = False
    last_id: str = ""
    heartbeats: bool = False
    # Whether a heartbeat says how long after the start of the stream it was true.
    timed: bool = False
    erasures: bool = False


class _EventBuffer:
    """The latest changes of one unbroken watch. A position counts the changes up to it."""

    def __init__(self) -> None:
        self.epoch = secrets.token_hex(8).encode()
        self.is_ready = False
        self.has_ended = False
        self.start = 0
        self.changes: list[_ChangeFrames] = []
        self.beat_at = -math.inf
        # How many erasures the brain has had, if one came during this watch.
        self.erasures = 0
        # These are replaced each time that they are set. The second is for heartbeats too.
        self.news, self.pulse = trio.Event(), trio.Event()
        self._bytes = 0

    @property
    def end(self) -> int:
        return self.start + len(self.changes)

    def position(self, last_id: str) -> int | None:
        """Where a replay begins, if all that follows `last_id` is still here."""
        epoch, _, number = last_id.encode().partition(b"-")
        known = epoch == self.epoch and number.isdigit() and len(number) < 20
        return int(number) if known and self.start <= int(number) <= self.end else None

    def add(self, event: Event) -> None:
        if event.kind == "heartbeat":
            self.beat_at = trio.current_time() - event.age
            self.pulse.set()
            self.pulse = trio.Event()
            return
        if event.kind in ("ready", "resumed"):
            # A second "ready" means a gap, which no position may reach across.
            self.has_ended |= self.is_ready and event.kind == "ready"
            self.is_ready = True
        else:
            self.changes.append(change := _encode(event))
            self._bytes += len(change.plain) + len(change.extended)
            if len(self.changes) >= 2 * MOST_QUEUED or self._bytes > _BUFFER_BYTES:
                self.start += (half := len(self.changes) // 2)
                del self.changes[:half]
                self._bytes = sum(len(c.plain) + len(c.extended) for c in self.changes)
        self.wake()

    def wake(self) -> None:
        self.news.set()
        self.pulse.set()
        self.news, self.pulse = trio.Event(), trio.Event()


def _encode(event: Event) -> _ChangeFrames:
    def given(**fields: object) -> dict[str, object]:
        return {name: value for name, value in fields.items() if value}

    plain = given(kind=event.kind, path=event.path, when=timestamp(time.time_ns()))
    plain |= given(old_path=event.old_path, reason=event.reason)
    item = event.entry and describe(event.entry, tagged=True)
    old_etag = event.old_tag and etag(event.old_tag)
    extended = plain | given(author=event.author, item=item, old_etag=old_etag)
    return _ChangeFrames(msgspec.json.encode(plain), msgspec.json.encode(extended))


class Hub:
    """Shares one watch on a store among its subscribers."""

    def __init__(self, store: Store, nursery: trio.Nursery) -> None:
        self._store = store
        self._nursery = nursery
        self._subscribers = 0
        self._buffer: _EventBuffer | None = None
        self._watch = trio.CancelScope()

    async def _follow(self, buffer: _EventBuffer, scope: trio.CancelScope) -> None:
        try:
            with scope:
                await self._store.watch(buffer.add, heartbeats=True)
        except StoreError as error:
            log.info("the store's change feed broke: %s", error)
        except Exception:
            log.exception("the store's change feed failed")
        finally:
            buffer.has_ended = True
            buffer.wake()
            if self._buffer is buffer:
                self._buffer = None

    def announce_erasures(self, count: int) -> None:
        """For clients that only listen, and so see no reply's header."""
        if self._buffer:
            self._buffer.erasures = count
            self._buffer.wake()

    async def stream(self, wishes: Wishes, is_allowed: Callable[[], bool], send: Send) -> None:
        """Returns when the subscriber has to start again."""
        if self._buffer is None or self._buffer.has_ended or self._watch.cancel_called:
            self._watch.cancel()
            self._buffer, self._watch = _EventBuffer(), trio.CancelScope()
            self._nursery.start_soon(self._follow, self._buffer, self._watch)
        self._subscribers += 1
        self._watch.deadline = math.inf
        subscriber = _Subscriber(self._buffer, wishes)
        try:
            while is_allowed() and (frames := subscriber.due()) is not None:
                if frames:
                    await send(frames)
                    await trio.sleep(self._subscribers * _PAUSE_EACH * subscriber.is_level)
                else:
                    await subscriber.wait()
        finally:
            self._subscribers -= 1
            if not self._subscribers:
                self._watch.deadline = trio.current_time() + _LINGER


class _Subscriber:
    def __init__(self, buffer: _EventBuffer, wishes: Wishes) -> None:
        self._buffer = buffer
        self._wishes = wishes
        # None until the opening frame has been sent.
        self._position: int | None = None
        self._erasures = 0
        self._serials = itertools.count(1)
        self._began = self._beat_at = trio.current_time()
        self._ping_at = trio.current_time() + PING_PERIOD

    @property
    def is_level(self) -> bool:
        return self._position == self._buffer.end

    async def wait(self) -> None:
        with trio.move_on_at(self._ping_at):
            await (self._buffer.pulse if self._wishes.heartbeats else self._buffer.news).wait()

    def _frame(self, name: bytes, data: bytes) -> bytes:
        if not self._wishes.replay:
            identity = b"id: %d\n" % next(self._serials)
        elif self._position is None:
            identity = b""
        else:
            identity = b"id: %b-%d\n" % (self._buffer.epoch, self._position)
        return b"%bevent: %b\ndata: %b\n\n" % (identity, name, data)

    def due(self) -> bytes | None:
        """The frames to send now, or None if the stream cannot go on without a gap."""
        buffer, now, frames = self._buffer, trio.current_time(), bytearray()
        if self._position is None and buffer.is_ready:
            resumed = buffer.position(self._wishes.last_id) if self._wishes.replay else None
            self._position = buffer.end if resumed is None else resumed
            frames += self._frame(b"ready" if resumed is None else b"resumed", b"ok")
        if buffer.has_ended or (self._position is not None and self._position < buffer.start):
            return None
        while self._position is not None and not self.is_level and len(frames) < _BYTES_AT_ONCE:
            change = buffer.changes[self._position - buffer.start]
            self._position += 1
            frames += self._frame(
                b"change", change.extended if self._wishes.replay else change.plain
            )
        if (
            self._wishes.erasures
            and self._position is not None
            and self._erasures != buffer.erasures
        ):
            self._erasures = buffer.erasures
            frames += self._frame(b"erasures", b"%d" % buffer.erasures)
        is_fresh = buffer.beat_at > max(self._beat_at, now - _HEARTBEAT_LIFE)
        if self._wishes.heartbeats and self.is_level and is_fresh:
            self._beat_at = buffer.beat_at
            milliseconds = b"%d" % ((buffer.beat_at - self._began) * 1000)
            frames += self._frame(b"heartbeat", milliseconds if self._wishes.timed else b"ok")
        if now >= self._ping_at:
            self._ping_at = now + PING_PERIOD
            frames += self._frame(b"ping", b"keepalive")
        return bytes(frames)
