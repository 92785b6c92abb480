"""The files that are still to be fetched in the background, and the order to take them in."""

import heapq
import math
from typing import NamedTuple

import trio
from cachetools import LRUCache

from brainfs.engine.replica.cache import SMALL
from brainfs.stores.base import Entry

_NOTES = (".md", ".markdown", ".txt", ".org")
_TINY = 64 * 1024
# In seconds. A file that is due again within `_CALM` waits twice as long as it did the last time.
_CALM = 10.0
_LONGEST_REST = 30.0


def rank(entry: Entry) -> tuple[int, str]:
    """Notes come first, then other small files, then large ones by size."""
    if entry.size > SMALL:
        return entry.size, entry.path
    return 0 if entry.path.endswith(_NOTES) else 1 if entry.size <= _TINY else 2, entry.path


class _Rest(NamedTuple):
    until: float
    length: float


class Backlog:
    """A queue of paths to fetch, in which a file that keeps changing holds no other up."""

    def __init__(self) -> None:
        self._due: list[tuple[int, str]] = []
        self._resting: list[tuple[float, tuple[int, str]]] = []
        self._paths: set[str] = set()
        self._rests: LRUCache[str, _Rest] = LRUCache(10_000)

    def add(self, entry: Entry, *, again: bool) -> None:
        """A file that is added `again` and again, as it keeps changing or failing, has to wait."""
        if entry.path in self._paths:
            return
        self._paths.add(entry.path)
        if not again:
            heapq.heappush(self._due, rank(entry))
            return
        now, last, length = trio.current_time(), self._rests.get(entry.path), 0.0
        if last and now < last.until + _CALM:
            length = min(max(2 * last.length, 1), _LONGEST_REST)
        self._rests[entry.path] = _Rest(now + length, length)
        heapq.heappush(self._resting, (now + length, rank(entry)))

    def wake(self) -> None:
        """End the rests that are over."""
        while self._resting and self._resting[0][0] <= trio.current_time():
            heapq.heappush(self._due, heapq.heappop(self._resting)[1])

    @property
    def next_wake(self) -> float:
        return self._resting[0][0] if self._resting else math.inf

    def first(self) -> str | None:
        return self._due[0][1] if self._due else None

    def pop(self) -> None:
        self._paths.remove(heapq.heappop(self._due)[1])
        if not self._paths:
            self._paths = set()  # An emptied set keeps its room.
