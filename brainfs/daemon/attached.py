"""The folders that this user has attached, and what it takes to attach another.

Each has a file beside its control socket. That holds the folder's path, and is locked for as long
as the daemon lives.
"""

import contextlib
import os
import time
from collections.abc import Iterator
from pathlib import Path

from brainfs.daemon import mounts
from brainfs.daemon.failure import Failure
from brainfs.daemon.sockets import private_socket_path, socket_paths
from brainfs.stores.paths import FOLDER_MARKER, OWN_FOLDER
from brainfs.system.locks import is_locked, try_lock

_SUFFIX = ".folder"
# How long a start waits for another `attach --once` of the same folder.
_WAIT = 120.0


def _records(folder: str) -> list[Path]:
    return [path.with_suffix(_SUFFIX) for path in socket_paths(folder, os.getuid())]


def _folder_in(record: Path) -> str:
    try:
        is_own = record.lstat().st_uid == os.getuid()
        return os.fsdecode(record.read_bytes()) if is_own else ""
    except OSError:
        return ""


def is_listed(folder: str) -> bool:
    """Whether it is attached, or was until its daemon died."""
    return any(_folder_in(record) == folder for record in _records(folder))


def is_running(folder: str) -> bool:
    return any(map(is_locked, _records(folder)))


def folders() -> list[str]:
    """One whose daemon has died is listed for as long as it has its marker."""
    records = (path for near in _records("") for path in near.parent.glob(f"*{_SUFFIX}"))
    found = set(filter(None, map(_folder_in, records)))
    return sorted(f for f in found if is_running(f) or os.path.exists(f"{f}/{FOLDER_MARKER}"))


def unlist(folder: str) -> None:
    """The file stays, since another start may be waiting for its lock."""
    for record in _records(folder):
        with contextlib.suppress(OSError):
            os.truncate(record, 0)


def check(folder: str) -> None:
    """Raise a `Failure` that says why `folder` cannot be attached, if there is a reason."""
    points = [mount.path for mount in mounts.ours()]
    live = {"mount": points, "attached folder": [f for f in folders() if is_running(f)]}
    for what, others in live.items():
        for other in others:
            if other == folder and what != "mount":
                raise Failure(f"{folder} is attached already; see 'brainfs sync' and 'detach'")
            if Path(folder).is_relative_to(other):
                raise Failure(f"{folder} is inside the {what} {other}; pick another folder")
            if Path(other).is_relative_to(folder):
                raise Failure(f"{folder} holds the {what} {other}; pick another folder")
    for above in Path(folder).parents:
        if os.path.exists(above / FOLDER_MARKER):
            raise Failure(
                f"{folder} is inside the attached folder {above}; pick another folder, or "
                f"delete {above / OWN_FOLDER} if that one is not in use any more"
            )
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise Failure(f"{folder} is not a folder; pick another")


@contextlib.contextmanager
def claimed(folder: str, *, listed: bool) -> Iterator[None]:
    """Make `folder` this process's alone. Commands find it only if it is `listed`."""
    check(folder)
    record = private_socket_path(folder).with_suffix(_SUFFIX)
    with open(os.open(record, os.O_RDWR | os.O_CREAT, 0o600), "wb", buffering=0) as file:
        deadline = time.monotonic() + _WAIT
        while not try_lock(file.fileno()):
            check(folder)
            if time.monotonic() > deadline:
                raise Failure(f"another 'brainfs attach' is still at work in {folder}")
            time.sleep(0.05)
        file.truncate()
        file.write(os.fsencode(folder) if listed else b"")
        try:
            yield
        finally:
            file.truncate(0)
