"""Watches the few operations that nothing can guard, so that no loss goes unreported."""

from collections import Counter
from collections.abc import Iterable, Sequence

import trio
from cachetools import TTLCache

from brainfs.stores.interface import Event

# An event that left the server before a commit's reply has arrived this long after it.
_GRACE = 0.15
# The event of an own commit comes within this time, or has been dropped.
_OWN_EVENT_TIME = 30.0


class Overwrites:
    """Tells from events whether somebody else wrote to a path between its check and its commit."""

    def __init__(self) -> None:
        # For each path that was last checked, the events since then, less those of own commits.
        self._foreign: Counter[str] = Counter()
        self._own: TTLCache[str, int] = TTLCache(20_000, _OWN_EVENT_TIME, trio.current_time)
        self._exposed: list[str] = []

    def record_check(self, paths: Iterable[str]) -> None:
        self._foreign, self._exposed = Counter(dict.fromkeys(paths, 0)), []

    def record_commit(self, written: Iterable[str], exposed: Iterable[str]) -> None:
        self._exposed = list(exposed)
        for path in written:
            self._own[path] = self._own.get(path, 0) + 1

    def hear(self, event: Event) -> None:
        if event.kind == "deleted":
            return
        if self._own.get(event.path):
            self._own[event.path] -= 1
        elif event.path in self._foreign:
            self._foreign[event.path] += 1

    async def suspects(self, landed: Sequence[str]) -> list[str]:
        exposed = set(landed).intersection(self._exposed)
        if exposed:
            await trio.sleep(_GRACE)
        return sorted(path for path in exposed if self._foreign[path])
