"""The daemon's end of the control socket: each request goes to the part that has its command."""

import contextlib
import functools
import logging
import os
import socket
from pathlib import Path

import msgspec
import trio

from brainfs.daemon.failure import Failure, explain
from brainfs.daemon.messages import PROTOCOL, decode, encode
from brainfs.daemon.messages.status import GetStatus, Leave, Status
from brainfs.daemon.parts import Handlers, Parts, Send
from brainfs.daemon.sockets import private_socket_path
from brainfs.engine.history.records import HistoryError
from brainfs.engine.journal.database import damaged_journals
from brainfs.stores.errors import StoreError
from brainfs.system.sockets import peer_uid
from brainfs.system.waking import Signal

log = logging.getLogger(__name__)

_LONGEST_REQUEST = 4 * 1024 * 1024
# How often the daemon looks whether its socket is still there, in seconds.
_LOOK_PERIOD = 1.0


class Control:
    """Answers its own user and root, and nobody else."""

    def __init__(self, parts: Parts, fixed: Status) -> None:
        """Start listening. `fixed` has the fields of the status that never change."""
        self._parts = parts
        parts.mounted_at(fixed.mountpoint)
        self._fixed = fixed
        self._has_ended = trio.Event()
        # How many clients are waiting for the daemon's last word.
        self._leaving = 0
        self._left = Signal()
        self._is_withdrawn = False
        self._listen()

    def _listen(self) -> None:
        self._path = private_socket_path(self._fixed.mountpoint)
        self._path.unlink(missing_ok=True)
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(str(self._path))
            self._path.chmod(0o600)
            self._inode = self._path.stat().st_ino
            listener.listen()
            self._listener = trio.SocketListener(trio.socket.from_stdlib_socket(listener.dup()))

    async def serve(self) -> None:
        """A socket that a cleaner of temporary files has removed is made again."""
        async with trio.open_nursery() as conversations:
            serve = functools.partial(trio.serve_listeners, handler_nursery=conversations)
            while True:
                async with trio.open_nursery() as listening:
                    listening.start_soon(serve, self._converse, [self._listener])
                    await self._listen_anew_once_gone()
                    listening.cancel_scope.cancel()

    async def _listen_anew_once_gone(self) -> None:
        while True:
            await trio.sleep(_LOOK_PERIOD)
            with contextlib.suppress(OSError, Failure):
                if not (self._is_withdrawn or self._path.exists()):
                    return self._listen()

    def withdraw(self) -> None:
        """Remove the socket, unless a newer daemon of the same folder has replaced it."""
        self._is_withdrawn = True
        with contextlib.suppress(OSError):
            if self._path.stat().st_ino == self._inode:
                self._path.unlink()

    async def say_farewell(self) -> None:
        """Tell those who ended the daemon what is left."""
        self._has_ended.set()
        while self._leaving:
            await self._left.wait()

    def _status(self) -> Status:
        damaged = [str(path) for path in damaged_journals(Path(self._fixed.state_dir))]
        status = msgspec.structs.replace(self._fixed, damaged_journals=damaged)
        self._parts.describe(status)
        return status

    async def fresh_status(self) -> Status:
        with trio.move_on_after(1.5):
            await self._parts.refresh()
        return self._status()

    async def _leave(self, asked: Leave, send: Send[Status]) -> None:
        self._leaving += 1
        try:
            await send(self._status())
            await self._has_ended.wait()
            await send(self._status())
        finally:
            self._leaving -= 1
            self._left.fire()

    async def _converse(self, stream: trio.SocketStream) -> None:
        """Run one command until it is done or the client hangs up."""

        async def watch() -> None:
            with contextlib.suppress(trio.BrokenResourceError):
                await stream.receive_some()
            nursery.cancel_scope.cancel()

        if peer_uid(stream, self._path) not in (0, os.getuid()):
            return
        data = await _receive(stream)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch)
            try:
                last = encode("reply", await self._answer(data, stream))
            except (StoreError, HistoryError, OSError, Failure) as error:
                last = encode(error=explain(error, "restore it on the server"))
            except Exception as error:
                log.exception("a command failed because of a bug")
                bug = f"the daemon met a bug in brainfs ({type(error).__name__})"
                last = encode(error=f"{bug}; its traceback is in {self._fixed.log}")
            await _send(stream, last)
            nursery.cancel_scope.cancel()

    async def _answer(self, data: bytes, stream: trio.SocketStream) -> object:
        handlers: Handlers = {
            GetStatus: lambda asked, send: self.fresh_status(),
            Leave: self._leave,
            **self._parts.commands,
        }
        try:
            line = decode(data)
            if line.protocol != PROTOCOL:
                raise Failure("the daemon is of another version of brainfs; use that one's command")
            kind = next((kind for kind in handlers if kind.__name__ == line.kind), None)
            if kind is None:
                raise Failure(f"this mount does not have the command {line.kind!r}")
            request = msgspec.convert(line.body, kind)
        except (ValueError, RecursionError, msgspec.ValidationError) as error:
            raise Failure(f"the request is malformed: {error}") from None
        async with self._parts.answering(request):
            return await handlers[kind](request, lambda one: _send(stream, encode("update", one)))


async def _receive(stream: trio.SocketStream) -> bytes:
    data = bytearray()
    with trio.move_on_after(10), contextlib.suppress(trio.BrokenResourceError):
        while not data.endswith(b"\n") and len(data) < _LONGEST_REQUEST:
            if not (piece := await stream.receive_some()):
                break
            data += piece
    return bytes(data)


async def _send(stream: trio.SocketStream, line: bytes) -> None:
    """A client that has hung up is no fault, and its command is about to be cancelled."""
    with contextlib.suppress(trio.BrokenResourceError):
        await stream.send_all(line)
