"""The daemon's side of `sync`, `retry`, `export` and `discard`, and the queue in `status`."""

import dataclasses
import math
from collections.abc import Awaitable, Callable, Mapping
from datetime import UTC, datetime
from pathlib import Path

import trio

from brainfs.daemon.failure import Failure
from brainfs.daemon.parts import Command, ControlRequest, Message, Part
from brainfs.engine.parts import Engine
from brainfs.engine.report import Report


def _described(report: Report) -> Message:
    return {
        "connected": report.connected,
        "problem": report.problem,
        "events": report.events,
        "pending": len(report.queue),
        "oldest_pending_seconds": max((item.age for item in report.queue), default=None),
        "queue": [dataclasses.asdict(item) for item in report.queue],
        "refused": [{"path": q.path, "reason": q.refusal} for q in report.queue if q.refusal],
        "conflicts": report.conflicts,
        "possible_overwrites": [
            {"path": path, "time": datetime.fromtimestamp(when, UTC).isoformat("T", "seconds")}
            for path, when in report.overwrites.items()
        ],
        "last_error": report.last_error,
    }


class Sending(Part):
    """`sync` is the front end's, which first hands the engine what it still holds."""

    def __init__(self, engine: Engine, sync: Callable[[], Awaitable[None]]) -> None:
        self._engine = engine
        self._sync = sync

    def commands(self) -> Mapping[str, Command]:
        return {
            "sync": self._wait,
            "retry": self._retry,
            "export": self._export,
            "discard": self._discard,
        }

    async def refresh(self) -> None:
        await self._engine.waiter.let_checks_finish(0.5)

    def status(self) -> Message:
        return _described(self._engine.report())

    async def _wait(self, request: ControlRequest) -> Message:
        timeout = request.arguments.get("timeout")
        with trio.move_on_after(math.inf if timeout is None else timeout):
            await self._sync()
            return {}
        raise Failure(f"it did not finish within {timeout:g} s")

    async def _retry(self, request: ControlRequest) -> Message:
        return {"paths": await self._engine.outbox.retry(request.arguments["paths"])}

    async def _export(self, request: ControlRequest) -> Message:
        paths, folder = request.arguments["paths"], Path(request.arguments["folder"])
        return {"paths": await self._engine.outbox.export(paths, folder)}

    async def _discard(self, request: ControlRequest) -> Message:
        return {"paths": self._engine.outbox.discard(request.arguments["paths"])}


class NothingToSend(Part):
    """The same commands for a store that has no journal."""

    def __init__(self, report: Callable[[], Report]) -> None:
        self._report = report

    def commands(self) -> Mapping[str, Command]:
        async def nothing(request: ControlRequest) -> Message:
            return {"paths": []}

        return dict.fromkeys(("sync", "retry", "export", "discard"), nothing)

    def status(self) -> Message:
        return _described(self._report())
