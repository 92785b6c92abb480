"""Checking that a mount can be made, and saying what to mend if it cannot."""

import contextlib
import os
import shutil
import tempfile

from brainfs.daemon.failure import Failure
from brainfs.daemon.mounts import FSTYPE, find, is_stale, unmount
from brainfs.system import is_linux

_DEVICE = "/dev/fuse"
ONLY_LINUX = "only Linux can mount a brain"
OR_ATTACH = "or use 'brainfs attach', which needs no FUSE"


def fuse_problem() -> str | None:
    """Why FUSE cannot be used, and how to mend that."""
    if not is_linux():
        return ONLY_LINUX
    if not os.path.exists(_DEVICE):
        return (
            f"FUSE is missing: there is no {_DEVICE}; run 'sudo modprobe fuse', "
            f"or give the container '--device {_DEVICE}'"
        )
    try:
        os.close(os.open(_DEVICE, os.O_RDWR))
    except PermissionError:
        return f"FUSE is closed to this user; run 'sudo chmod 666 {_DEVICE}', its usual mode"
    except OSError as error:
        return f"FUSE does not work ({_DEVICE}: {error.strerror}); run 'sudo modprobe fuse'"
    if os.getuid() != 0 and not shutil.which("fusermount3"):
        return "FUSE is missing: there is no fusermount3; install the fuse3 package"
    return None


def library_problem(error: ImportError) -> str:
    """Why the kernel's side of a mount could not be imported, and how to mend that."""
    if isinstance(error, ModuleNotFoundError):
        return "FUSE is missing: there is no pyfuse3; install brainfs with pipx to get one"
    return f"FUSE is missing: libfuse3 cannot be loaded ({error}); install the fuse3 package"


def trial_problem() -> str | None:
    """Why a real mount fails, if it does. Raises `OSError` if there is no folder to try one on."""
    try:
        from brainfs.mount.fuse.session import MountError, try_mounting
    except ImportError as error:
        return library_problem(error)
    folder = tempfile.mkdtemp(prefix="brainfs-trial-")
    try:
        try_mounting(folder)
    except MountError as error:
        return (
            f"FUSE may not mount here ({error}); mount outside the sandbox, "
            "or give the container '--cap-add SYS_ADMIN'"
        )
    finally:
        with contextlib.suppress(OSError):
            os.rmdir(folder)
    return None


def claim(path: str, *, nonempty: bool) -> None:
    """Check that `path` is free to mount on, clearing what a dead daemon left there."""
    if problem := fuse_problem():
        raise Failure(f"{problem}; {OR_ATTACH}")
    while (mount := find(path)) and mount.fstype != "autofs":
        if mount.fstype != FSTYPE:
            raise Failure(f"{path} is busy: {mount.fstype} is mounted there; pick another folder")
        if not is_stale(path):
            raise Failure(f"{path} is busy: it is already mounted; run 'brainfs unmount' first")
        unmount(path, lazy=True)
    if mount or not os.path.lexists(path):
        return
    if not os.path.isdir(path):
        raise Failure(f"the mount point {path} is not a folder; pick another")
    if not nonempty and os.listdir(path):
        raise Failure(
            f"the mount point {path} is not empty; pick another, or hide its files with -o nonempty"
        )
