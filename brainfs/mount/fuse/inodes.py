"""The inodes that the kernel holds, and what it has been told of them.

The kernel drops a reply that crosses an invalidation, and ends a read at the size that it had. A
program would then get only a part of what it counts as having read. So from the opening of a file
that has grown until its first read, the kernel may cache nothing of it, and nothing is invalidated.
"""

import errno
import mmap
from collections.abc import Iterable

import pyfuse3
import trio
from msgspec.structs import replace

from brainfs.mount.interface import Handle, Stat, fail
from brainfs.mount.nodes import Node

# The kernel rounds timeouts up to its tick.
_TICK = 0.02
_PAGE = mmap.PAGESIZE


class _Held:
    __slots__ = ("least_size", "lookups", "opens", "told", "waiting")

    def __init__(self, told: Stat) -> None:
        self.told = told
        self.lookups = 0
        self.opens = 0
        # The smallest size that the kernel may have.
        self.least_size = told.size
        # Handles that were opened on more than that, and have not read yet.
        self.waiting: tuple[Handle, ...] = ()


class Inodes:
    """Counts the kernel's references to each node, and makes the replies that describe one."""

    def __init__(self, root: Node) -> None:
        self._root = root
        self._held: dict[int, _Held] = {}

    def node(self, ino: int) -> Node:
        if ino == self._root.ino:
            return self._root
        if held := self._held.get(ino):
            return held.told.node
        raise fail(errno.ESTALE)

    def holds(self, node: Node) -> bool:
        return node is self._root or node.ino in self._held

    def told(self, node: Node) -> Stat | None:
        held = self._held.get(node.ino)
        return held.told if held else None

    def record_write(self, node: Node, end: int) -> None:
        """The kernel moves its own idea of the size along with each write."""
        if held := self._held.get(node.ino):
            held.least_size = max(held.least_size, end)
            if end > held.told.size:
                held.told = replace(held.told, size=end)

    def is_write_back(self, node: Node, offset: int, length: int) -> bool:
        """An append starts at the size that the kernel has, and a mapped page lies below it."""
        told = self.told(node)
        return told is not None and offset % _PAGE == 0 and offset + length <= told.size

    def count_lookup(self, stat: Stat) -> None:
        held = self._held.get(stat.node.ino)
        if held is None:
            held = self._held[stat.node.ino] = _Held(stat)
        held.lookups += 1

    def count_open(self, handle: Handle) -> None:
        """Call it before the kernel has the reply."""
        if held := self._held.get(handle.node.ino):
            held.opens += 1
            if handle.size > held.least_size and handle.reads and not handle.direct:
                self.invalidate(handle.node)
                held.waiting += (handle,)
            held.least_size = min(held.least_size, handle.size)

    def record_read(self, handle: Handle) -> None:
        """The kernel has asked for the size before it reads."""
        if (held := self._held.get(handle.node.ino)) and handle in held.waiting:
            held.least_size = min(handle.size, held.told.size)
            self.record_release(handle)

    def record_release(self, handle: Handle) -> None:
        if (held := self._held.get(handle.node.ino)) and held.waiting:
            held.waiting = tuple(other for other in held.waiting if other is not handle)

    def fill(self, node: Node, content: bytes) -> bool:
        """Give the kernel a file's pages at its first open, which spares it a request for them.

        Later, a pending read could hold a page's lock, and the daemon would wait for itself.
        """
        held = self._held.get(node.ino)
        if held is None or held.opens or held.told.size != len(content):
            return False
        try:
            pyfuse3.notify_store(pyfuse3.InodeT(node.ino), 0, content)
        except OSError:
            return False
        held.least_size = len(content)
        return True

    def is_unopened(self, node: Node) -> bool:
        held = self._held.get(node.ino)
        return held is not None and not held.opens

    def entry(self, stat: Stat) -> pyfuse3.EntryAttributes:
        """A reply that the kernel counts as a lookup."""
        self.count_lookup(stat)
        return self.attributes(stat)

    def attributes(self, stat: Stat) -> pyfuse3.EntryAttributes:
        node, until = stat.node, stat.valid_until
        if held := self._held.get(node.ino):
            held.told = stat
            if stat.size < held.least_size:
                held.least_size = stat.size
            if held.waiting:
                until = 0.0
        reply = pyfuse3.EntryAttributes()
        reply.st_ino = pyfuse3.InodeT(node.ino)
        reply.st_mode = pyfuse3.ModeT(stat.mode)
        # On a folder, 1 tells `find` that the count of subfolders is unknown.
        reply.st_nlink = 0 if node.path is None else 1
        reply.st_uid = stat.uid
        reply.st_gid = stat.gid
        reply.st_size = stat.size
        reply.st_blksize = 128 * 1024
        reply.st_blocks = (stat.size + 511) // 512
        reply.st_atime_ns = stat.atime_ns
        reply.st_mtime_ns = stat.mtime_ns
        reply.st_ctime_ns = stat.ctime_ns or stat.mtime_ns
        reply.st_rdev = stat.rdev
        reply.entry_timeout = reply.attr_timeout = max(until - trio.current_time() - _TICK, 0.0)
        return reply

    def forget(self, counts: Iterable[tuple[int, int]]) -> None:
        for ino, count in counts:
            if held := self._held.get(ino):
                held.lookups -= count
                if held.lookups <= 0:
                    held.told.node.paged = None
                    del self._held[ino]

    def invalidate(self, node: Node) -> None:
        """Make the kernel ask again before it next uses `node`.

        The answer drops its pages if the file has changed, and its entry if the answer is ESTALE.
        The calls that drop those directly wait for locks which a pending request can hold. A
        daemon killed in such a call could never exit, so they are not used.
        """
        held = self._held.get(node.ino)
        if node is self._root or (held and not held.waiting):
            try:
                pyfuse3.invalidate_inode(pyfuse3.InodeT(node.ino), attr_only=True)
            except OSError:  # The kernel has just forgotten it, or does not have it yet.
                if held:
                    held.least_size = 0
