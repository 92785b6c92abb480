"""What others have lately done on the store, as far as events and listings tell."""

import math
from collections import deque
from collections.abc import Iterable

import trio
from cachetools import LRUCache

from brainfs.engine.replica.tree import Difference

_MOST_PATHS = 20_000
# The event of an own commit comes within this time, or has been dropped.
_OWN_EVENT_TIME = 2.0
# The two halves of a rename can be found by different listings, in either order.
_RENAME_TIME = 2.0


class Traffic:
    """Knows which events of own commits are still to come, and notices files that moved."""

    def __init__(self) -> None:
        self._expected: LRUCache[str, deque[float]] = LRUCache(_MOST_PATHS)
        self._arrived: LRUCache[str, float] = LRUCache(_MOST_PATHS)
        self._departed: LRUCache[str, float] = LRUCache(_MOST_PATHS)
        self._last_arrival = -math.inf

    def record_event(self, path: str) -> None:
        expected = self._expected.get(path)
        while expected and expected[0] < trio.current_time():
            expected.popleft()
        if expected:
            expected.popleft()

    def awaits_own_event(self, path: str) -> bool:
        """Whether the feed may still be behind a commit of this mount to `path`."""
        return any(until >= trio.current_time() for until in self._expected.get(path, ()))

    def withdraw_own_event(self, path: str) -> None:
        """The commit has not landed."""
        if expected := self._expected.get(path):
            expected.pop()

    def expect_own_event(self, path: str) -> None:
        """A commit to `path` is about to be sent."""
        self._expected.setdefault(path, deque()).append(math.inf)

    def commit_ended(self, path: str) -> None:
        if expected := self._expected.get(path):
            until = trio.current_time() + _OWN_EVENT_TIME
            self._expected[path] = deque(min(due, until) for due in expected)

    def record_differences(self, differences: Iterable[Difference]) -> None:
        now = trio.current_time()
        for path, old, new, is_news in differences:
            if new is None:
                self._departed[path] = now
            elif old is None and not new.is_dir:
                self._last_arrival = now
                if is_news:
                    self._arrived[path] = now

    def departed(self, path: str) -> bool:
        """Whether a listing has found the file gone."""
        return path in self._departed

    def may_have_moved(self, path: str) -> bool:
        """Whether any file has turned up since that at `path` went."""
        return self._last_arrival >= self._departed.get(path, math.inf) - _RENAME_TIME

    def arrivals_since(self, path: str) -> list[str]:
        """The files that are known to be new since that at `path` went."""
        since = self._departed.get(path, math.inf) - _RENAME_TIME
        return [other for other, when in list(self._arrived.items()) if when >= since]
