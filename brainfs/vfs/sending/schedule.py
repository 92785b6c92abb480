"""When each change goes out, and with which others."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import trio

from brainfs.stores.base import Traits
from brainfs.stores.paths import split
from brainfs.vfs.edits.overlay import Overlay
from brainfs.vfs.edits.records import Change
from brainfs.vfs.replica.link import Signal

# From a file's last close to its batch. It lets a save's steps collapse into their net effect.
DELAY = 0.07
# A batch also takes what would be due this soon after it.
_EARLY = 0.04
_LINGER = 2.0


def delay_for(path: str) -> float:
    """Editors normally remove a backup at once, and vim the file that it probes a folder with."""
    return _LINGER if path.endswith("~") or split(path)[1] == "4913" else DELAY


@dataclass
class Trouble:
    """A change that failed by itself."""

    error: Exception
    attempts: int
    retry_at: float
    refused: bool


class Schedule:
    def __init__(self, overlay: Overlay, traits: Traits) -> None:
        self.due: dict[str, float] = {}
        # Journalled by a `close` that may not be the file's last, so perhaps half-written.
        self.held: set[str] = set()
        self.troubles: dict[str, Trouble] = {}
        self.wakeup = Signal()
        self._overlay = overlay
        self._traits = traits
        self._alarm = math.inf

    def add(self, path: str, delay: float = DELAY) -> None:
        due = min(self.due.get(path, math.inf), trio.current_time() + delay)
        self.due[path] = due
        self.held.discard(path)
        if due < self._alarm:
            self._alarm = due
            self.wakeup.fire()

    def renew(self, path: str, delay: float = DELAY) -> None:
        """The change at `path` is a new one, which has not been waiting or failing."""
        self.forget(path)
        self.add(path, delay)

    def forget(self, path: str) -> None:
        self.due.pop(path, None)
        self.troubles.pop(path, None)
        self.held.discard(path)

    def hurry(self, paths: Iterable[str]) -> None:
        """Send `paths` now, along with all that is closed and only waiting out its delay."""
        soon = trio.current_time() + DELAY
        self.due.update((path, 0.0) for path, due in self.due.items() if due <= soon)
        for path in paths:
            self.add(path, 0)
        self.wakeup.fire()

    def _when(self, path: str) -> float:
        trouble = self.troubles.get(path)
        return max(self.due[path], trouble.retry_at) if trouble else self.due[path]

    async def next_batch(self) -> list[Change]:
        while True:
            now = trio.current_time()
            times = {path: self._when(path) for path in self.due if path not in self.held}
            if min(times.values(), default=math.inf) <= now:
                ready = [path for path, when in times.items() if when <= now + _EARLY]
                # Those that failed go last and alone, so that they hold nobody up.
                batch = self.select([path for path in ready if path not in self.troubles])
                for path in ready:
                    batch = batch or self.select([path])
                if batch:
                    return batch
            self._alarm = min((when for when in times.values() if when > now), default=math.inf)
            await self.wakeup.wait(self._alarm)

    def select(self, paths: Iterable[str]) -> list[Change]:
        """Those of `paths` that can go in one batch, with the changes that belong to them."""
        overlay = self._overlay
        chosen: dict[str, Change] = {}
        size = 0
        for path in paths:
            change = overlay.changes.get(path)
            if change is None or change.is_noop or overlay.stays_local(change):
                self.forget(path)
                continue
            weight = change.data.size if change.data else 0
            if len(chosen) >= self._traits.batch_ops:
                break
            if path in chosen or path in self.held:
                continue
            if change.content is None:
                if self._is_plain_delete(path) and not self._awaits_successor(path):
                    chosen[path] = change
            elif blockers := [p for p in overlay.in_the_way(path) if self._can_clear(p)]:
                # These cannot wait for the files they were renamed to, which the journal keeps.
                chosen.update((p, overlay.changes[p]) for p in blockers)
            elif not size or size + weight <= self._traits.batch_bytes:
                size += weight
                chosen[path] = change
                source = change.came_from
                if source is not None and self._can_clear(source):
                    chosen[source] = overlay.changes[source]
        return list(chosen.values())

    def _is_plain_delete(self, path: str) -> bool:
        change = self._overlay.changes.get(path)
        if change is None or change.content or change.is_noop:
            return False
        return path not in self._overlay.drafts

    def _can_clear(self, path: str) -> bool:
        return self._is_plain_delete(path) and path not in self.troubles

    def _awaits_successor(self, path: str) -> bool:
        successor = self._overlay.changes.get(self._overlay.successors.get(path, ""))
        return successor is not None and not self._overlay.stays_local(successor)
