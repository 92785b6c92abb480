"""The daemon's end of the control socket."""

import contextlib
import dataclasses
import json
import logging
import math
import os
import socket
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import trio

from brainfs.daemon.client import socket_paths
from brainfs.daemon.failure import Failure, explain
from brainfs.daemon.parts import Command, ControlRequest, Message, Parts
from brainfs.daemon.state import LOG_NAME
from brainfs.engine.journal.database import damaged_journals
from brainfs.mount.filesystem import CachedFilesystem
from brainfs.mount.interface import Filesystem
from brainfs.stores.errors import StoreError
from brainfs.system.sockets import is_private, peer_uid

log = logging.getLogger(__name__)

_LONGEST_REQUEST = 4 * 1024 * 1024
# Keeps the daemon's own helper off the mount while it is being unmounted.
HoldStill = Callable[[], AbstractAsyncContextManager[None]]
# Waits until the daemon has heard of all that programs have done on the mount so far.
CatchUp = Callable[[], Awaitable[None]]


class Control:
    def __init__(
        self,
        fs: Filesystem,
        mountpoint: str,
        state: Path,
        fixed: Message,
        parts: Parts | None = None,
    ) -> None:
        """Start listening. `fixed` are the parts of the status that never change."""
        self._fs = fs
        self._parts = parts or Parts()
        self._parts.mounted_at(mountpoint)
        self._state = state
        self._fixed = {"mountpoint": mountpoint, "pid": os.getpid(), **fixed}
        self._farewells: list[trio.SocketStream] = []
        self._path = _private_path(mountpoint)
        self._path.unlink(missing_ok=True)
        listener = socket.socket(socket.AF_UNIX)
        listener.bind(str(self._path))
        self._path.chmod(0o600)
        self._inode = self._path.stat().st_ino
        listener.listen()
        self._listener = trio.SocketListener(trio.socket.from_stdlib_socket(listener))

    async def serve(self, hold_still: HoldStill, catch_up: CatchUp) -> None:
        await trio.serve_listeners(partial(self._converse, hold_still, catch_up), [self._listener])

    def withdraw(self) -> None:
        """Remove the socket, unless a newer mount of the same folder has replaced it."""
        with contextlib.suppress(OSError):
            if self._path.stat().st_ino == self._inode:
                self._path.unlink()

    async def say_farewell(self) -> None:
        """Tell those who unmounted what is left."""
        for stream in list(self._farewells):
            with contextlib.suppress(trio.BrokenResourceError, trio.ClosedResourceError):
                await _send(stream, self.status())

    def status(self) -> Message:
        report = self._fs.report()
        queue = [dataclasses.asdict(item) for item in report.queue]
        return {
            **self._fixed,
            "connected": report.connected,
            "problem": report.problem,
            "events": report.events,
            "pending": len(queue),
            "oldest_pending_seconds": max((item.age for item in report.queue), default=None),
            "queue": queue,
            "refused": [{"path": q.path, "reason": q.refusal} for q in report.queue if q.refusal],
            "conflicts": report.conflicts,
            "possible_overwrites": [
                {"path": path, "time": datetime.fromtimestamp(when, UTC).isoformat("T", "seconds")}
                for path, when in report.overwrites.items()
            ],
            "alerts": [],
            "last_error": report.last_error,
            "damaged_journals": [str(path) for path in damaged_journals(self._state)],
            "state_dir": str(self._state),
            "log": str(self._state / LOG_NAME),
            **self._parts.status(),
        }

    async def _converse(
        self, hold_still: HoldStill, catch_up: CatchUp, stream: trio.SocketStream
    ) -> None:
        try:
            if peer_uid(stream, self._path) not in (0, os.getuid()):
                return
            request = await _receive(stream)
            await catch_up()
            if request["command"] == "leave":
                async with hold_still():
                    await self._leave(stream)
                return
            if command := self._parts.commands.get(request["command"]):
                await _answer(command, request, stream)
                return
            try:
                reply = await self._execute(request)
            except (StoreError, OSError, Failure) as error:
                reply = {"error": explain(error, "restore it on the server")}
            await _send(stream, reply)
        except (trio.BrokenResourceError, ValueError, KeyError, TypeError):
            return
        except Exception:
            log.exception("a control request failed")

    async def _leave(self, stream: trio.SocketStream) -> None:
        """The client is about to unmount. It hangs up if that fails."""
        await _send(stream, {})
        self._farewells.append(stream)
        try:
            await stream.receive_some()
        finally:
            self._farewells.remove(stream)

    async def _execute(self, request: Message) -> Message:
        command, fs = request["command"], self._fs
        if command == "status":
            if isinstance(fs, CachedFilesystem):
                await fs.engine.waiter.let_checks_finish(0.5)
            with trio.move_on_after(1):
                await self._parts.refresh()
            return self.status()
        if command not in ("sync", "retry", "export", "discard"):
            raise Failure(f"this mount does not have the command {command!r}")
        if not isinstance(fs, CachedFilesystem):
            return {"paths": []}
        if command == "sync":
            timeout = request.get("timeout")
            with trio.move_on_after(math.inf if timeout is None else timeout):
                await fs.sync()
                return {}
            raise Failure(f"it did not finish within {timeout:g} s")
        paths = request["paths"]
        if command == "retry":
            return {"paths": await fs.engine.outbox.retry(paths)}
        if command == "export":
            return {"paths": await fs.engine.outbox.export(paths, Path(request["folder"]))}
        return {"paths": fs.engine.outbox.discard(paths)}


async def _answer(command: Command, request: Message, stream: trio.SocketStream) -> None:
    """Run a part's command until it is done or the client hangs up."""

    async def watch() -> None:
        with contextlib.suppress(trio.BrokenResourceError):
            await stream.receive_some()
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(watch)
        with contextlib.suppress(trio.BrokenResourceError):
            try:
                reply = await command(ControlRequest(request, partial(_send, stream)))
            except (StoreError, OSError, Failure) as error:
                reply = {"error": explain(error, "restore it on the server")}
            await _send(stream, reply)
        nursery.cancel_scope.cancel()


def _private_path(mountpoint: str) -> Path:
    paths = socket_paths(mountpoint, os.getuid())
    for path in paths:
        with contextlib.suppress(OSError):
            path.parent.mkdir(mode=0o700, exist_ok=True)
            if is_private(path.parent, os.getuid()):
                return path
    raise Failure(f"{paths[-1].parent} is not private to you; have it removed")


async def _receive(stream: trio.SocketStream) -> Message:
    data = bytearray()
    with trio.move_on_after(10):
        while not data.endswith(b"\n") and len(data) < _LONGEST_REQUEST:
            if not (piece := await stream.receive_some()):
                break
            data += piece
    request: Message = json.loads(data)
    return request


async def _send(stream: trio.SocketStream, message: Message) -> None:
    await stream.send_all(json.dumps(message).encode() + b"\n")
