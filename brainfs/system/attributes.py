"""The mode, owner, times and extended attributes of a file, a folder or a symlink."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from brainfs.system import is_linux


class FileAttributes:
    """Reads and sets the attributes of one thing on the disk, and never of a symlink's target.

    It is made from an open descriptor, or by `attributes_at`.
    """

    def __init__(self, target: int | str, folder: int | None = None) -> None:
        self._target = target
        self._how: dict[str, Any] = {}
        if folder is not None:
            self._how = {"dir_fd": folder, "follow_symlinks": False}

    def stat(self) -> os.stat_result:
        return os.stat(self._target, **self._how)

    def chown(self, uid: int, gid: int) -> None:
        os.chown(self._target, uid, gid, **self._how)

    def chmod(self, mode: int) -> None:
        os.chmod(self._target, mode, **self._how)

    def utime(self, atime_ns: int, mtime_ns: int) -> None:
        os.utime(self._target, ns=(atime_ns, mtime_ns), **self._how)

    def copy_extended(self, model: "FileAttributes") -> None:
        """Take those extended attributes of `model` that can be set. The fallback takes none."""
        with contextlib.suppress(OSError):
            # A program's privileges do not pass to new content.
            names = os.listxattr(model._target) if is_linux() else []
            for name in set(names) - {"security.capability"}:
                with contextlib.suppress(OSError):
                    os.setxattr(self._target, name, os.getxattr(model._target, name))


@contextlib.contextmanager
def attributes_at(folder: int, name: str) -> Iterator[FileAttributes]:
    """Those of what has this name now. The fallback looks the name up again for each call."""
    if not is_linux():
        yield FileAttributes(name, folder)
        return
    descriptor = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=folder)
    try:
        yield FileAttributes(f"/proc/self/fd/{descriptor}")
    finally:
        os.close(descriptor)
