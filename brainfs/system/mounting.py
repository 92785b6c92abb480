"""What mount(8) leaves to a helper, beyond the mount itself. Only Linux can mount a brain."""

import contextlib
import ctypes
import errno
import os
from collections.abc import Collection

_CLONE_NEWNS = 0x20000
_MS_REMOUNT, _MS_NOSUID, _MS_NODEV, _MS_RELATIME = 32, 2, 4, 1 << 21
_FLAGS = {"ro": 1, "noexec": 8, "sync": 16, "nosymfollow": 256, "noatime": 1024}


def enter_namespace(namespace: str) -> None:
    """Go into the mount namespace of a process id or a file. It must come before any thread."""
    path, folder = f"/proc/{namespace}/ns/mnt" if namespace.isdigit() else namespace, os.getcwd()
    with open(path, "rb") as file:
        if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), _CLONE_NEWNS):
            number = ctypes.get_errno()
            cause = "not a mount namespace" if number == errno.EINVAL else os.strerror(number)
            raise OSError(number, cause, path)
    with contextlib.suppress(OSError):
        os.chdir(folder)


def remount(mountpoint: str, options: Collection[str]) -> None:
    """Give a mount exactly the flags that are among `options`, and never suid or devices.

    Unlike mount(8), it asks nothing of the filesystem, so a daemon can do it before it serves.
    """
    flags = sum(bit for name, bit in _FLAGS.items() if name in options)
    flags |= _MS_REMOUNT | _MS_NOSUID | _MS_NODEV | _MS_RELATIME
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.mount(None, os.fsencode(mountpoint), None, ctypes.c_ulong(flags), None):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), mountpoint)
