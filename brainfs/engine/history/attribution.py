"""What the store's events say of a change that a listing finds: when, by whom and why."""

from typing import NamedTuple

import trio
from cachetools import TTLCache

from brainfs.engine.history.records import Observation
from brainfs.stores.base import Entry
from brainfs.stores.interface import Event
from brainfs.stores.paths import ancestors, is_within
from brainfs.text import when

# For how many seconds an event explains a change.
_LIFE = 30.0
_MOST = 50_000


class Attribution(NamedTuple):
    """An event, and when it came."""

    time: int
    event: Event
    # The name that an earlier event moved it from.
    old_path: str | None = None

    @property
    def is_creation(self) -> bool:
        return self.event.kind in ("created", "renamed")


class Attributions:
    """Keeps the latest event of each path for a while, until a listing finds its change."""

    def __init__(self) -> None:
        # The latest period in which the store's events were not followed.
        self.gap = 0, 0
        self._by_path: TTLCache[str, Attribution] = TTLCache(_MOST, _LIFE, trio.current_time)
        self._has_heard = False

    def add(self, path: str, event: Event) -> None:
        self._has_heard, old_path = True, None
        if (earlier := self._by_path.get(path)) and event.kind != "deleted":
            was_moved_here = earlier.event.path == path
            old_path = (earlier.event.old_path if was_moved_here else None) or earlier.old_path
        self._by_path[path] = Attribution(when.now(), event, old_path)

    def drop(self, path: str) -> None:
        self._by_path.pop(path, None)

    def take(self, path: str, *, is_gone: bool) -> Attribution | None:
        """The event that named `path`, or that renamed or deleted a folder above it."""
        if not self._has_heard:  # As during a first listing, which asks about each file.
            return None
        if attribution := self._by_path.pop(path, None):
            # The echo of an earlier write does not say when the file went, nor who deleted it.
            is_write = attribution.event.kind != "deleted" and attribution.event.path == path
            if not (is_gone and is_write):
                return attribution
        above = filter(None, map(self._by_path.get, ancestors(path)))
        return next((n for n in above if n.event.kind in ("renamed", "deleted")), None)

    def time_of(
        self, old: Entry | None, entry: Entry | None, attribution: Attribution | None, now: int
    ) -> int:
        """An mtime can be set to anything, so it counts only if it lies in the gap.

        One that has gone back, as when a backup is unpacked, is not the time of that change.
        """
        if attribution:
            return attribution.time
        if old and entry and entry.mtime_ns < old.mtime_ns:
            return now
        if entry and self.gap[0] < entry.mtime_ns // 1000 < min(self.gap[1], now):
            return entry.mtime_ns // 1000
        return now


def attribute(observation: Observation, event: Event) -> None:
    # JSON from a server can hold half of a surrogate pair, which has no UTF-8.
    observation.author, observation.reason = (
        text and text.encode(errors="replace").decode() for text in (event.author, event.reason)
    )
    path = observation.path
    if event.old_path and is_within(path, event.path):
        observation.other = event.old_path + path[len(event.path) :]
