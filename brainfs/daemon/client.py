"""Talking to a daemon through its control socket, in the types of `messages`."""

import contextlib
import os
import shlex
import socket
import time
from collections.abc import Callable, Generator
from types import TracebackType
from typing import Self, cast

import msgspec

from brainfs.daemon import attached, mounts
from brainfs.daemon.failure import Failure
from brainfs.daemon.messages import PROTOCOL, Line, Reply, Request, Update, decode, encode
from brainfs.daemon.sockets import socket_paths
from brainfs.system.sockets import peer_pid, peer_uid

# The folders that have no daemon, and that a process has opened for this command. See `visiting`.
visited: set[str] = set()
# In seconds. A daemon whose socket was removed makes a new one well within this time.
_SOCKET_WAIT = 3.0


class DeadMount(Failure):
    """It is mounted or attached, but its daemon has died."""


class OtherVersion(Failure):
    """The daemon was started by another version of brainfs, and has not done what was asked."""


class Client:
    """A connection to a daemon that is known to be the owner's. Each fault is a `Failure`."""

    def __init__(self, mountpoint: str) -> None:
        self.mountpoint = mountpoint
        mount = mounts.find_ours(mountpoint)
        self._is_mounted = mount is not None
        if mount is None and not (attached.is_listed(mountpoint) or mountpoint in visited):
            raise Failure(
                f"{mountpoint} is not a brainfs mount or an attached folder; "
                "'brainfs status' lists them"
            )
        if os.getuid() not in (0, owner := mount.owner if mount else os.getuid()):
            raise Failure(f"{mountpoint} was mounted by user {owner}; only they control it")
        deadline = time.monotonic() + _SOCKET_WAIT
        while not self._connect(owner):
            if mount is None and not attached.is_running(mountpoint):
                raise DeadMount(f"the daemon of {mountpoint} has died; attach it again to go on")
            if mount and mounts.is_stale(mountpoint):
                raise DeadMount(
                    f"the daemon of {mountpoint} has died; mount it again to send what was queued"
                )
            if time.monotonic() > deadline:
                raise Failure(
                    f"{mountpoint} has no control socket; unmount it with 'fusermount3 -u'"
                    if mount
                    else f"the daemon of {mountpoint} is starting or stopping; try again"
                )
            time.sleep(0.05)

    def _connect(self, owner: int) -> bool:
        for path in socket_paths(self.mountpoint, owner):
            self._socket = connection = socket.socket(socket.AF_UNIX)
            connection.settimeout(5)
            if connection.connect_ex(str(path)) == 0 and peer_uid(connection, path) == owner:
                self._lines = connection.makefile("rb")
                return True
            connection.close()
        return False

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        self._lines.close()
        self._socket.close()

    def ask(
        self,
        request: Request[Update, Reply],
        *,
        wait: float | None = None,
        on_update: Callable[[Update], None] = lambda update: None,
    ) -> Reply:
        """`wait` is for how many seconds the daemon may be silent."""
        updates = self.stream(request, wait=wait)
        try:
            while True:
                on_update(next(updates))
        except StopIteration as end:
            return cast(Reply, end.value)

    def stream(
        self, request: Request[Update, Reply], *, wait: float | None = None
    ) -> Generator[Update, None, Reply]:
        """Yield the updates as they come, and return the reply."""
        update, reply = request.answers()
        with contextlib.suppress(ConnectionError):  # The missing answer reports it.
            self._socket.sendall(encode(type(request).__name__, request))
        while (line := self._receive(wait)).kind == "update":
            yield msgspec.convert(line.body, update)
        if line.error is not None:
            raise Failure(line.error)
        return cast(Reply, msgspec.convert(line.body, reply))

    def _receive(self, wait: float | None) -> Line:
        self._socket.settimeout(wait)
        try:
            line = self._lines.readline()
        except TimeoutError:
            raise Failure(f"the daemon of {self.mountpoint} does not answer") from None
        except ConnectionError:
            line = b""
        if not line.endswith(b"\n"):
            raise Failure(f"the daemon of {self.mountpoint} ended before it answered")
        if (received := decode(line)).protocol != PROTOCOL:
            raise self._refusal()
        return received

    def _refusal(self) -> OtherVersion:
        """Every version sends what it can when it is stopped in these ways, and keeps the rest."""
        if self._is_mounted:
            unmount = "fusermount3 -u" if os.getuid() else "umount"
            how = f"run: {unmount} {shlex.quote(self.mountpoint)}"
        elif pid := peer_pid(self._socket):
            how = f"run: kill {pid}"
        else:
            how = "send SIGTERM to its 'brainfs attach' process"
        return OtherVersion(
            f"the daemon of {self.mountpoint} is of another version of brainfs; stop it and start "
            f"it again, which keeps its unsent changes. To stop it, {how}"
        )


def ask(mountpoint: str, request: Request[Update, Reply], *, wait: float | None = None) -> Reply:
    with Client(mountpoint) as client:
        return client.ask(request, wait=wait)
