"""The daemon's side of `sync`, `retry`, `export` and `discard`, and the queue in `status`."""

import contextlib
import logging
import math
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from pathlib import Path

import trio

from brainfs.daemon.failure import Failure
from brainfs.daemon.messages.sending import AnswerHalt, Discard, Export, Retry, Sync
from brainfs.daemon.messages.status import Overwrite, Refused, Status
from brainfs.daemon.parts import Handlers, Part, Send
from brainfs.daemon.state import LAST_SEND
from brainfs.engine.brain import Brain
from brainfs.engine.data.report import Report
from brainfs.engine.sending.outbox import Outbox
from brainfs.engine.sending.waiting import Waiter
from brainfs.stores.errors import StoreError

log = logging.getLogger(__name__)


def _describe(report: Report, status: Status) -> None:
    status.connected, status.problem = report.connected, report.problem
    status.events = report.events
    status.pending = len(report.queue)
    status.oldest_pending_seconds = max((item.age for item in report.queue), default=None)
    status.queue = report.queue
    status.refused = [Refused(q.path, q.refusal) for q in report.queue if q.refusal]
    status.conflicts = report.conflicts
    status.possible_overwrites = [
        Overwrite(path, datetime.fromtimestamp(when, UTC).isoformat("T", "seconds"))
        for path, when in report.overwrites.items()
    ]
    status.last_error = report.last_error


class Sending(Part):
    """`sync` is the front end's, which first hands the engine what it still holds."""

    def __init__(
        self, brain: Brain, outbox: Outbox, waiter: Waiter, sync: Callable[[], Awaitable[None]]
    ) -> None:
        self._brain = brain
        self._outbox = outbox
        self._waiter = waiter
        self._sync = sync

    def commands(self) -> Handlers:
        return {Sync: self._wait, Retry: self._retry, Export: self._export, Discard: self._discard}

    async def refresh(self) -> None:
        await self._waiter.let_checks_finish(0.5)

    def describe(self, status: Status) -> None:
        _describe(self._brain.report(), status)

    async def send_last(self) -> None:
        """Send what can be sent soon, and make the rest safe from a power cut."""
        with contextlib.suppress(StoreError, OSError), trio.move_on_after(LAST_SEND):
            if self._brain.problem is None:
                await self._sync()
        if left := len(self._outbox.queue()):
            log.info("changes left for the next start: %d", left)
            with contextlib.suppress(OSError):
                await self.harden()

    async def harden(self) -> None:
        await self._waiter.harden()

    def count(self, *, roughly: bool = False) -> int:
        return self._outbox.backlog if roughly else len(self._outbox.queue())

    async def _wait(self, asked: Sync, send: Send[None]) -> None:
        with trio.move_on_after(math.inf if asked.timeout is None else asked.timeout):
            try:
                await self._brain.catch_up()
            except StoreError:
                await self._sync()  # It makes what is queued safe on this disk.
                raise
            await self._sync()
            return
        raise Failure(f"it did not finish within {asked.timeout:g} s")

    async def _retry(self, asked: Retry, send: Send[None]) -> list[str]:
        return await self._outbox.retry(asked.paths)

    async def _export(self, asked: Export, send: Send[None]) -> list[str]:
        return await self._outbox.export(asked.paths, Path(asked.folder))

    async def _discard(self, asked: Discard, send: Send[None]) -> list[str]:
        return self._outbox.discard(asked.paths)


class NothingToSend(Part):
    """The same commands for a store that has no journal."""

    def __init__(self, report: Callable[[], Report]) -> None:
        self._report = report

    def commands(self) -> Handlers:
        async def done(asked: object, send: Send[None]) -> None:
            pass

        async def no_paths(asked: object, send: Send[None]) -> list[str]:
            return []

        waits: Handlers = {Sync: done, AnswerHalt: done}
        return {**waits, Retry: no_paths, Export: no_paths, Discard: no_paths}

    def describe(self, status: Status) -> None:
        _describe(self._report(), status)
