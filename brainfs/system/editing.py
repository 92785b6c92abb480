"""Changing a small file of settings that other commands may read or change at the same time."""

import contextlib
import fcntl
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path


@contextlib.contextmanager
def editing(file: Path) -> Iterator[Callable[[bytes], None]]:
    """Wait for other editors of `file`, and give the function that saves it.

    A reader gets the old content or the new. The file keeps its owner and mode, and a link to it
    stays a link. A new file is private.
    """
    file = file.resolve()

    def save(data: bytes) -> None:
        descriptor, name = tempfile.mkstemp(prefix=f".{file.name}.", dir=file.parent)
        stack.callback(Path(name).unlink, missing_ok=True)
        with open(descriptor, "wb") as new:
            new.write(data)
            new.flush()
            if file.exists():
                old = file.stat()
                with contextlib.suppress(PermissionError):
                    os.fchown(descriptor, old.st_uid, old.st_gid)
                os.fchmod(descriptor, old.st_mode & 0o777)
            os.fsync(descriptor)
        os.replace(name, file)
        os.fsync(folder)

    with contextlib.ExitStack() as stack:
        stack.callback(os.close, folder := os.open(file.parent, os.O_RDONLY))
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield save
