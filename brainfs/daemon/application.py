"""Mounting an httpfs application, and running it for as long as the mount lasts."""

import contextlib
import functools
import logging
import os
import signal
import socket
import subprocess
import sys
from collections.abc import AsyncIterator, Sequence

import trio

from brainfs.daemon import state
from brainfs.daemon.background import Ready
from brainfs.daemon.failure import Failure
from brainfs.daemon.mounting import mount_store, run_mount
from brainfs.daemon.run import Launch, Reached
from brainfs.daemon.stranded import Record
from brainfs.stores.errors import Unavailable, printable
from brainfs.stores.httpfs import HttpfsStore

log = logging.getLogger(__name__)

_RECORD = Record("httpfs", [], ())
_START_LIMIT = 15.0
_STOP_LIMIT = 3.0
_OUTPUT_KEPT = 8192
# Outlives a killed daemon just long enough to end the application: its input closes then.
_WATCHDOG = 'read -r _; kill -s TERM -- "-$1"; sleep 3; kill -s KILL -- "-$1"'


class Application:
    """A running httpfs application, in a process group of its own, which `stop` ends."""

    def __init__(self, process: trio.Process, port: int, foreground: bool) -> None:
        self.process = process
        self.port = port
        self._foreground = foreground
        self._output = b""
        self._started = False

    async def relay_output(self) -> None:
        assert self.process.stdout
        async for piece in self.process.stdout:
            self._output = (self._output + piece)[-_OUTPUT_KEPT:]
            if self._started:
                self._show(bytes(piece))

    def _show(self, output: bytes) -> None:
        text = output.decode(errors="replace")
        if self._foreground:
            with contextlib.suppress(OSError):
                print(text, end="", file=sys.stderr, flush=True)
        else:
            for line in text.splitlines():
                log.info("application: %s", printable(line))

    async def failure(self, what: str) -> Failure:
        await trio.sleep(0.05)  # For the last of its output.
        lines = self._output.decode(errors="replace").splitlines()
        output = "".join(f"\n  {printable(line)}" for line in lines)
        return Failure(f"the application {what}" + (f"; its output:{output}" if output else ""))

    async def wait_until_it_answers(self) -> HttpfsStore:
        """It may listen on either loopback address."""
        stores = [HttpfsStore(f"http://{host}:{self.port}") for host in ("127.0.0.1", "[::1]")]
        with trio.move_on_after(_START_LIMIT):
            while (code := self.process.poll()) is None:
                for store in stores:
                    with contextlib.suppress(Unavailable):
                        await store.check()
                        self._started = True
                        self._show(self._output)
                        return store
                await trio.sleep(0.03)
            raise await self.failure(f"exited with code {code} before it answered")
        raise await self.failure(f"did not answer on $PORT within {_START_LIMIT:g} s")

    async def stop(self) -> None:
        with contextlib.suppress(ProcessLookupError), trio.CancelScope(shield=True):
            os.killpg(self.process.pid, signal.SIGTERM)
            with trio.move_on_after(_STOP_LIMIT):
                await self.process.wait()
                await trio.sleep(0.1)
            os.killpg(self.process.pid, signal.SIGKILL)


@contextlib.asynccontextmanager
async def _started(command: Sequence[str], foreground: bool) -> AsyncIterator[Application]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    try:
        process = await trio.lowlevel.open_process(
            command,
            env={**os.environ, "PORT": str(port)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    except OSError as error:
        raise Failure(f"cannot start {command[0]!r}: {error.strerror}") from None
    application = Application(process, port, foreground)
    watchdog = await trio.lowlevel.open_process(
        ["/bin/sh", "-c", _WATCHDOG, "watchdog", str(process.pid)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        cwd="/",
        start_new_session=True,
    )
    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(application.relay_output)
            yield application
            nursery.cancel_scope.cancel()
    finally:
        await application.stop()
        watchdog.kill()


def mount_httpfs(url: str | None, command: Sequence[str], plan: Launch, ready: Ready) -> None:
    run_mount(functools.partial(_mount_httpfs, url, command, plan), plan, ready)


async def _mount_httpfs(
    url: str | None, command: Sequence[str], plan: Launch, ready: Ready
) -> None:
    folder = plan.state_folder(_RECORD.identity)
    state.occupy(folder, plan.mountpoint, foreground=plan.foreground)
    if url is not None:
        store = HttpfsStore(url)
        await store.check()
        await mount_store(Reached(store, folder, _RECORD), plan, ready)
        return
    async with _started(command, plan.foreground) as application:
        store = await application.wait_until_it_answers()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_fail_with, application)
            await mount_store(Reached(store, folder, _RECORD), plan, ready)
            nursery.cancel_scope.cancel()


async def _fail_with(application: Application) -> None:
    """The application's death cancels the mount, which unmounts it."""
    code = await application.process.wait()
    log.warning("the application exited with code %d", code)
    raise Failure(f"the application exited with code {code}, so it was unmounted")
