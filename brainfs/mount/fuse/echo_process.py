"""Acts out remote changes on the mount, one for each line of input, so that inotify sees them.

The daemon knows this process by its pid and treats what it does as done already. It is a process
and not a thread, since a daemon killed while it waits on its own mount could never exit. It runs
as a script, on the standard library alone.
"""

import contextlib
import ctypes
import errno
import json
import os
import signal
import sys
import time

_UTIME_NOW = (1 << 30) - 1
_UTIME_OMIT = (1 << 30) - 2
_AT_SYMLINK_NOFOLLOW = 0x100
# Setting the mtime alone is IN_MODIFY, and `os.utime` cannot leave the atime out.
_MTIME_ONLY = (ctypes.c_long * 4)(0, _UTIME_OMIT, 0, _UTIME_NOW)
_libc = ctypes.CDLL(None)


def _is_ours(folder: int, password: str) -> bool:
    """Only the daemon that started us answers this name so. Anywhere else, acts would be real."""
    try:
        os.stat(password, dir_fd=folder)
    except OSError as error:
        return error.errno == errno.EXDEV
    return False


def _act(kind: str, name: str, is_dir: bool, folder: int) -> None:
    if kind == "deleted":
        (os.rmdir if is_dir else os.unlink)(name, dir_fd=folder)
    elif kind in ("replaced", "emptied", "kept"):
        os.lstat(name, dir_fd=folder)
    elif kind == "linked":
        os.symlink(".", name, dir_fd=folder)
    elif is_dir:
        os.mkdir(name, dir_fd=folder)
        time.sleep(0.02)  # Lets recursive watchers add the folder before its files come.
    else:
        if kind == "created":
            os.mknod(name, dir_fd=folder)
        # This also makes the kernel drop outdated pages, mapped ones too.
        mode = os.lstat(name, dir_fd=folder).st_mode
        _libc.utimensat(folder, os.fsencode(name), _MTIME_ONLY, _AT_SYMLINK_NOFOLLOW)
        if not mode & 0o111:  # A program cannot be started while it is open for writing.
            os.close(os.open(name, os.O_WRONLY | os.O_NOFOLLOW, dir_fd=folder))


def main() -> None:
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # If the daemon is killed, end without a word.
    for line in sys.stdin:
        password, kind, path, is_dir = json.loads(line)
        with contextlib.suppress(OSError):
            folder = os.open(os.path.dirname(path), os.O_PATH | os.O_DIRECTORY)
            try:
                if _is_ours(folder, password):
                    _act(kind, os.path.basename(path), is_dir, folder)
            finally:
                os.close(folder)
        print(flush=True)


if __name__ == "__main__":
    main()
