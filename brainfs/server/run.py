"""Runs the server until a signal."""

import logging
import signal
import socket
import sys
import threading
from collections.abc import Callable

import trio

from brainfs.server.app import Service
from brainfs.server.guard import Guard
from brainfs.server.listener import HttpListener
from brainfs.server.settings import ServerSettings
from brainfs.stores.base import MIB
from brainfs.stores.errors import Invalid
from brainfs.stores.interface import Catalog
from brainfs.stores.token import Token
from brainfs.system.memory import share_one_arena

log = logging.getLogger(__name__)

_THREADS = 16


def _economise() -> None:
    """Keep the address space near what is in use, so that a cap on it is no trap."""
    threading.stack_size(MIB)
    share_one_arena()
    # A commit's thread needs the interpreter back after each of its many system calls.
    sys.setswitchinterval(0.0005)


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=4096)
    except OSError as error:
        raise OSError(error.errno, f"cannot listen: {error.strerror}; try another --addr") from None


async def run_server(
    catalog: Catalog,
    host: str,
    port: int,
    token: Token | None,
    ready: Callable[[str], None],
    settings: ServerSettings,
) -> None:
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    _economise()
    await catalog.brains()  # A store that cannot be used is an error now, not at each request.
    trio.to_thread.current_default_thread_limiter().total_tokens = _THREADS
    tls = settings.certificate.context() if settings.certificate else None
    listening = _listen(host, port)
    place = f"{f'[{host}]' if ':' in host else host}:{listening.getsockname()[1]}"
    guard, limits = Guard(token, settings.read_token, settings.named_tokens), settings.limits
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
        async with trio.open_nursery() as nursery:
            service = Service(catalog, nursery, guard, settings)
            listener = HttpListener(
                service.handle, limits, settings.access, tls, is_private=settings.is_private
            )

            async def obey_signals() -> None:
                async for number in signals:
                    if number == signal.SIGHUP:
                        _reload(settings, listener)
                    else:
                        listener.stop()

            nursery.start_soon(obey_signals)
            ready(f"{'https' if tls else 'http'}://{place}")
            await listener.run(listening)
            nursery.cancel_scope.cancel()
        await service.aclose()


def _reload(settings: ServerSettings, listener: HttpListener) -> None:
    settings.access.reopen()
    if settings.certificate:
        try:
            listener.renew(settings.certificate.context())
        except Invalid as error:
            log.warning("the old certificate stays in use: %s", error)
