"""The daemon's side of `sync`, `retry`, `export` and `discard`, and the queue in `status`."""

import math
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from pathlib import Path

import trio

from brainfs.daemon.failure import Failure
from brainfs.daemon.messages.sending import Discard, Export, Retry, Sync
from brainfs.daemon.messages.status import Overwrite, Refused, Status, Unsent
from brainfs.daemon.parts import Handlers, Part, Send
from brainfs.engine.data.report import Report
from brainfs.engine.parts import Engine


def _describe(report: Report, status: Status) -> None:
    status.connected, status.problem = report.connected, report.problem
    status.events = report.events
    status.pending = len(report.queue)
    status.oldest_pending_seconds = max((item.age for item in report.queue), default=None)
    status.queue = [Unsent(q.path, q.action, q.age, q.refusal) for q in report.queue]
    status.refused = [Refused(q.path, q.refusal) for q in report.queue if q.refusal]
    status.conflicts = report.conflicts
    status.possible_overwrites = [
        Overwrite(path, datetime.fromtimestamp(when, UTC).isoformat("T", "seconds"))
        for path, when in report.overwrites.items()
    ]
    status.last_error = report.last_error


class Sending(Part):
    """`sync` is the front end's, which first hands the engine what it still holds."""

    def __init__(self, engine: Engine, sync: Callable[[], Awaitable[None]]) -> None:
        self._engine = engine
        self._sync = sync

    def commands(self) -> Handlers:
        return {Sync: self._wait, Retry: self._retry, Export: self._export, Discard: self._discard}

    async def refresh(self) -> None:
        await self._engine.waiter.let_checks_finish(0.5)

    def describe(self, status: Status) -> None:
        _describe(self._engine.report(), status)

    async def _wait(self, asked: Sync, send: Send[None]) -> None:
        with trio.move_on_after(math.inf if asked.timeout is None else asked.timeout):
            await self._sync()
            return
        raise Failure(f"it did not finish within {asked.timeout:g} s")

    async def _retry(self, asked: Retry, send: Send[None]) -> list[str]:
        return await self._engine.outbox.retry(asked.paths)

    async def _export(self, asked: Export, send: Send[None]) -> list[str]:
        return await self._engine.outbox.export(asked.paths, Path(asked.folder))

    async def _discard(self, asked: Discard, send: Send[None]) -> list[str]:
        return self._engine.outbox.discard(asked.paths)


class NothingToSend(Part):
    """The same commands for a store that has no journal."""

    def __init__(self, report: Callable[[], Report]) -> None:
        self._report = report

    def commands(self) -> Handlers:
        async def done(asked: Sync, send: Send[None]) -> None:
            pass

        async def no_paths(asked: object, send: Send[None]) -> list[str]:
            return []

        return {Sync: done, Retry: no_paths, Export: no_paths, Discard: no_paths}

    def describe(self, status: Status) -> None:
        _describe(self._report(), status)
