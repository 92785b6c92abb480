"""Writing a batch's files."""

import contextlib
import os
import zlib
from collections.abc import Callable

from brainfs.stores.base import MIB, Payload
from brainfs.stores.disk import Meta
from brainfs.stores.local.disk import set_times
from brainfs.system import files
from brainfs.system.attributes import FileAttributes

_MOST_OPEN = 32
# A sync of the whole filesystem waits for other programs' writes too, so it is for this many files.
MANY_SYNCS = 128


class Stager(contextlib.ExitStack):
    """Makes files in the staging folder. They are safe on the disk once `sync` has returned.

    Syncing them after all are written takes half as long as syncing each in turn, and
    syncing their filesystem a quarter of that.
    """

    def __init__(self, staging: int, count: int) -> None:
        super().__init__()
        self._staging = staging
        self._unsynced: list[int] = []
        self._is_as_a_whole = count >= MANY_SYNCS and files.syncs_as_a_whole(staging)

    def write(
        self,
        name: str,
        data: Payload,
        finish: Callable[[int], None] | None = None,
        meta: Meta | None = None,
    ) -> int:
        """Returns the content's CRC-32."""
        if len(self._unsynced) == _MOST_OPEN:
            self.sync()
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        descriptor = os.open(name, flags, 0o666, dir_fd=self._staging)
        self.callback(os.close, descriptor)
        self._unsynced.append(descriptor)
        checksum = fill(descriptor, data)
        if finish:  # A write would clear set-id bits, so this follows it.
            finish(descriptor)
        if meta and meta.mtime_ns is not None and meta.mtime_ns < os.fstat(descriptor).st_mtime_ns:
            set_times(FileAttributes(descriptor), meta)
        else:
            backdate(descriptor)
        if self._is_as_a_whole:
            self._unsynced.clear()
            self.close()
        else:
            files.start_writeback(descriptor)
        return checksum

    def sync(self) -> None:
        if self._is_as_a_whole:
            files.sync_filesystem(self._staging)
        for descriptor in self._unsynced:
            files.sync(descriptor, more_follow=descriptor != self._unsynced[-1])
        self._unsynced.clear()
        self.close()


def backdate(descriptor: int) -> None:
    """With an mtime just before the present tick, even a write within that tick shows."""
    info = os.fstat(descriptor)
    with contextlib.suppress(PermissionError):
        os.utime(descriptor, ns=(info.st_atime_ns, info.st_mtime_ns - 1))


def fill(descriptor: int, data: Payload) -> int:
    checksum = 0
    for offset in range(0, data.size, 2 * MIB):
        piece = memoryview(data.read(offset, 2 * MIB))
        checksum = zlib.crc32(piece, checksum)
        if offset:  # The disk works on what is there while the rest is copied.
            files.start_writeback(descriptor)
        while piece:
            piece = piece[os.write(descriptor, piece) :]
    return checksum
