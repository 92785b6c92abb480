"""Where the control socket of a mount or an attached folder is."""

import contextlib
import hashlib
import os
from pathlib import Path

from brainfs.daemon.failure import Failure
from brainfs.system.sockets import is_private


def socket_paths(mountpoint: str, owner: int) -> list[Path]:
    """Where the socket may be. No variable decides: fstab, systemd and shells differ in them."""
    name = hashlib.sha256(os.fsencode(mountpoint)).hexdigest()[:24] + ".sock"
    runtime = "/run/brainfs" if owner == 0 else f"/run/user/{owner}/brainfs"
    return [Path(runtime, name), Path(f"/tmp/brainfs-{owner}", name)]


def private_socket_path(mountpoint: str) -> Path:
    """Where this user's daemon puts it."""
    paths = socket_paths(mountpoint, os.getuid())
    for path in paths:
        with contextlib.suppress(OSError):
            path.parent.mkdir(mode=0o700, exist_ok=True)
            if is_private(path.parent, os.getuid()):
                return path
    raise Failure(f"{paths[-1].parent} is not private to you; have it removed")
