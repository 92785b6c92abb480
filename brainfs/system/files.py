"""Renaming, reading and writing files that other programs use too.

A folder is given as an open descriptor, with a name in it.
"""

import contextlib
import ctypes
import errno
import fcntl
import functools
import os
import re
import signal
import time

from brainfs.system import is_linux, mounts

_RENAME_NOREPLACE, _RENAME_EXCHANGE = 1, 2
_SYNC_FILE_RANGE_WRITE = 2
_LIBC = ctypes.CDLL(None, use_errno=True)
# Where nothing shows who has a file open, a write that is under way gets this long to arrive.
_GRACE = 0.02


def _renameat2(source_dir: int, source: str, target_dir: int, target: str, flag: int) -> bool:
    """False, with nothing done, where the system or the filesystem lacks `flag`."""
    if not (is_linux() and hasattr(_LIBC, "renameat2")):
        return False
    if _LIBC.renameat2(source_dir, os.fsencode(source), target_dir, os.fsencode(target), flag) == 0:
        return True
    if (number := ctypes.get_errno()) in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP):
        return False
    raise OSError(number, os.strerror(number))


def exchange(source_dir: int, source: str, target_dir: int, target: str) -> bool:
    """Swap two files in one step. False, with nothing done, where that cannot be done.

    The caller then keeps the target under a second name, checks that it is still the target, and
    renames over it. That misses only a file that is renamed there between the last two steps.
    """
    return _renameat2(source_dir, source, target_dir, target, _RENAME_EXCHANGE)


def rename_new(source_dir: int, source: str, target_dir: int, target: str) -> None:
    """Rename a file, but raise `FileExistsError` rather than replace anything.

    The fallback makes the new name before it drops the old, so a crash can leave both. On a
    filesystem without hard links, it can only look first.
    """
    if _renameat2(source_dir, source, target_dir, target, _RENAME_NOREPLACE):
        return
    try:
        os.link(source, target, src_dir_fd=source_dir, dst_dir_fd=target_dir, follow_symlinks=False)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS):
            raise
        if os.access(target, os.F_OK, dir_fd=target_dir, follow_symlinks=False):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
        os.rename(source, target, src_dir_fd=source_dir, dst_dir_fd=target_dir)
    else:
        os.unlink(source, dir_fd=source_dir)


def can_rename_between(one: int, other: int) -> bool:
    """Whether two folders are on one mount of one filesystem."""
    try:
        # This always fails. But two mounts of one device are refused before the names are read.
        os.rename(".", ".", src_dir_fd=one, dst_dir_fd=other)
    except OSError as error:
        if error.errno == errno.EXDEV:
            return False
    return os.fstat(one).st_dev == os.fstat(other).st_dev


def read_cached(descriptor: int, size: int) -> bytes:
    """As much of a file's start as can be had without waiting for the disk, which may be none."""
    data, count = bytearray(size), 0
    # A Python that was built for an old C library lacks the flag, and so do some filesystems.
    if is_linux() and hasattr(os, "RWF_NOWAIT"):
        with contextlib.suppress(OSError, NotImplementedError):
            count = os.preadv(descriptor, [data], 0, os.RWF_NOWAIT)
    return bytes(memoryview(data)[:count])


def write_all(descriptor: int, offset: int, data: bytes) -> None:
    done = 0
    while done < len(data):
        done += os.pwrite(descriptor, data[done:], offset + done)


def start_writeback(descriptor: int) -> None:
    """Have a file's pages written without waiting for them. Only `fsync` makes them safe."""
    if is_linux() and hasattr(_LIBC, "sync_file_range"):
        everything = ctypes.c_int64(0), ctypes.c_int64(0)
        _LIBC.sync_file_range(descriptor, *everything, _SYNC_FILE_RANGE_WRITE)


def sync(descriptor: int, *, more_follow: bool = False) -> None:
    """Force a file or a folder onto its disk.

    On macOS `fsync` leaves it in the drive's cache. Emptying that is slow, and serves all files
    at once, so with `more_follow` it is left to a later call for the same disk.
    """
    if not more_follow and hasattr(fcntl, "F_FULLFSYNC"):
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOTTY):
                raise
    os.fsync(descriptor)


def syncs_as_a_whole(folder: int) -> bool:
    """Whether `sync_filesystem` does there all that `sync` would do for each file.

    Before 5.8, Linux reports no failed write to it. A shared filesystem need not pass it on.
    """
    release = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    return hasattr(_LIBC, "syncfs") and release >= (5, 8) and mounts.hears_every_change(folder)


def sync_filesystem(descriptor: int) -> None:
    if _LIBC.syncfs(descriptor) != 0:
        raise OSError(number := ctypes.get_errno(), os.strerror(number))


def has_writers(descriptor: int) -> bool | None:
    """Whether any program has this file open for writing, which a refused lease reveals.

    None in the fallback, and if the file cannot be leased, as when it is another user's. The answer
    counts only where `shows_writers`, and covers only this kernel's programs.
    """
    if not is_linux():
        return None
    try:
        # A broken lease raises SIGIO by default, which would end this process.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return True if isinstance(error, BlockingIOError) else None
    return False


def shows_writers(folder: int) -> bool:
    """Whether `has_writers` is right about a scratch file in this folder, open and closed."""
    if not is_linux() or mounts.delegates_leases(folder):
        return False
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        opener = functools.partial(os.open, mode=0o600, dir_fd=folder)
        with open("probe-lease", "wb", opener=opener):
            stack.callback(os.unlink, "probe-lease", dir_fd=folder)
            reader = stack.enter_context(open("probe-lease", "rb", opener=opener)).fileno()
            while_open = has_writers(reader)
        return (while_open, has_writers(reader)) == (True, False)
    return False


def await_writers(folder: int, name: str, deadline: float) -> None:
    """Wait until no program has a file open for writing. The folder must be brainfs's own.

    It returns at once if that cannot be known of the file, and after a moment if of no file there.
    """
    if is_linux():
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            descriptor = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder)
            stack.callback(os.close, descriptor)
            if has_writers(descriptor) and not shows_writers(folder):
                deadline = min(deadline, time.monotonic() + _GRACE)
            while has_writers(descriptor) and time.monotonic() <= deadline:
                time.sleep(0.001)
    else:
        time.sleep(max(0.0, min(_GRACE, deadline - time.monotonic())))
