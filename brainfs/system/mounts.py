"""The kernel's table of mounts. In the fallback it is empty, since only Linux can mount a brain."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from brainfs.system import is_linux

# On these, another machine can change a file without this kernel hearing of it.
_SHARED = ("nfs", "cifs", "smb", "9p", "virtiofs", "ceph", "afs", "lustre", "gfs", "ocfs", "vbox")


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


def hears_every_change(path: str | int) -> bool:
    """Whether `path` is known to be on a filesystem that only this kernel writes to."""
    try:
        device, mounts = os.stat(path).st_dev, table()
    except OSError:
        return False
    kinds = (mount.fstype for mount in mounts if mount.device == device)
    return is_linux() and not any(kind.startswith((*_SHARED, "fuse")) for kind in kinds)
