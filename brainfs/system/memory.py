"""How much address space this process takes."""

import ctypes

from brainfs.system import is_linux

# The numbers of two of glibc's `mallopt` settings.
_M_MMAP_THRESHOLD, _M_ARENA_MAX = -3, -8


def share_one_arena() -> None:
    """Keep glibc from reserving memory for each thread. Other C libraries need no telling."""
    if is_linux() and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_M_ARENA_MAX, 1)
        libc.mallopt(_M_MMAP_THRESHOLD, 2 * 1024 * 1024)
