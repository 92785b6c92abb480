"""A mount's state folder: where it is, its lock and its log."""

import contextlib
import fcntl
import hashlib
import logging
import logging.handlers
import os
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import platformdirs

from brainfs.daemon import mounts
from brainfs.daemon.failure import Failure

LOG_NAME = "brainfs.log"
# An unmounted daemon sends what it can for this long before it lets go of the folder.
LAST_SEND = 20.0


def state_home() -> Path:
    return platformdirs.user_state_path("brainfs")


def default_folder(name: str, identity: str, mountpoint: str) -> Path:
    digest = hashlib.sha256(os.fsencode(f"{identity}\0{mountpoint}")).hexdigest()[:16]
    return state_home() / f"{re.sub(r'[^A-Za-z0-9_-]+', '_', name)[:40]}-{digest}"


@contextlib.contextmanager
def locked(folder: Path, mountpoint: str) -> Iterator[None]:
    """Make `folder` private and hold it against other daemons."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    info = folder.stat()
    if info.st_uid != os.getuid() or info.st_mode & 0o1000:
        raise Failure(f"the state folder {folder} is not yours alone; pick another --state-dir")
    folder.chmod(0o700)
    descriptor = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o600)
    try:
        deadline = time.monotonic() + LAST_SEND + 5
        while True:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                holder = os.fsdecode(os.pread(descriptor, 8192, 0).partition(b"\0")[0])
                if mounts.find(holder) or time.monotonic() > deadline:
                    raise Failure(
                        f"the state folder {folder} is in use by the mount at {holder}; "
                        "give each mount its own --state-dir"
                    ) from None
                time.sleep(0.05)
        with contextlib.suppress(OSError):
            os.pwrite(descriptor, os.fsencode(mountpoint) + b"\0", 0)
        yield
    finally:
        os.close(descriptor)


class _PrivateLog(logging.handlers.RotatingFileHandler):
    def _open(self):  # type: ignore[no-untyped-def]
        os.close(os.open(self.baseFilename, os.O_WRONLY | os.O_CREAT, 0o600))
        return super()._open()


def start_log(folder: Path, *, to_stderr: bool) -> None:
    logging.raiseExceptions = False  # A full disk loses log lines, and nothing else.
    file = _PrivateLog(
        folder / LOG_NAME,
        maxBytes=1024 * 1024,
        backupCount=3,
        encoding="utf-8",
        errors="backslashreplace",
    )
    logger = logging.getLogger("brainfs")
    logger.setLevel(logging.INFO)
    for handler in (file, logging.StreamHandler(sys.stderr)) if to_stderr else (file,):
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        logger.addHandler(handler)
