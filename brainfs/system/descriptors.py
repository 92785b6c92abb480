"""This process's own file descriptors."""

import contextlib
import fcntl
import os
from collections.abc import Iterable, Iterator

from brainfs.system import is_linux

_LISTING = "/proc/self/fd"
# The limit on open files can be a billion, which is too many to try.
_MOST_TRIED = 65_536


def _candidates() -> Iterable[int]:
    if is_linux():
        with contextlib.suppress(OSError):
            return [int(name) for name in os.listdir(_LISTING)]
    return range(min(os.sysconf("SC_OPEN_MAX"), _MOST_TRIED))


def drop_inherited() -> None:
    """Let go of all that the parent passed on, so that nobody waits on a pipe or a lock for us."""
    nothing = os.open(os.devnull, os.O_RDWR)
    for descriptor in range(3):
        os.dup2(nothing, descriptor)
    for descriptor in _candidates():
        with contextlib.suppress(OSError):
            if descriptor > 2 and os.get_inheritable(descriptor):
                os.close(descriptor)


def widen_pipe(descriptor: int, size: int) -> None:
    """Let a pipe hold `size` bytes. Off Linux, or past the user's allowance, it stays as it is."""
    if is_linux():
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, size)


@contextlib.contextmanager
def captured_stderr() -> Iterator[bytearray]:
    """Collect the first lines that C code and children print. They are there after the block.

    It takes a pipe, since not every Python has `os.memfd_create`, nor every boot a writable /tmp.
    """
    said, original, (reader, writer) = bytearray(), os.dup(2), os.pipe()
    for end in (reader, writer):
        os.set_blocking(end, False)
    os.dup2(writer, 2)
    try:
        yield said
    finally:
        os.dup2(original, 2)
        with contextlib.suppress(BlockingIOError):
            said += os.read(reader, 4096)
        for descriptor in (original, reader, writer):
            os.close(descriptor)
