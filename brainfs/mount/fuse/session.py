"""One kernel mount, from `mount` to its end."""

import contextlib
import signal
from collections.abc import Iterable
from urllib.parse import quote

import pyfuse3
import trio

from brainfs.mount.fuse.intake import Intake, take_requests_directly
from brainfs.mount.fuse.operations import Operations
from brainfs.mount.interface import Filesystem
from brainfs.system.descriptors import captured_stderr
from brainfs.system.mounting import remount

# Requests that wait for a silent server must leave room for those that the cache can answer.
_MOST_REQUESTS = 10_000


class MountError(Exception):
    """The kernel or fusermount refused. The message is theirs."""


class Session:
    """Mounts a `Filesystem`, and unmounts it however the daemon ends, short of SIGKILL."""

    def __init__(self, fs: Filesystem, mountpoint: str, name: str, options: Iterable[str]) -> None:
        """Mount. Requests queue up until `serve`."""
        operations = Operations(fs, mountpoint)
        self.echo = operations.echo
        self.intake = Intake()
        self._callers = operations.callers
        # Options must be ASCII, and a comma or a backslash in one would be syntax.
        name = quote(name, safe=" /:@+=!$&'()*;#%[]", errors="surrogateescape")
        fixed = {"default_permissions", "subtype=brainfs", f"fsname={name}"}
        _mount(operations, mountpoint, fixed | set(options))
        self._mounted = contextlib.ExitStack()
        self._mounted.callback(pyfuse3.close, unmount=True)
        self._mounted.callback(setattr, fs.nodes, "kernel", fs.nodes.kernel)
        fs.nodes.kernel = self.echo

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


def try_mounting(folder: str) -> None:
    """Mount nothing on `folder`, and unmount it. Only that shows whether a sandbox allows it."""
    _mount(pyfuse3.Operations(), folder, {"subtype=brainfs-trial"})
    pyfuse3.close(unmount=True)


def _mount(operations: pyfuse3.Operations, mountpoint: str, options: set[str]) -> None:
    try:
        with captured_stderr() as said:
            pyfuse3.init(operations, mountpoint, options - {"nosymfollow"})
    except RuntimeError as error:
        raise MountError(" ".join(said.decode(errors="replace").split()) or str(error)) from None
    if "nosymfollow" in options:  # Not every libfuse takes it.
        try:
            remount(mountpoint, options)
        except OSError as error:
            pyfuse3.close(unmount=True)
            raise MountError(f"-o nosymfollow, which needs root: {error.strerror}") from None
