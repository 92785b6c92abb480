"""Finding a mount, and taking one away."""

import errno
import os

from brainfs.daemon.failure import Failure
from brainfs.system.mounts import Mount
from brainfs.system.mounts import table as table

FSTYPE = "fuse.brainfs"


def resolve(mountpoint: str) -> str:
    """The canonical path, without touching a mount that may be dead or hung."""
    path = os.path.abspath(mountpoint)
    folder, name = os.path.split(path)
    path = os.path.join(os.path.realpath(folder), name)
    return path if find(path) else os.path.realpath(path)


def find(path: str) -> Mount | None:
    return next((mount for mount in reversed(table()) if mount.path == path), None)


def ours() -> list[Mount]:
    """The mounts of brainfs, whoever has made them."""
    return [mount for mount in table() if mount.fstype == FSTYPE]


def find_ours(path: str) -> Mount | None:
    """None also if another filesystem is mounted over it."""
    return mount if (mount := find(path)) and mount.fstype == FSTYPE else None


def is_stale(path: str) -> bool:
    """Whether the daemon is dead. Unlike `stat`, `statfs` is never answered from a cache."""
    try:
        os.statvfs(path)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False


def unmount(path: str, *, lazy: bool = False) -> None:
    import subprocess  # Every command loads this module, and few unmount.

    if os.getuid() == 0:
        command = ["umount", "--no-canonicalize", "--internal-only", *(["--lazy"] if lazy else [])]
    else:
        command = ["fusermount3", "-uz" if lazy else "-u"]
    result = subprocess.run(
        [*command, "--", path], capture_output=True, text=True, env={**os.environ, "LC_ALL": "C"}
    )
    if result.returncode and find(path):
        if "busy" in result.stderr:
            raise Failure(
                f"{path} is busy; close the programs that use it and leave it in your shells "
                "('fuser -vm' lists them)"
            )
        raise Failure(f"cannot unmount {path}: {result.stderr.strip()}")
