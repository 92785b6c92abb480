"""The mode, owner, times and extended attributes of a file, a folder or a symlink."""

import contextlib
import ctypes
import os
import stat
from collections.abc import Iterator
from typing import Any

from brainfs.system import is_linux

_ACL, _DEFAULT_ACL = "system.posix_acl_access", "system.posix_acl_default"
_COPYFILE_ACL, _COPYFILE_XATTR = 1, 4
_LIBC = ctypes.CDLL(None)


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

    def set_owner(self, uid: int | None, gid: int | None) -> None:
        """As far as that is allowed. Only root can give a file away, but the group may be ours."""
        info = self.stat()
        if gid not in (None, info.st_gid):
            with contextlib.suppress(OSError):
                os.chown(self._target, -1, gid or 0, **self._how)
        if uid not in (None, info.st_uid):
            with contextlib.suppress(OSError):
                os.chown(self._target, uid or 0, -1, **self._how)

    def chmod(self, mode: int) -> None:
        os.chmod(self._target, mode, **self._how)

    def utime(self, atime_ns: int, mtime_ns: int) -> None:
        os.utime(self._target, ns=(atime_ns, mtime_ns), **self._how)

    def succeed(self, model: "FileAttributes") -> int:
        """Take the owner, ACLs and extended attributes of `model`, and return the mode to set.

        That is the model's. But if its group or its ACL cannot be kept, the group's bits would let
        other people in, so they give no more than everybody has.
        """
        info = model.stat()
        self.set_owner(info.st_uid, info.st_gid)
        if is_linux():
            # A program's privileges do not pass to new content. An ACL can end our right to write.
            others = model._names() - {"security.capability", _ACL}
            for name in (*others, *{_DEFAULT_ACL} - others, _ACL):
                self._set(name, model._get(name))
        elif hasattr(_LIBC, "fcopyfile"):
            with contextlib.suppress(OSError), model._opened() as old, self._opened() as new:
                _LIBC.fcopyfile(old, new, None, _COPYFILE_ACL | _COPYFILE_XATTR)
        mode = stat.S_IMODE(info.st_mode)
        if self.stat().st_gid != info.st_gid or self._get(_ACL) != model._get(_ACL):
            mode &= ~0o070 | (mode & 0o007) << 3
        return mode

    def stand_in_for(self, folder: "FileAttributes") -> None:
        """Have this folder give new files the ACL and the group that `folder` would give them."""
        if (acl := folder._get(_DEFAULT_ACL)) != self._get(_DEFAULT_ACL):
            self._set(_DEFAULT_ACL, acl)
        own, wanted = self.stat(), folder.stat()
        if own.st_gid != wanted.st_gid or (own.st_mode ^ wanted.st_mode) & stat.S_ISGID:
            self.set_owner(None, wanted.st_gid)
            is_given = wanted.st_mode & stat.S_ISGID and self.stat().st_gid == wanted.st_gid
            with contextlib.suppress(OSError):
                self.chmod(own.st_mode & 0o777 | (stat.S_ISGID if is_given else 0))

    def _names(self) -> set[str]:
        with contextlib.suppress(OSError):
            return set(os.listxattr(self._target))
        return set()

    def _get(self, name: str) -> bytes | None:
        with contextlib.suppress(OSError):
            return os.getxattr(self._target, name) if is_linux() else None
        return None

    def _set(self, name: str, value: bytes | None) -> None:
        with contextlib.suppress(OSError):
            if value is None:
                os.removexattr(self._target, name)
            else:
                os.setxattr(self._target, name, value)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[int]:
        if isinstance(self._target, int):
            descriptor = os.dup(self._target)
        else:
            flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
            descriptor = os.open(self._target, flags, dir_fd=self._how["dir_fd"])
        try:
            yield descriptor
        finally:
            os.close(descriptor)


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
