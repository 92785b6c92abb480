"""Accepts connections, within the limit, and ends them when the server stops."""

import functools
import logging
import os
import socket
import ssl

import trio

from brainfs.server.access import AccessLog
from brainfs.server.connection import Handler, HttpConnection
from brainfs.server.limits import SPARE_CONNECTIONS, Limits, too_busy
from brainfs.server.messages import Request, Response
from brainfs.server.problems import Refusal
from brainfs.system.sockets import tcp_peer_uid

log = logging.getLogger(__name__)

# Clients that keep a connection longer than this expect it to be closed at any moment.
_EVICTABLE_AFTER = 5.0
_NOT_THE_OWNER = (
    "without a token, this server lets in only connections that are known to be its own user's; "
    "start it with a token, or with --allow-other"
)


class HttpListener:
    """Runs each connection as a task. One that is not admitted gets a refusal, and no service."""

    def __init__(
        self,
        handler: Handler,
        limits: Limits,
        access: AccessLog,
        tls: ssl.SSLContext | None,
        *,
        is_private: bool,
    ) -> None:
        """A private one lets in only this process's user, and root."""
        self._is_private = is_private
        self._handler = handler
        self._limits = limits
        self._access = access
        self._tls = tls
        self._admitted: set[HttpConnection] = set()
        # Those past the limit, oldest first.
        self._spare: dict[HttpConnection, None] = {}
        self._accepting = trio.CancelScope()

    def renew(self, tls: ssl.SSLContext) -> None:
        """Use another certificate for the connections to come."""
        self._tls = tls

    def stop(self) -> None:
        self._accepting.cancel()

    async def run(self, listening: socket.socket) -> None:
        """Returns after `stop`, once the requests in hand are answered or their time is up."""
        async with trio.open_nursery() as nursery:
            with self._accepting, trio.socket.from_stdlib_socket(listening) as listener:
                while True:
                    try:
                        accepted, address = await listener.accept()
                    except OSError as error:
                        log.warning("cannot accept a connection: %s", error.strerror)
                        await trio.sleep(0.1)
                    else:
                        self._admit(nursery, accepted, address[:2])
            for connection in (*self._admitted, *self._spare):
                connection.finish()
            nursery.cancel_scope.deadline = trio.current_time() + self._limits.stop_seconds

    def _admit(
        self, nursery: trio.Nursery, accepted: trio.socket.SocketType, peer: tuple[str, int]
    ) -> None:
        stream: trio.abc.Stream = trio.SocketStream(accepted)
        if self._tls:
            stream = trio.SSLStream(stream, self._tls, server_side=True, https_compatible=True)
        refusal = self._refusal_of(accepted, peer)
        admitted = refusal is None
        handler = functools.partial(self._turn_away, refusal) if refusal else self._handler
        connection = HttpConnection(stream, peer[0], handler, self._limits, self._access)
        if admitted:
            self._admitted.add(connection)
        else:
            self._spare[connection] = None
            if len(self._spare) > SPARE_CONNECTIONS:
                self._drop(next(iter(self._spare)))
        nursery.start_soon(self._serve, connection, admitted)

    def _refusal_of(
        self, accepted: trio.socket.SocketType, peer: tuple[str, int]
    ) -> Refusal | None:
        if self._is_private:
            user = tcp_peer_uid(accepted.family, accepted.getsockname()[:2], peer)
            if user not in (0, os.geteuid()):
                return Refusal(403, _NOT_THE_OWNER)
        return None if self._make_room() else too_busy(f"{self._limits.connections} connections")

    def _make_room(self) -> bool:
        if len(self._admitted) >= self._limits.connections:
            idlest = min(self._admitted, key=lambda connection: connection.idle_since)
            if trio.current_time() - idlest.idle_since < _EVICTABLE_AFTER:
                return False
            self._drop(idlest)
        return True

    def _drop(self, connection: HttpConnection) -> None:
        connection.abort()
        self._admitted.discard(connection)
        self._spare.pop(connection, None)

    async def _serve(self, connection: HttpConnection, admitted: bool) -> None:
        try:
            await connection.serve(once=not admitted)
        finally:
            self._drop(connection)

    async def _turn_away(self, refusal: Refusal, request: Request) -> Response:
        if request.path == b"/healthz":
            return await self._handler(request)
        return refusal.response()
