"""The kernel's table of mounts. In the fallback it is empty, since only Linux can mount a brain."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from brainfs.system import is_linux

# These grant a lease only while their server has delegated the file.
_NETWORK = ("nfs", "cifs", "smb")
# On these, another machine can change a file without this kernel hearing of it.
_SHARED = (
    *(*_NETWORK, "fuse", "ceph", "afs", "lustre", "gfs", "ocfs"),
    *("9p", "virtiofs", "vbox", "vmhgfs", "prl_fs", "drvfs", "fakeowner"),
)


class Mount(NamedTuple):
    """One row of the table. The owner is the user who made a FUSE mount, and otherwise root."""

    path: str
    fstype: str
    owner: int
    device: int


def table() -> list[Mount]:
    """The mounts that this process sees. A later one hides an earlier one at the same path."""
    if not is_linux():
        return []
    return [_parse(line) for line in Path("/proc/self/mountinfo").read_bytes().split(b"\n")[:-1]]


def _parse(line: bytes) -> Mount:
    before, _, after = line.partition(b" - ")
    _, _, device, _, escaped, *_ = before.split(b" ")
    path = re.sub(rb"\\([0-7]{3})", lambda m: bytes([int(m[1], 8)]), escaped)
    fstype, *_, options = after.split(b" ")
    owner = re.search(rb"\buser_id=(\d+)", options)
    number = os.makedev(*map(int, device.split(b":")))
    return Mount(os.fsdecode(path), os.fsdecode(fstype), int(owner[1]) if owner else 0, number)


def hears_every_change(folder: str | int) -> bool:
    """Whether only this kernel writes to a folder. A path counts with all that is mounted in it."""
    try:
        return is_linux() and not _is_on(folder, _SHARED)
    except OSError:
        return False


def delegates_leases(folder: int) -> bool:
    """Whether a server decides about leases there, so that a refusal says nothing of writers."""
    return _is_on(folder, _NETWORK)


def _is_on(folder: str | int, kinds: tuple[str, ...]) -> bool:
    device = os.stat(folder).st_dev
    inside = (os.path.join(os.path.realpath(folder), ""),) if isinstance(folder, str) else ()
    mounts = (m for m in table() if m.device == device or m.path.startswith(inside))
    # A `fuseblk` is a disk of this machine, such as one with NTFS.
    return any(m.fstype.startswith(kinds) and m.fstype != "fuseblk" for m in mounts)
