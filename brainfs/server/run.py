"""Runs the routes on Hypercorn's trio worker until a signal."""

import logging
import signal
import socket
from collections.abc import Callable

import trio
from hypercorn.config import Config
from hypercorn.trio import serve

from brainfs.server.app import Service
from brainfs.stores.base import Catalog
from brainfs.stores.token import Token


def run_server(
    catalog: Catalog, host: str, port: int, token: Token | None, ready: Callable[[str], None]
) -> None:
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    trio.run(_serve, catalog, host, port, token, ready)


async def _serve(
    catalog: Catalog, host: str, port: int, token: Token | None, ready: Callable[[str], None]
) -> None:
    await catalog.brains()  # A store that cannot be used is an error now, not at each request.
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=1024)
    except OSError as error:
        raise OSError(error.errno, f"cannot listen: {error.strerror}; try another --addr") from None
    url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
    config = Config()
    config.bind = [f"fd://{listener.detach()}"]
    config.backlog = 1024
    config.errorlog = logging.getLogger("hypercorn.error")
    config.keep_alive_timeout = 60
    config.keep_alive_max_requests = 1_000_000
    config.h11_max_incomplete_size = 64 * 1024
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
        async with trio.open_nursery() as nursery:
            service = Service(catalog, nursery)

            async def until_signal() -> None:
                await anext(signals)
                service.end_streams()

            ready(url)
            await serve(service.app(token), config, shutdown_trigger=until_signal)  # type: ignore[arg-type]
            nursery.cancel_scope.cancel()
