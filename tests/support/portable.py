"""A Python that has nothing of Linux's, as far as brainfs can tell."""

from tests.support.mounts import starting_with

# The names that Python has only on Linux, by module.
LINUX_ONLY = {
    "os": [
        *("O_PATH", "O_TMPFILE", "O_NOATIME", "O_DIRECT", "RWF_NOWAIT", "copy_file_range"),
        *("getxattr", "setxattr", "listxattr", "removexattr", "fdatasync", "memfd_create"),
        *("posix_fadvise", "posix_fallocate", "splice", "pipe2", "sched_getaffinity"),
    ],
    "fcntl": ["F_SETLEASE", "F_SETSIG", "F_SETPIPE_SZ", "F_OFD_SETLK"],
    "socket": ["SO_PEERCRED", "TCP_CORK", "TCP_QUICKACK", "TCP_USER_TIMEOUT", "MSG_MORE"],
    "time": ["CLOCK_BOOTTIME"],
}
_STRIP = f"""
import sys
for module, names in {LINUX_ONLY!r}.items():
    known = vars(__import__(module))
    for name in names:
        known.pop(name, None)
    if "__all__" in known:
        known["__all__"] = [name for name in known["__all__"] if name in known]
sys.modules["pyfuse3"] = sys.modules["inotify_simple"] = None
"""


def without_linux(folder):
    """The variables that force the fallbacks, and make each use of Linux's names an error."""
    return starting_with(_STRIP, folder) | {"BRAINFS_PORTABLE": "1"}
