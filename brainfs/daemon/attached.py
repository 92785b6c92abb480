"""The folders that this user has attached, and what it takes to attach another.

Each has a record, which holds the folder's path and is locked for as long as the daemon lives. One
copy is beside the control socket, where no variable decides. The other is among the state folders,
since the first may be in a temporary folder that the system cleans.
"""

import contextlib
import os
import time
from collections.abc import Iterator
from pathlib import Path

import platformdirs

from brainfs.daemon import mounts
from brainfs.daemon.failure import Failure
from brainfs.daemon.sockets import private_socket_path, socket_paths
from brainfs.stores.paths import FOLDER_MARKER, OWN_FOLDER
from brainfs.system.locks import is_locked, try_lock
from brainfs.system.sockets import is_private

_SUFFIX, _SIGNPOST = ".folder", ".state"
# How long a command waits for another that has the same folder, such as `attach --once`.
WAIT = 120.0


class Busy(Failure):
    """Another command has the folder for the moment."""


def state_home() -> Path:
    return platformdirs.user_state_path("brainfs")


def _records(folder: str) -> list[Path]:
    """The last is the lasting one."""
    near = [path.with_suffix(_SUFFIX) for path in socket_paths(folder, os.getuid())]
    return [*near, state_home() / "folders" / near[0].name]


def _own_records(folder: str) -> list[Path]:
    """Those that can be written. A container's home may be read-only."""
    near, lasting = private_socket_path(folder).with_suffix(_SUFFIX), _records(folder)[-1]
    with contextlib.suppress(OSError):
        lasting.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if is_private(lasting.parent, os.getuid()):
            lasting.touch(0o600)
            return [near, lasting]
    return [near]


def signpost(folder: str, state: Path) -> None:
    """Say where the folder's state is. The folder may not, since anybody may have made it."""
    for record in _own_records(folder):
        with contextlib.suppress(OSError):
            record.with_suffix(_SIGNPOST).unlink(missing_ok=True)
            record.with_suffix(_SIGNPOST).symlink_to(state)


def state_of(folder: str) -> Path | None:
    """The state folder with which it was last attached, if it still looks attached."""
    for record in _records(folder) if os.path.exists(f"{folder}/{FOLDER_MARKER}") else ():
        with contextlib.suppress(OSError):
            if is_private(record.parent, os.getuid()):
                return record.with_suffix(_SIGNPOST).readlink()
    return None


def _folder_in(record: Path | str) -> str:
    """Each folder that was ever attached has left one, so most are empty."""
    try:
        info = os.lstat(record)
        is_used = info.st_size and info.st_uid == os.getuid()
        return os.fsdecode(Path(record).read_bytes()) if is_used else ""
    except OSError:
        return ""


def is_listed(folder: str) -> bool:
    """Whether it is attached, or was until its daemon died."""
    return any(_folder_in(record) == folder for record in _records(folder))


def is_running(folder: str) -> bool:
    return any(map(is_locked, _records(folder)))


def folders() -> list[str]:
    """One whose daemon has died is listed for as long as it has its marker."""
    records = []
    for place in (str(near.parent) for near in _records("")):
        with contextlib.suppress(OSError):
            records += [f"{place}/{name}" for name in os.listdir(place) if name.endswith(_SUFFIX)]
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
def claimed(folder: str, *, listed: bool, wait: float = WAIT) -> Iterator[None]:
    """Make `folder` this process's alone. Commands find it only if it is `listed`."""
    check(folder)
    deadline, descriptors = time.monotonic() + wait, []
    with contextlib.ExitStack() as stack:
        for record in _own_records(folder):
            descriptors.append(descriptor := os.open(record, os.O_RDWR | os.O_CREAT, 0o600))
            stack.callback(os.close, descriptor)
            while not try_lock(descriptor):
                check(folder)
                if time.monotonic() >= deadline:
                    raise Busy(f"another brainfs command is still at work in {folder}")
                time.sleep(0.05)
        for descriptor in descriptors:
            os.ftruncate(descriptor, 0)
            stack.callback(os.ftruncate, descriptor, 0)
        os.write(descriptors[0], os.fsencode(folder) if listed else b"")
        for descriptor in descriptors[1:] if listed else ():
            with contextlib.suppress(OSError):  # The state's disk may be full.
                os.write(descriptor, os.fsencode(folder))
        yield
