"""A copy of the tree partition that a poll keeps current, so that listings need not scan."""

import contextlib
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Literal

import trio

from brainfs.stores.errors import Forbidden
from brainfs.stores.interface import Event
from brainfs.stores.k2v.client import Item, K2vClient
from brainfs.stores.k2v.layout import K2vVersion, decode_version
from brainfs.stores.k2v.table import Table
from brainfs.stores.paths import is_reserved

_POLL_SECONDS = 5
# For this long after a listing, polls take Garage's shortest time of one second. A reply that is
# no older than that shows that the node is there, which spares the next listing a request.
_IN_USE = 120.0
_RECENT = 1.3
# A poll that is this late may have been dropped on the way.
_OVERDUE = 2.0
# A poll that begins while Garage is storing a write can skip that write. So this long after any
# news, the poll is repeated from the marker before the news.
_SWEEP_AFTER = 0.3
# Garage collects tombstones without telling a poll, so the whole tree is compared this often.
_RESNAPSHOT_PERIOD = 600.0
_STEP = 1000


def _state(item: Item | None) -> set[bytes | None]:
    return set(item.v) if item and item.values else set()


class Mirror:
    """Answers listings while `follow` runs. A stale key must be read from Garage."""

    def __init__(self, client: K2vClient, partition: str, items: Table) -> None:
        self._client = client
        self._partition = partition
        # The live items.
        self.items = items
        # Keys of which this process knows a state that the poll has not brought yet.
        self.stale: set[str] = set()
        # For those that were read since the last write to them, that state.
        self._awaited: dict[str, set[bytes | None]] = {}
        self._good_until = 0.0
        self._failovers = 0
        self._heard_at = -math.inf
        self._used_at = trio.current_time()

    @property
    def is_current(self) -> bool:
        return trio.current_time() < self._good_until and self._failovers == self._client.failovers

    @property
    def is_recent(self) -> bool:
        return trio.current_time() < self._heard_at + _RECENT

    def expire(self) -> None:
        self._good_until = 0.0

    def compare(self, keys: Sequence[str], found: Mapping[str, Item], *, is_latest: bool) -> None:
        """Learn what a read of `keys` found. If a write has overtaken it, the key stays stale."""
        held = self.items.get(keys)
        for key in keys:
            if (read := _state(found.get(key))) != _state(held.get(key)):
                self.invalidate(key)
                if is_latest:
                    self._awaited[key] = read
            elif is_latest:
                self._confirm(key)

    def invalidate(self, key: str) -> None:
        self.stale.add(key)
        self._awaited.pop(key, None)

    def _confirm(self, key: str) -> None:
        self.stale.discard(key)
        self._awaited.pop(key, None)

    def page(
        self, prefix: str, start: str, limit: int, fresh: Mapping[str, Item | None]
    ) -> tuple[list[Item], str | None]:
        """Like a range read, with `fresh` in place of what the mirror holds for its keys."""
        self._used_at = trio.current_time()
        items = self.items.range(prefix, start, limit + 1 + len(fresh))
        if fresh:
            items = [item for item in items if item.sk not in fresh]
            read = (item for item in fresh.values() if item and item.values)
            items += (item for item in read if item.sk >= start and item.sk.startswith(prefix))
            items.sort(key=lambda item: item.sk)
        return items[:limit], items[limit].sk if len(items) > limit else None

    async def follow(self, emit: Callable[[Event], None]) -> None:
        ready = False
        try:
            while True:
                snapshot = await self._client.poll_range(self._partition, None, _POLL_SECONDS)
                if snapshot is None:
                    continue
                await self._take_all(snapshot.items, emit if ready else None)
                if not ready:
                    emit(Event("ready"))
                ready, marker = True, snapshot.seen_marker
                del snapshot
                await self._poll(marker, emit)
        except Forbidden:  # Polling takes the right to write. Without it, expiry does the job.
            self.expire()
            await trio.sleep_forever()

    async def _poll(self, swept: str, emit: Callable[[Event], None]) -> None:
        async def news(marker: str, seconds: int) -> str | None:
            poll = await self._client.poll_range(self._partition, marker, seconds)
            self._trust()
            self._take(poll.items if poll else [], emit)
            return poll.seen_marker if poll else None

        renew_at = trio.current_time() + _RESNAPSHOT_PERIOD
        while trio.current_time() < renew_at:
            in_use = trio.current_time() < self._used_at + _IN_USE
            if marker := await news(swept, 1 if in_use else _POLL_SECONDS):
                with trio.move_on_after(_SWEEP_AFTER):
                    while True:
                        marker = await news(marker, 1) or marker
                swept = await news(swept, 1) or swept

    async def _take_all(self, items: list[Item], emit: Callable[[Event], None] | None) -> None:
        """Take in the whole partition, in steps between which other work goes on."""
        present = {item.sk for item in items}
        items = [*(Item(key, "", []) for key in self.items if key not in present), *items]
        for first in range(0, len(items), _STEP):
            await trio.lowlevel.checkpoint()
            self._take(items[first : first + _STEP], emit)
        self._trust()

    def _take(self, items: Sequence[Item], emit: Callable[[Event], None] | None) -> None:
        events = self._changes(items) if emit else []
        self.items.update(items)
        for item in items if self._awaited else ():
            if self._awaited.get(item.sk) == _state(item):
                self._confirm(item.sk)
        if emit:
            for event in events:
                emit(event)

    def _trust(self) -> None:
        self._heard_at = trio.current_time()
        self._good_until = self._heard_at + _POLL_SECONDS + _OVERDUE
        self._failovers = self._client.failovers

    def _changes(self, items: Sequence[Item]) -> list[Event]:
        events, held = [], self.items.get([item.sk for item in items])
        for item in items:
            old = held.get(item.sk)
            if item.values and _state(old) != _state(item):
                version = decode_version(item.sk, item.values[0])
                entry = version.entry() if len(item.v) == 1 else None
                author = version.author if entry and version.author else None
                kind: Literal["updated", "created"] = "updated" if old else "created"
                events.append(Event(kind, version.path, author=author, entry=entry))
            elif old and not item.values:
                events.append(Event("deleted", decode_version(old.sk, old.values[0]).path))
        return [event for event in events if not is_reserved(event.path)]


class Mirrors:
    """One mirror for each watch that is running."""

    def __init__(self, client: K2vClient, partition: str) -> None:
        self._client = client
        self._partition = partition
        self._running: list[Mirror] = []
        # Counts this process's writes to the tree.
        self.writes = 0

    def current(self) -> Mirror | None:
        return next((mirror for mirror in self._running if mirror.is_current), None)

    def versions(self, key: str) -> list[K2vVersion]:
        """Some that the key has held, however long ago."""
        item = self._running[0].items.get([key]).get(key) if self._running else None
        return [decode_version(key, value) for value in item.values] if item else []

    def compare(self, keys: Sequence[str], found: Mapping[str, Item], writes: int) -> None:
        """`writes` is the count from when the read was sent."""
        for mirror in self._running:
            mirror.compare(keys, found, is_latest=writes == self.writes)

    def invalidate(self, keys: Sequence[str]) -> None:
        self.writes += bool(keys)
        for mirror, key in itertools.product(self._running, keys):
            mirror.invalidate(key)

    async def follow(self, emit: Callable[[Event], None]) -> None:
        with contextlib.ExitStack() as leaving:
            items = leaving.enter_context(contextlib.closing(Table()))
            self._running.append(mirror := Mirror(self._client, self._partition, items))
            leaving.callback(self._running.remove, mirror)
            leaving.callback(mirror.expire)
            await mirror.follow(emit)
