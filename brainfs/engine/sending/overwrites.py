"""Reports a commit that was not fully protected, if events show that somebody wrote beside it."""

import logging
import time
from collections.abc import Iterable

import trio

from brainfs.engine.journal.followups import Followup, Remark
from brainfs.engine.journal.steps import Step
from brainfs.engine.sending.context import Context
from brainfs.engine.signal import Signal

log = logging.getLogger(__name__)

_MOST_REMARKS = 100
# An event that left the server before a commit's reply has arrived this long after it.
_GRACE = 0.15


class Overwrites:
    """Watches the few commits that nothing could guard, so that no loss goes unreported."""

    def __init__(self, context: Context) -> None:
        # For each path of such a commit, how many events from others had come by its check.
        self.watched: dict[str, int] = {}
        self._checked: dict[str, int] = {}
        self._overlay = context.overlay
        self._traffic = context.replica.traffic
        self._progress = context.progress
        self._work = Signal()

    def record_check(self, paths: Iterable[str]) -> None:
        self._checked = {path: self._traffic.foreign(path) for path in paths}

    def record_landed(self, steps: Iterable[Step]) -> None:
        for step in steps:
            if step.exposed and step.target in self._checked:
                self.watched.setdefault(step.target, self._checked[step.target])
                self._work.fire()

    async def run(self) -> None:
        await self._progress.keep_going("overwrites", self._wait, self._judge)

    async def _wait(self) -> None:
        while not self.watched:
            await self._work.wait()

    async def _judge(self) -> None:
        paths = list(self.watched)
        await trio.sleep(_GRACE)
        old = self._overlay.followups.of(Remark)
        oldest = sorted(old, key=lambda key: old[key].since)[:-_MOST_REMARKS]
        remarks: dict[str, Followup | None] = dict.fromkeys(oldest)
        for path in paths:
            if self._traffic.foreign(path) > self.watched.pop(path):
                log.info("a commit to %r may have overwritten somebody's write", path)
                remark = Remark(path=path, since=time.time(), kind="overwrite")
                remarks[f"overwrite-{path}"] = remark
        self._overlay.apply({}, followups=remarks)
