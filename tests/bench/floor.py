"""The least that a pyfuse3 filesystem can do: it serves a folder's files from a dict.

    python -m tests.bench.floor FOLDER MOUNTPOINT [SECONDS [ro]]

Like brainfs, it lets the kernel keep pages, and trust names and attributes for one second. Those
that come with a folder's listing last for SECONDS. With 0 it shows what a program pays for reaching
a file more than a second after it read the folder. With `ro` it declines to hear of `close`.
"""

import copy
import errno
import os
import stat
import sys
from pathlib import Path

import pyfuse3
import trio

from brainfs.mount.fuse.intake import Intake, take_requests_directly


class FromDict(pyfuse3.Operations):
    def __init__(self, root, seconds=1):
        super().__init__()
        paths = [root, *sorted(root.rglob("*"))]
        numbers = {path: number for number, path in enumerate(paths, pyfuse3.ROOT_INODE)}
        self.attributes, self.contents, self.names, self.listings = {}, {}, {}, {}
        for path, number in numbers.items():
            self.attributes[number] = entry = pyfuse3.EntryAttributes()
            entry.st_ino, entry.st_mode = number, path.stat().st_mode
            entry.st_size, entry.entry_timeout, entry.attr_timeout = path.stat().st_size, 1, 1
            if path.is_dir():
                self.names[number], self.listings[number] = {}, []
            else:
                self.contents[number] = path.read_bytes()
            if path != root:
                parent, name = numbers[path.parent], os.fsencode(path.name)
                listed = copy.copy(entry)
                listed.entry_timeout = listed.attr_timeout = float(seconds)
                self.names[parent][name] = entry
                self.listings[parent].append((name, listed))

    async def getattr(self, inode, ctx):
        return self.attributes[inode]

    async def lookup(self, parent, name, ctx):
        if name not in self.names[parent]:
            raise pyfuse3.FUSEError(errno.ENOENT)
        return self.names[parent][name]

    async def opendir(self, inode, ctx):
        return inode

    async def readdir(self, inode, start, token):
        listing = self.listings[inode]
        for index in range(start, len(listing)):
            if not pyfuse3.readdir_reply(token, *listing[index], index + 1):
                return

    async def open(self, inode, flags, ctx):
        return pyfuse3.FileInfo(fh=inode, keep_cache=True)

    async def read(self, inode, offset, size):
        return self.contents[inode][offset : offset + size]

    def _make(self, parent, name, mode):
        entry = self.names[parent][name] = pyfuse3.EntryAttributes()
        entry.st_ino, entry.st_mode = len(self.attributes) + pyfuse3.ROOT_INODE, mode
        entry.entry_timeout = entry.attr_timeout = 1
        self.attributes[entry.st_ino], self.names[entry.st_ino] = entry, {}
        return entry

    async def mkdir(self, parent, name, mode, ctx):
        return self._make(parent, name, stat.S_IFDIR | mode)

    async def create(self, parent, name, mode, flags, ctx):
        entry = self._make(parent, name, mode)
        return pyfuse3.FileInfo(fh=entry.st_ino), entry

    async def write(self, inode, offset, data):
        """It drops the bytes."""
        self.attributes[inode].st_size = offset + len(data)
        return len(data)

    async def flush(self, inode):
        """A filesystem that can be written to has to hear of each `close`."""

    async def release(self, inode):
        pass

    async def releasedir(self, inode):
        pass


class ReadOnly(FromDict):
    async def flush(self, inode):
        raise pyfuse3.FUSEError(errno.ENOSYS)


async def serve():
    take_requests_directly(Intake())
    await pyfuse3.main()


if __name__ == "__main__":
    kind = ReadOnly if "ro" in sys.argv[4:] else FromDict
    pyfuse3.init(kind(Path(sys.argv[1]), *sys.argv[3:4]), sys.argv[2], {"default_permissions"})
    trio.run(serve)
