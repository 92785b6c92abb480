"""A daemon's state folder: where it is, its lock and its log."""

import contextlib
import faulthandler
import hashlib
import logging
import logging.handlers
import os
import re
import sys
import time
from pathlib import Path

from brainfs.daemon import attached, mounts
from brainfs.daemon.attached import state_home as state_home
from brainfs.daemon.failure import Failure
from brainfs.system.locks import is_locked, try_lock

LOG_NAME = "brainfs.log"
_LOCK = "lock"
# An unmounted daemon sends what it can for this long before it lets go of the folder.
LAST_SEND = 20.0


def default_folder(name: str, identity: str, mountpoint: str) -> Path:
    digest = hashlib.sha256(os.fsencode(f"{identity}\0{mountpoint}")).hexdigest()[:16]
    return state_home() / f"{re.sub(r'[^A-Za-z0-9_-]+', '_', name)[:40]}-{digest}"


def occupy(folder: Path, mountpoint: str, *, foreground: bool, is_brief: bool = False) -> None:
    """Make `folder` this daemon's alone until the process ends, and start its log there."""
    _lock(folder, mountpoint)
    _start_log(folder, foreground, is_brief)


def _lock(folder: Path, mountpoint: str) -> None:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    info = folder.stat()
    if info.st_uid != os.getuid() or info.st_mode & 0o1000:
        raise Failure(f"the state folder {folder} is not yours alone; pick another --state-dir")
    folder.chmod(0o700)
    descriptor = os.open(folder / _LOCK, os.O_RDWR | os.O_CREAT, 0o600)
    deadline = time.monotonic() + LAST_SEND + 5
    while not try_lock(descriptor):
        holder = last_mountpoint(folder)
        is_live = mounts.find(holder) or (holder != mountpoint and attached.is_running(holder))
        if (is_occupied(folder) and is_live) or time.monotonic() > deadline:
            os.close(descriptor)
            raise Failure(
                f"the state folder {folder} is in use by the mount at {holder}; "
                "give each mount its own --state-dir"
            )
        time.sleep(0.05)
    with contextlib.suppress(OSError):
        os.pwrite(descriptor, os.fsencode(mountpoint) + b"\0", 0)


def is_occupied(folder: Path) -> bool:
    """Whether a daemon has `folder`. Unlike a process id, the lock holds in every namespace."""
    return is_locked(folder / _LOCK)


def last_mountpoint(folder: Path) -> str:
    return os.fsdecode((folder / _LOCK).read_bytes().partition(b"\0")[0])


class _PrivateLog(logging.handlers.RotatingFileHandler):
    """It also takes what passes `logging` by: a fatal signal's traceback, and standard error."""

    def __init__(self, path: Path, *, takes_stderr: bool) -> None:
        self._takes_stderr = takes_stderr
        super().__init__(
            path, maxBytes=1024 * 1024, backupCount=3, encoding="utf-8", errors="backslashreplace"
        )

    def _open(self):  # type: ignore[no-untyped-def]
        os.close(os.open(self.baseFilename, os.O_WRONLY | os.O_CREAT, 0o600))
        stream = super()._open()
        faulthandler.enable(stream)
        if self._takes_stderr:
            os.dup2(stream.fileno(), 2)
        return stream


def _start_log(folder: Path, foreground: bool, is_brief: bool) -> None:
    logging.raiseExceptions = False  # A full disk loses log lines, and nothing else.
    file = _PrivateLog(folder / LOG_NAME, takes_stderr=not (foreground or is_brief))
    logger = logging.getLogger("brainfs")
    logger.setLevel(logger.level or logging.INFO)  # `--debug` has set it already.
    for handler in (file, logging.StreamHandler(sys.stderr)) if foreground else (file,):
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        logger.addHandler(handler)
