"""A copy of the tree partition that a poll keeps current, so that listings need not scan."""

import bisect
import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import trio

from brainfs.stores.base import Event
from brainfs.stores.errors import Forbidden
from brainfs.stores.k2v.client import Client, Item
from brainfs.stores.k2v.layout import decode_version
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


def _state(item: Item | None) -> set[bytes | None]:
    return set(item.v) if item and item.values else set()


class Mirror:
    def __init__(self, client: Client, partition: str) -> None:
        self._client = client
        self._partition = partition
        # The live items, and their keys in order.
        self._items: dict[str, Item] = {}
        self._keys: list[str] = []
        # Keys of which this process knows a state that the poll has not brought yet.
        self.doubted: set[str] = set()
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

    def compare(self, keys: Iterable[str], found: Mapping[str, Item], *, is_latest: bool) -> None:
        """Learn what a read of `keys` found. If a write has overtaken it, it ends no doubt."""
        for key in keys:
            read, held = found.get(key), self._items.get(key)
            if _state(read) != _state(held):
                self.doubt(key)
                if is_latest:
                    self._awaited[key] = _state(read)
            elif is_latest:
                self._confirm(key)

    def doubt(self, key: str) -> None:
        self.doubted.add(key)
        self._awaited.pop(key, None)

    def _confirm(self, key: str) -> None:
        self.doubted.discard(key)
        self._awaited.pop(key, None)

    def page(
        self, prefix: str, start: str, limit: int, fresh: Mapping[str, Item | None]
    ) -> tuple[list[Item], str | None]:
        """Like a range read, with `fresh` in place of what the mirror holds for its keys."""
        self._used_at = trio.current_time()
        first = bisect.bisect_left(self._keys, start)
        held = self._keys[first : first + limit + 1 + len(fresh)]
        keys = sorted({*held, *(key for key in fresh if key >= start)})
        live = (
            item
            for key in itertools.takewhile(lambda key: key.startswith(prefix), keys)
            if (item := fresh[key] if key in fresh else self._items[key]) and item.values
        )
        items = list(itertools.islice(live, limit + 1))
        return items[:limit], items[limit].sk if len(items) > limit else None

    async def follow(self, emit: Callable[[Event], None]) -> None:
        ready = False
        try:
            while True:
                snapshot = await self._client.poll_range(self._partition, None, _POLL_SECONDS)
                if snapshot is None:
                    continue
                present = {item.sk for item in snapshot.items}
                gone = [Item(key, "", []) for key in self._items.keys() - present]
                events = self._apply([*gone, *snapshot.items])
                self._trust()
                for event in events if ready else [Event("ready")]:
                    emit(event)
                ready, marker = True, snapshot.seen_marker
                del snapshot, events, present
                await self._poll(marker, emit)
        except Forbidden:  # Polling takes the right to write. Without it, expiry does the job.
            self._good_until = 0.0
            await trio.sleep_forever()

    async def _poll(self, swept: str, emit: Callable[[Event], None]) -> None:
        async def news(marker: str, seconds: int) -> str | None:
            poll = await self._client.poll_range(self._partition, marker, seconds)
            events = self._apply(poll.items) if poll else []
            self._trust()
            for event in events:
                emit(event)
            return poll.seen_marker if poll else None

        renew_at = trio.current_time() + _RESNAPSHOT_PERIOD
        while trio.current_time() < renew_at:
            in_use = trio.current_time() < self._used_at + _IN_USE
            if marker := await news(swept, 1 if in_use else _POLL_SECONDS):
                with trio.move_on_after(_SWEEP_AFTER):
                    while True:
                        marker = await news(marker, 1) or marker
                swept = await news(swept, 1) or swept

    def _trust(self) -> None:
        self._heard_at = trio.current_time()
        self._good_until = self._heard_at + _POLL_SECONDS + _OVERDUE
        self._failovers = self._client.failovers

    def _apply(self, items: Iterable[Item]) -> list[Event]:
        events = []
        for item in items:
            old = self._items.get(item.sk)
            if self._awaited.get(item.sk) == _state(item):
                self._confirm(item.sk)
            if values := item.values:
                if _state(old) != _state(item):
                    version = decode_version(item.sk, values[0])
                    entry = version.entry() if len(item.v) == 1 else None
                    events.append(Event("updated" if old else "created", version.path, entry=entry))
                if old is None:
                    bisect.insort(self._keys, item.sk)
                self._items[item.sk] = item
            elif old:
                events.append(Event("deleted", decode_version(old.sk, old.values[0]).path))
                del self._items[item.sk]
                del self._keys[bisect.bisect_left(self._keys, item.sk)]
        return [event for event in events if not is_reserved(event.path)]


class Mirrors:
    """One mirror for each watch that is running."""

    def __init__(self, client: Client, partition: str) -> None:
        self._client = client
        self._partition = partition
        self._running: list[Mirror] = []
        # Counts this process's writes to the tree.
        self.writes = 0

    def current(self) -> Mirror | None:
        return next((mirror for mirror in self._running if mirror.is_current), None)

    def compare(self, keys: Sequence[str], found: Mapping[str, Item], writes: int) -> None:
        """`writes` is the count from when the read was sent."""
        for mirror in self._running:
            mirror.compare(keys, found, is_latest=writes == self.writes)

    def doubt(self, keys: Sequence[str]) -> None:
        self.writes += bool(keys)
        for mirror, key in itertools.product(self._running, keys):
            mirror.doubt(key)

    async def follow(self, emit: Callable[[Event], None]) -> None:
        with contextlib.ExitStack() as leaving:
            self._running.append(mirror := Mirror(self._client, self._partition))
            leaving.callback(self._running.remove, mirror)
            await mirror.follow(emit)
