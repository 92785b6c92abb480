"""One kernel mount, from `mount` to its end."""

import contextlib
import os
import signal
from collections.abc import Iterable, Iterator
from urllib.parse import quote

import pyfuse3
import trio

from brainfs.fuse.intake import Intake, take_requests_directly
from brainfs.fuse.operations import Operations
from brainfs.vfs.interface import Filesystem

# Requests that wait for a silent server must leave room for those that the cache can answer.
_MOST_REQUESTS = 10_000


class MountError(Exception):
    """The kernel or fusermount refused. The message is theirs."""


class Session:
    def __init__(self, fs: Filesystem, mountpoint: str, name: str, options: Iterable[str]) -> None:
        """Mount. Requests queue up until `serve`."""
        operations = Operations(fs, mountpoint)
        self.echo = operations.echo
        self.intake = Intake()
        self._callers = operations.callers
        # Options must be ASCII, and a comma or a backslash in one would be syntax.
        name = quote(name, safe=" /:@+=!$&'()*;#%[]", errors="surrogateescape")
        fixed = {"default_permissions", "subtype=brainfs", f"fsname={name}"}
        with _captured_stderr() as complaints:
            try:
                pyfuse3.init(operations, mountpoint, fixed | set(options))
            except RuntimeError as error:
                said = os.pread(complaints, 4096, 0).decode(errors="replace")
                raise MountError(" ".join(said.split()) or str(error)) from None
        self._mounted = contextlib.ExitStack()
        self._mounted.callback(pyfuse3.close, unmount=True)
        self._mounted.enter_context(fs.observers.joined_by(self.echo))

    async def serve(self) -> None:
        """Answer requests until the mount is gone. Being cancelled unmounts it."""
        # pyfuse3 reads its descriptor with a blocking call. If the request that woke it is
        # withdrawn first, as when its sender is killed, only a signal gets the loop going again.
        signal.signal(signal.SIGALRM, lambda *_: None)
        signal.setitimer(signal.ITIMER_REAL, 1, 1)
        take_requests_directly(self.intake)
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self.echo.run)
                nursery.start_soon(self.echo.watch_folders)
                nursery.start_soon(self._callers.watch_signals)
                nursery.start_soon(self._callers.watch_ends)
                await pyfuse3.main(min_tasks=1, max_tasks=_MOST_REQUESTS)
                nursery.cancel_scope.cancel()
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            self.close()

    def close(self) -> None:
        self._mounted.close()


@contextlib.contextmanager
def _captured_stderr() -> Iterator[int]:
    capture, original = os.memfd_create("stderr"), os.dup(2)
    os.dup2(capture, 2)
    try:
        yield capture
    finally:
        os.dup2(original, 2)
        os.close(original)
        os.close(capture)
