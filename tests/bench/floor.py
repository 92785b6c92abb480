"""The least that a pyfuse3 filesystem can do: it serves a folder's files from a dict.

    python -m tests.bench.floor FOLDER MOUNTPOINT

Like brainfs, it lets the kernel keep pages, and trust names and attributes for one second.
"""

import errno
import os
import sys
from pathlib import Path

import pyfuse3
import trio

from brainfs.fuse.intake import take_requests_directly


class FromDict(pyfuse3.Operations):
    def __init__(self, root):
        super().__init__()
        paths = [root, *sorted(root.rglob("*"))]
        numbers = {path: number for number, path in enumerate(paths, pyfuse3.ROOT_INODE)}
        self.attributes, self.contents, self.names = {}, {}, {}
        for path, number in numbers.items():
            self.attributes[number] = entry = pyfuse3.EntryAttributes()
            entry.st_ino, entry.st_mode = number, path.stat().st_mode
            entry.st_size, entry.entry_timeout, entry.attr_timeout = path.stat().st_size, 1, 1
            if path.is_dir():
                self.names[number] = {}
            else:
                self.contents[number] = path.read_bytes()
            if path != root:
                self.names[numbers[path.parent]][os.fsencode(path.name)] = entry

    async def getattr(self, inode, ctx):
        return self.attributes[inode]

    async def lookup(self, parent, name, ctx):
        if name not in self.names[parent]:
            raise pyfuse3.FUSEError(errno.ENOENT)
        return self.names[parent][name]

    async def opendir(self, inode, ctx):
        return inode

    async def readdir(self, inode, start, token):
        for index, (name, entry) in enumerate(list(self.names[inode].items())[start:], start):
            if not pyfuse3.readdir_reply(token, name, entry, index + 1):
                return

    async def open(self, inode, flags, ctx):
        return pyfuse3.FileInfo(fh=inode, keep_cache=True)

    async def read(self, inode, offset, size):
        return self.contents[inode][offset : offset + size]

    async def flush(self, inode):
        """A filesystem that can be written to has to hear of each `close`."""

    async def release(self, inode):
        pass

    async def releasedir(self, inode):
        pass


if __name__ == "__main__":
    pyfuse3.init(FromDict(Path(sys.argv[1])), sys.argv[2], {"default_permissions"})
    take_requests_directly()
    trio.run(pyfuse3.main)
