"""Names the versions of files on a disk that other programs write to as well.

A tag comes from the inode, size, mtime and ctime. File times move in ticks, so a second write
within the tick of the first could leave all four alike. A tag is therefore given only once that
tick is over.
"""

import hashlib
import os
import secrets
import time
from collections.abc import Callable

from brainfs.stores.base import Entry
from brainfs.system.clock import file_clock, tick

_SECOND = 1_000_000_000
_WAITS = 3


def is_settled(info: os.stat_result, clock: int) -> bool:
    """Whether any later write must change `info`. `clock` was read before `info` was."""
    if info.st_mtime_ns != info.st_ctime_ns:  # A write makes them equal.
        return True
    # A time without a fraction suggests a filesystem that counts in steps of up to two seconds.
    step = 0 if info.st_ctime_ns % _SECOND else 2 * _SECOND
    return not clock - step <= info.st_ctime_ns <= clock + _SECOND


def tag_of(info: os.stat_result) -> str:
    fields = b"%d %d %d %d" % (info.st_ino, info.st_size, info.st_mtime_ns, info.st_ctime_ns)
    return hashlib.blake2b(fields, digest_size=10).hexdigest()


def entry_of(path: str, info: os.stat_result, clock: int) -> Entry:
    """A file that has not settled gets a tag that nothing will ever match."""
    tag = tag_of(info) if is_settled(info, clock) else secrets.token_hex(10)
    return Entry(path, info.st_size, info.st_mtime_ns, tag=tag)


def settle(
    path: str, look: Callable[[], os.stat_result | None]
) -> tuple[Entry, os.stat_result] | None:
    """The version of the file that `look` describes, after a few ticks' wait if need be."""
    waits = _WAITS
    while True:
        clock = file_clock()
        if (info := look()) is None:
            return None
        if is_settled(info, clock) or not waits:
            return entry_of(path, info, clock), info
        waits -= 1
        time.sleep(tick())
