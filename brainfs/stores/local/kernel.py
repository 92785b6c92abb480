"""What the local store asks of Linux beyond the `os` module."""

import contextlib
import ctypes
import errno
import fcntl
import os
import signal
import time
from pathlib import Path

NOREPLACE = 1
EXCHANGE = 2
# SYNC_FILE_RANGE_WRITE
_START_WRITING = 2
_LIBC = ctypes.CDLL(None, use_errno=True)
# On these, another machine can change a file without inotify hearing of it.
_SHARED = ("nfs", "cifs", "smb", "9p", "virtiofs", "ceph", "afs", "lustre", "gfs", "ocfs", "vbox")


def rename(source_dir: int, source: str, target_dir: int, target: str, flag: int) -> bool:
    """`renameat2`. False, with nothing done, where the system or the filesystem lacks `flag`."""
    if not hasattr(_LIBC, "renameat2"):
        return False
    if _LIBC.renameat2(source_dir, os.fsencode(source), target_dir, os.fsencode(target), flag) == 0:
        return True
    if (number := ctypes.get_errno()) in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP):
        return False
    raise OSError(number, os.strerror(number))


def read_cached(descriptor: int, size: int) -> bytes:
    """As much of a file's start as can be had without waiting for the disk, which may be none."""
    data, count = bytearray(size), 0
    # A Python that was built for an old C library lacks the flag, and so do some filesystems.
    if hasattr(os, "RWF_NOWAIT"):
        with contextlib.suppress(OSError, NotImplementedError):
            count = os.preadv(descriptor, [data], 0, os.RWF_NOWAIT)
    return bytes(memoryview(data)[:count])


def start_writeback(descriptor: int) -> None:
    """Have a file's pages written without waiting for them. Only `fsync` makes them safe."""
    if hasattr(_LIBC, "sync_file_range"):
        everything = ctypes.c_int64(0), ctypes.c_int64(0)
        _LIBC.sync_file_range(descriptor, *everything, _START_WRITING)


def await_writers(folder: int, name: str, deadline: float) -> None:
    """Wait until no program has a file open for writing, which a refused lease reveals.

    It returns at once where leases are not to be had, as for another user's file.
    """
    with contextlib.suppress(OSError):
        descriptor = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder)
        try:
            # A broken lease raises SIGIO by default, which would end this process.
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
            while True:
                try:
                    fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
                    fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
                    return
                except BlockingIOError:
                    if time.monotonic() > deadline:
                        return
                    time.sleep(0.001)
        finally:
            os.close(descriptor)


def hears_every_change(path: str | int) -> bool:
    """Whether `path` is on a filesystem that only this kernel writes to."""
    try:
        device = os.stat(path).st_dev
        mounts = Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return False
    number = f"{os.major(device)}:{os.minor(device)}"
    kinds = (line.partition(" - ")[2] for line in mounts if line.split()[2] == number)
    return not any(kind.startswith((*_SHARED, "fuse")) for kind in kinds)
