"""Tells the user of words that were lost from sight, in the status and in the log."""

import contextlib
import itertools
import logging
import shlex
from collections.abc import Sequence
from typing import NamedTuple

import trio

from brainfs.daemon.messages import status
from brainfs.engine.data.blobs import Blob
from brainfs.engine.data.settings import FEWEST_FILES
from brainfs.engine.history import wipes
from brainfs.engine.history.keeper import HistoryKeeper
from brainfs.engine.history.names import is_left_out
from brainfs.engine.history.questions import traces_by_file
from brainfs.engine.history.records import HistoryError
from brainfs.engine.journal.view import View
from brainfs.engine.replica.follower import Follower, Landed
from brainfs.engine.replica.replica import Replica
from brainfs.engine.replica.tree import Difference
from brainfs.stores.errors import printable
from brainfs.stores.paths import is_within
from brainfs.text import when

log = logging.getLogger(__name__)

_REPLACED_STAYS = 7 * 86400 * when.SECOND
_LOOK_PERIOD = 1.0


class Alert(NamedTuple):
    """A loss that the user may not have noticed."""

    kind: str
    time: int
    message: str
    # In the brain. For a wipe it is the root.
    path: str
    # The options with which `restore` undoes it, if it can.
    options: tuple[str, ...] = ()


def _replaced(path: str, time: int, *, is_kept: bool) -> Alert:
    message = f"A save of {path!r} replaced words that its writer may not have seen."
    return Alert("replaced", time, message, path, ("--replaced",) if is_kept else ())


def _wiped(lost: int, time: int, wipe: wipes.Wipe | None) -> Alert:
    where = "" if wipe is None else " on this mount" if wipe.here else " elsewhere"
    message = f"The brain lost most of its files: {lost} were deleted{where} at {when.local(time)}."
    return Alert("wipe", time, message, "", ("--wipe", str(wipe.id)) if wipe else ())


class Alerts(Follower):
    """They come from history. While that is off or paused they are kept here, without a command."""

    def __init__(self, view: View, replica: Replica, keeper: HistoryKeeper | None) -> None:
        self.mountpoint = ""
        self._view = view
        self._replica = replica
        self._keeper = keeper
        self._began = when.now()
        self._recorded: list[Alert] = []
        # The keeper's count of losses, and the archive's revision, when history was last asked.
        self._losses = self._revision = -1
        self._logged: set[Alert] = set()
        # Without history: the latest alert for each path, and the latest run of deletions.
        self._unrecorded: dict[str, Alert] = {}
        self._deleted: dict[str, int] = {}

    @property
    def _history(self) -> HistoryKeeper | None:
        return self._keeper if self._keeper and not self._keeper.archive.problem else None

    def _counts(self, path: str) -> bool:
        return not (is_left_out(path) or self._view.settings.has_local_name(path))

    def on_replaced_unread(self, path: str, replaced: Blob, known: Blob | None) -> None:
        if not self._history and self._counts(path):
            self._unrecorded[path] = _replaced(path, when.now(), is_kept=False)
            self._log([self._unrecorded[path]])

    def on_differences(self, differences: Sequence[Difference]) -> None:
        for path, old, new, _ in () if self._history else differences:
            if old and not old.is_dir and not new:
                self._record_deletion(path)

    def on_landed(self, changes: Sequence[Landed]) -> None:
        for change in () if self._history else changes:
            if change.action == "delete":
                self._record_deletion(change.path)

    def _record_deletion(self, path: str) -> None:
        now = when.now()
        if now - next(reversed(self._deleted.values()), now) > wipes.LONGEST_PAUSE:
            self._deleted = self._deleted if "" in self._unrecorded else {}
        if self._counts(path):
            self._deleted.pop(path, None)
            self._deleted[path] = now

    def forget(self, top: str) -> None:
        self._unrecorded = {p: a for p, a in self._unrecorded.items() if not is_within(p, top)}

    async def run(self) -> None:
        """Look whenever deletions have come to rest, so that the log has a wipe's whole size."""
        before = looked = None
        while True:
            await trio.sleep(_LOOK_PERIOD)
            losses = self._keeper and self._keeper.recorder.losses
            now = losses, next(reversed(self._deleted.values()), 0)
            if now == before != looked:
                await self.refresh()
                looked = now
            before = now

    async def refresh(self) -> None:
        if keeper := self._history:
            with contextlib.suppress(HistoryError):
                losses, revision = keeper.recorder.losses, keeper.archive.revision
                if losses != self._losses or (self._recorded and revision != self._revision):
                    self._recorded = await self._from_history(keeper)
                    self._losses, self._revision = losses, revision
        self._look_for_a_wipe()
        self._log(self._current())

    async def _from_history(self, keeper: HistoryKeeper) -> list[Alert]:
        ask, since = keeper.archive.ask, when.now() - _REPLACED_STAYS
        found = await ask(wipes.unmended)
        if found and (keeper.recorder.found or not keeper.recorder.complete):
            await keeper.count_all()
            found = await ask(wipes.unmended)
        by_file = await ask(lambda reader: traces_by_file(reader, since=since))
        replaced = (
            _replaced(path, traces[-1].time, is_kept=all(t.replaced.is_kept for t in traces))
            for path, traces in by_file.items()
        )
        wiped = (_wiped(wipe.lost, wipe.time, wipe) for wipe in found)
        return [*wiped, *sorted(replaced, reverse=True)]

    def _look_for_a_wipe(self) -> None:
        """Without history, it is one while more files are missing than the brain has left."""
        tree = self._replica.tree
        missing = [time for path, time in self._deleted.items() if not tree.file(path)]
        left = (entry for entry in tree.files_below("") if self._counts(entry.path))
        if (
            len(missing) >= FEWEST_FILES
            and len(list(itertools.islice(left, len(missing)))) < len(missing)
            and all(folder.listed for folder in tree.folders.values())
        ):
            self._unrecorded[""] = _wiped(len(missing), missing[0], None)
        elif self._unrecorded.pop("", None):
            self._deleted = {}

    def _current(self) -> list[Alert]:
        since = when.now() - _REPLACED_STAYS
        alerts = *self._unrecorded.values(), *self._recorded
        return [alert for alert in alerts if alert.kind == "wipe" or alert.time >= since]

    def _command(self, alert: Alert) -> str | None:
        words = "brainfs", "restore", self._absolute(alert.path), *alert.options
        return shlex.join(words) if alert.options else None

    def _absolute(self, path: str) -> str:
        return f"{self.mountpoint}/{path}" if path else self.mountpoint

    def _log(self, alerts: Sequence[Alert]) -> None:
        for alert in alerts if self.mountpoint else ():
            if alert not in self._logged and (alert.kind == "wipe" or alert.time >= self._began):
                self._logged.add(alert)
                advice = f" To undo it: {command}" if (command := self._command(alert)) else ""
                log.info("%s", printable(alert.message + advice, 20_000))

    def described(self) -> list[status.Alert]:
        return [
            status.Alert(a.kind, a.message, self._command(a), when.iso(a.time), a.path or None)
            for a in self._current()
        ]
