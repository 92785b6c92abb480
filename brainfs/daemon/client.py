"""Talking to a daemon through its control socket, in the types of `messages`."""

import contextlib
import functools
import os
import socket
import sys
from collections.abc import Callable, Generator
from types import TracebackType
from typing import Self, cast

import msgspec

from brainfs import __version__
from brainfs.daemon import attached, mounts
from brainfs.daemon.failure import Failure
from brainfs.daemon.messages import VERSION, Line, Reply, Request, Update, decode, encode
from brainfs.daemon.sockets import socket_paths
from brainfs.stores.errors import printable
from brainfs.system.sockets import peer_uid


class DeadMount(Failure):
    """It is mounted or attached, but its daemon has died."""


def named_version(version: str | None) -> str:
    """A daemon's version in words. The first releases report none."""
    return version or "older than 0.3.0"


@functools.cache
def _warn_once(mountpoint: str, version: str | None) -> None:
    line = (
        f"this brainfs is {__version__}, but the daemon of {mountpoint} is "
        f"{named_version(version)}; it keeps its version until you mount or attach again"
    )
    print(f"brainfs: warning: {printable(line, 5000)}", file=sys.stderr)


class Client:
    """A connection to a daemon that is known to be the owner's. Each fault is a `Failure`.

    If the daemon is of another version, a warning on standard error says so.
    """

    def __init__(self, mountpoint: str) -> None:
        self.mountpoint = mountpoint
        mount = mounts.find(mountpoint)
        mount = mount if mount and mount.fstype == mounts.FSTYPE else None
        if mount is None and not attached.is_listed(mountpoint):
            raise Failure(
                f"{mountpoint} is not a brainfs mount or an attached folder; "
                "'brainfs status' lists them"
            )
        if os.getuid() not in (0, owner := mount.owner if mount else os.getuid()):
            raise Failure(f"{mountpoint} was mounted by user {owner}; only they control it")
        for path in socket_paths(mountpoint, owner):
            self._socket = connection = socket.socket(socket.AF_UNIX)
            connection.settimeout(5)
            if connection.connect_ex(str(path)) == 0 and peer_uid(connection, path) == owner:
                self._lines = connection.makefile("rb")
                return
            connection.close()
        if mount is None and attached.is_running(mountpoint):
            raise Failure(f"the daemon of {mountpoint} is starting or stopping; try again")
        if mount is None:
            raise DeadMount(f"the daemon of {mountpoint} has died; attach it again to go on")
        if mounts.is_stale(mountpoint):
            raise DeadMount(
                f"the daemon of {mountpoint} has died; mount it again to send what was queued"
            )
        raise Failure(f"{mountpoint} has no control socket; unmount it with 'fusermount3 -u'")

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
        while (line := self._receive(wait)).command == "update":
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
        if (received := decode(line)).version != VERSION:
            _warn_once(self.mountpoint, received.version)
        return received


def ask(mountpoint: str, request: Request[Update, Reply], *, wait: float | None = None) -> Reply:
    with Client(mountpoint) as client:
        return client.ask(request, wait=wait)
