"""Changing a small file of settings that other commands may read or change at the same time."""

import contextlib
import fcntl
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from brainfs.system import files
from brainfs.system.attributes import FileAttributes, attributes_at


@contextlib.contextmanager
def editing(file: Path) -> Iterator[Callable[[bytes], None]]:
    """Wait for other editors of `file`, and give the function that saves it.

    A reader gets the old content or the new. The file keeps its owner, mode and ACL, and a link to
    it stays a link. A new file is private.
    """
    file = file.resolve()

    def save(data: bytes) -> None:
        descriptor, name = tempfile.mkstemp(prefix=f".{file.name}.", dir=file.parent)
        stack.callback(Path(name).unlink, missing_ok=True)
        with open(descriptor, "wb") as new:
            new.write(data)
            new.flush()
            if file.exists():
                with attributes_at(folder, file.name) as old:
                    os.fchmod(descriptor, FileAttributes(descriptor).succeed(old) & 0o777)
            files.sync(descriptor)
        os.replace(name, file)
        files.sync(folder)

    with contextlib.ExitStack() as stack:
        stack.callback(os.close, folder := os.open(file.parent, os.O_RDONLY))
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield save
