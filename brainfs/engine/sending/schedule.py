"""Which changes go out together."""

import math
from collections.abc import Iterable, Iterator

import trio

from brainfs.engine.journal.followups import Displacement
from brainfs.engine.journal.overlay import Overlay
from brainfs.engine.journal.pending import Pending
from brainfs.engine.journal.records import Change
from brainfs.engine.sending.pace import Pace
from brainfs.engine.sending.uploads import Uploads

# A batch also takes what would be due this soon after it.
_EARLY = 0.04


class Schedule:
    """Picks the next batch: what is due, with the changes that it depends on, within `Pace`."""

    def __init__(self, overlay: Overlay, pending: Pending, pace: Pace, uploads: Uploads) -> None:
        self._overlay = overlay
        self._pending = pending
        self._pace = pace
        self._uploads = uploads

    def due(self) -> tuple[list[Change], float]:
        """The next batch if one is ready, or else when more becomes due.

        It reads only as much of a long queue as the batch needs.
        """
        pending, now = self._pending, trio.current_time()

        def due_by(moment: float, paths: Iterable[str]) -> Iterator[str]:
            closed = (path for path in list(paths) if path not in pending.held)
            return (path for path in closed if path in pending.due and pending.when(path) <= moment)

        if any(True for _ in due_by(now, pending.due)):
            ready = due_by(now + _EARLY, pending.due)
            if batch := self.select(path for path in ready if path not in pending.troubles):
                return batch, now
            # Those that failed go last and alone, so that they hold nobody up.
            for path in due_by(now + _EARLY, pending.due):
                if path in pending.troubles and (batch := self.select([path])):
                    return batch, now
        times = (pending.when(path) for path in pending.due if path not in pending.held)
        return [], min((when for when in times if when > now), default=math.inf)

    def select(self, paths: Iterable[str]) -> list[Change]:
        """Those of `paths` that can go in one batch, with the changes that belong to them."""
        overlay = self._overlay
        chosen: dict[str, Change] = {}
        size, unsettled = 0, self._unsettled()
        most_changes, most_bytes, piece = self._pace.changes, self._pace.bytes, self._pace.piece
        for path in paths:
            change = overlay.changes.get(path)
            if change is None or change.is_noop or overlay.stays_local(change):
                self._pending.forget(path)
                continue
            if len(chosen) >= most_changes:
                break
            if path in chosen or path in self._pending.held:
                continue
            if path in unsettled or change.origin in unsettled:
                continue
            if change.content is None:
                if self._is_plain_delete(path) and not self._awaits_successor(path):
                    chosen[path] = change
            elif blockers := [p for p in overlay.in_the_way(path) if self._can_clear(p)]:
                # These cannot wait for the files they were renamed to, which the journal keeps.
                chosen.update((p, overlay.changes[p]) for p in blockers)
            else:
                weight = min(change.data.size if change.data else 0, piece + 1)
                if weight > piece and change.action == "write":
                    change, weight = self._uploads.claim(change), 0
                if change is None or (size and size + weight > most_bytes):
                    continue
                size += weight
                chosen[path] = change
                source = change.came_from
                if source is not None and source not in unsettled and self._can_clear(source):
                    # The two halves of a rename are one operation.
                    most_changes += source == change.origin and source not in chosen
                    chosen[source] = overlay.changes[source]
        return list(chosen.values())

    def _unsettled(self) -> set[str]:
        """Where the last commit has to be reviewed, or what it displaced to go back in, first."""
        followups, troubles = self._overlay.followups, self._pending.followup_troubles
        displaced = {d.path for key, d in followups.of(Displacement).items() if key not in troubles}
        return followups.unreviewed_paths() | displaced

    def _is_plain_delete(self, path: str) -> bool:
        change = self._overlay.changes.get(path)
        if change is None or change.content or change.is_noop:
            return False
        return path not in self._overlay.drafts

    def _can_clear(self, path: str) -> bool:
        return self._is_plain_delete(path) and path not in self._pending.troubles

    def _awaits_successor(self, path: str) -> bool:
        successor = self._overlay.changes.get(self._overlay.successors.get(path, ""))
        return successor is not None and not self._overlay.stays_local(successor)
