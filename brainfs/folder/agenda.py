"""Which paths are to be looked at and when, which deletions wait, and what cannot be synced."""

import contextlib
import logging
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import trio

from brainfs.folder.troubles import BeingWritten, NotYet
from brainfs.stores.errors import BrainMissing, StoreError, Unauthorized, Unavailable
from brainfs.stores.paths import ancestors
from brainfs.system.waking import Signal

log = logging.getLogger(__name__)

# All in seconds. Deletions wait until no more have come for a while, so that they are judged
# together, and so that a rename's two halves meet.
_DELETIONS_REST, _DELETIONS_LONGEST = 0.5, 30.0
# The pauses before a path is tried again, and for how long it may keep changing unreported.
_SHORTEST_PAUSE, _LONGEST_PAUSE, _LONGEST_BRIEF_PAUSE = 0.02, 30.0, 1.0
_PATIENCE = 10.0


class _PathSetback(NamedTuple):
    since: float
    # None while the path is only changing, or the store is away.
    cause: str | None
    outage: StoreError | None = None


class Agenda:
    """A path that is added stays until it is `done`, or until it is listed as a problem."""

    def __init__(self) -> None:
        self.changed = Signal()
        # Paths that one side has lost, each with whether that side is the folder.
        self.leaving: dict[str, bool] = {}
        # The files among them, by that side and by content or inode. The reconciler fills this
        # in, and the batches of a round share it until another path is held.
        self.lost: dict[tuple[bool, bytes | int], list[str]] = {}
        self._due: dict[str, float] = {}
        self._taken: set[str] = set()
        self._setbacks: dict[str, _PathSetback] = {}
        self._first_deletion = self._last_deletion = 0.0
        self._owed: list[set[str]] = []

    def __len__(self) -> int:
        return len({*self._due, *self._taken, *self.leaving} - self.problems().keys())

    def problems(self) -> dict[str, str]:
        return {path: one.cause for path, one in self._setbacks.items() if one.cause}

    def outage(self) -> StoreError | None:
        """The store's failure, if any path waits for the store to come back."""
        return next((one.outage for one in self._setbacks.values() if one.outage), None)

    def add(self, path: str) -> None:
        """Something has happened at `path`, which may have made or ended the folders above it."""
        self._due[path] = 0.0
        self._due.update(dict.fromkeys(ancestors(path), 0.0))
        self.changed.fire()

    def notice(self, path: str) -> None:
        """A scan has found a difference, which may be known already."""
        if path not in self._due:
            self.add(path)

    def again(self, path: str, pause: float = 0.0) -> None:
        """A step has been taken, and another may follow."""
        self._taken.discard(path)
        self.leaving.pop(path, None)
        self._due[path] = min(self._due.get(path, math.inf), trio.current_time() + pause)

    def hurry(self) -> None:
        self._due = dict.fromkeys(self._due, 0.0)
        self.changed.fire()

    def take(self) -> list[str]:
        """The paths that are due, each before the folder that it is in."""
        now = trio.current_time()
        paths = {path for path, when in self._due.items() if when <= now}
        for path in paths:
            del self._due[path]
        self._taken |= paths
        self.lost = {}
        return sorted(paths, reverse=True)

    def put_back(self, pause: float) -> None:
        """The work on what was taken has been broken off."""
        for path in list(self._taken):
            self.again(path, pause)

    def next_time(self) -> float:
        return min(self.deletions_due(), min(self._due.values(), default=math.inf))

    def hold(self, path: str, *, is_gone_here: bool) -> None:
        self._taken.discard(path)
        self._setbacks.pop(path, None)
        if path not in self.leaving:
            self._last_deletion = trio.current_time()
            self._first_deletion = self._first_deletion if self.leaving else self._last_deletion
        self.leaving[path], self.lost = is_gone_here, {}

    def deletions_due(self) -> float:
        if not self.leaving:
            return math.inf
        return min(self._last_deletion + _DELETIONS_REST, self._first_deletion + _DELETIONS_LONGEST)

    def take_deletions(self) -> list[str]:
        paths, self.leaving = sorted(self.leaving, reverse=True), {}
        self._taken.update(paths)
        return paths

    def done(self, path: str) -> None:
        self._setbacks.pop(path, None)
        self._settle(path)

    def _settle(self, path: str) -> None:
        self._taken.discard(path)
        self.leaving.pop(path, None)
        for owed in self._owed:
            owed.discard(path)

    @contextlib.contextmanager
    def trying(self, *paths: str) -> Iterator[None]:
        """A failure in the block sets these paths back, and no others."""
        try:
            yield
        except (NotYet, StoreError, OSError) as error:
            self.set_back(paths, error)

    def set_back(self, paths: Iterable[str], error: Exception) -> None:
        now = trio.current_time()
        outage = error if isinstance(error, Unavailable | Unauthorized | BrainMissing) else None
        for path in paths:
            old = self._setbacks.get(path, _PathSetback(now, None))
            cause: str | None = (isinstance(error, OSError) and error.strerror) or str(error)
            if isinstance(error, NotYet):
                cause = "it keeps changing" if now - old.since > _PATIENCE else None
            if cause:
                self._settle(path)
            cause = None if outage else cause
            if cause and cause != old.cause:
                log.info("%r cannot be synced: %s", path, cause)
            self._setbacks[path] = _PathSetback(old.since, cause, outage)
            is_brief = outage or isinstance(error, NotYet | BeingWritten)
            longest = _LONGEST_BRIEF_PAUSE if is_brief else _LONGEST_PAUSE
            self.again(path, min(max((now - old.since) / 2, _SHORTEST_PAUSE), longest))

    @contextlib.contextmanager
    def owed(self) -> Iterator[set[str]]:
        """The paths that are waiting now. Each leaves the set once it has been dealt with."""
        self._owed.append(paths := {*self._due, *self._taken, *self.leaving})
        try:
            yield paths
        finally:
            self._owed = [other for other in self._owed if other is not paths]
