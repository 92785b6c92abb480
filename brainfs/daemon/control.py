"""The daemon's end of the control socket: each request goes to the part that has its command."""

import contextlib
import json
import logging
import os
import socket
from functools import partial
from pathlib import Path

import trio

from brainfs import __version__
from brainfs.daemon.failure import Failure, explain
from brainfs.daemon.parts import ControlRequest, Message, Parts
from brainfs.daemon.sockets import private_socket_path
from brainfs.daemon.state import LOG_NAME
from brainfs.engine.journal.database import damaged_journals
from brainfs.engine.signal import Signal
from brainfs.stores.errors import StoreError
from brainfs.system.sockets import peer_uid

log = logging.getLogger(__name__)

_LONGEST_REQUEST = 4 * 1024 * 1024


class Control:
    """Answers its own user and root, and nobody else."""

    def __init__(self, parts: Parts, mountpoint: str, state: Path, fixed: Message) -> None:
        """Start listening. `fixed` are the parts of the status that never change."""
        self._parts = parts
        parts.mounted_at(mountpoint)
        self._state = state
        self._fixed = {
            "mountpoint": mountpoint,
            "pid": os.getpid(),
            "version": __version__,
            **fixed,
        }
        self._has_ended = trio.Event()
        # How many clients are waiting for the daemon's last word.
        self._leaving = 0
        self._left = Signal()
        self._path = private_socket_path(mountpoint)
        self._path.unlink(missing_ok=True)
        listener = socket.socket(socket.AF_UNIX)
        listener.bind(str(self._path))
        self._path.chmod(0o600)
        self._inode = self._path.stat().st_ino
        listener.listen()
        self._listener = trio.SocketListener(trio.socket.from_stdlib_socket(listener))

    async def serve(self) -> None:
        await trio.serve_listeners(self._converse, [self._listener])

    def withdraw(self) -> None:
        """Remove the socket, unless a newer daemon of the same folder has replaced it."""
        with contextlib.suppress(OSError):
            if self._path.stat().st_ino == self._inode:
                self._path.unlink()

    async def say_farewell(self) -> None:
        """Tell those who ended the daemon what is left."""
        self._has_ended.set()
        while self._leaving:
            await self._left.wait()

    def status(self) -> Message:
        return {
            **self._fixed,
            "alerts": [],
            **self._parts.status(),
            "damaged_journals": [str(path) for path in damaged_journals(self._state)],
            "state_dir": str(self._state),
            "log": str(self._state / LOG_NAME),
        }

    async def _status(self, request: ControlRequest) -> Message:
        with trio.move_on_after(1.5):
            await self._parts.refresh()
        return self.status()

    async def _leave(self, request: ControlRequest) -> Message:
        """The client is about to unmount or detach. It hangs up if that fails."""
        self._leaving += 1
        try:
            await request.send({})
            await self._has_ended.wait()
            await request.send(self.status())
        finally:
            self._leaving -= 1
            self._left.fire()
        return {}

    async def _converse(self, stream: trio.SocketStream) -> None:
        """Run one command until it is done or the client hangs up."""

        async def watch() -> None:
            with contextlib.suppress(trio.BrokenResourceError):
                await stream.receive_some()
            nursery.cancel_scope.cancel()

        try:
            if peer_uid(stream, self._path) not in (0, os.getuid()):
                return
            request = ControlRequest(await _receive(stream), partial(_send, stream))
            async with trio.open_nursery() as nursery:
                nursery.start_soon(watch)
                with contextlib.suppress(trio.BrokenResourceError):
                    await request.send(await self._answer(request))
                nursery.cancel_scope.cancel()
        except* (trio.BrokenResourceError, ValueError, KeyError, TypeError):
            log.debug("a control request was malformed", exc_info=True)
        except* Exception:
            log.exception("a control request failed")

    async def _answer(self, request: ControlRequest) -> Message:
        name = request.arguments["command"]
        commands = {"status": self._status, "leave": self._leave, **self._parts.commands}
        if name not in commands:
            return {"error": f"this mount does not have the command {name!r}"}
        try:
            async with self._parts.answering(name):
                return await commands[name](request)
        except (StoreError, OSError, Failure) as error:
            return {"error": explain(error, "restore it on the server")}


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
    await stream.send_all(json.dumps({**message, "daemon_version": __version__}).encode() + b"\n")
