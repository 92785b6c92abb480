"""The filesystems of an attached folder, and what each is shown to do.

A *volume* is the folder's own filesystem, or one that is mounted inside it. It is named by the
path of its top. No file can be renamed from one to another, so each has a `.brainfs` of its own.
"""

import contextlib
import os
import stat
import time
import unicodedata
from typing import NamedTuple

from brainfs.stores.local.folder import BrainFolder
from brainfs.stores.paths import OWN_FOLDER, join, split
from brainfs.system import files, mounts


class Abilities(NamedTuple):
    """What a filesystem does."""

    keeps_modes: bool = True
    shows_reads: bool = False
    # Names that differ only in letter case, or as NFC and NFD, are one name.
    folds_names: bool = False
    # It shows whether a program on this machine has a file open for writing.
    shows_writers: bool = False
    # Programs elsewhere may have files open, and that does not show.
    is_shared: bool = True


def own_folder(volume: str) -> str:
    return join(volume, OWN_FOLDER)


def is_top(root: BrainFolder, folder: str) -> bool:
    """Whether another volume begins at this folder."""
    parent = split(folder)[0]
    with contextlib.suppress(OSError), root.enter(parent) as above, root.enter(folder) as here:
        return not files.can_rename_between(above, here)
    return False


def make_own_folder(root: BrainFolder, volume: str) -> None:
    with root.enter(volume) as top, contextlib.suppress(FileExistsError):
        os.mkdir(OWN_FOLDER, 0o700, dir_fd=top)
    if root.lstat(path := f"{own_folder(volume)}/.gitignore") is None:
        with open(root.open(path, os.O_WRONLY | os.O_CREAT), "wb") as file:
            file.write(b"*\n")


def assumed(root: BrainFolder, volume: str) -> Abilities:
    """What can be said without writing there."""
    with root.enter(volume) as top:
        is_shared = not mounts.hears_every_change(top)
    return Abilities(shows_writers=not is_shared, is_shared=is_shared)


def tried(root: BrainFolder, volume: str) -> Abilities:
    """What scratch files in the volume's `.brainfs` show."""
    name, above = "probe-\N{LATIN SMALL LETTER E WITH ACUTE}", own_folder(volume)
    with root.enter(above) as own:
        descriptor = os.open(name, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600, dir_fd=own)
        try:
            modes = []
            for mode in (0o700, 0o600):
                with contextlib.suppress(OSError):
                    os.fchmod(descriptor, mode)
                modes.append(bool(os.fstat(descriptor).st_mode & stat.S_IXUSR))
            with contextlib.suppress(OSError):  # A full disk must not stop the start.
                os.write(descriptor, b"x")
            os.utime(descriptor, (time.time() - 20, time.time() - 10))
            before = os.fstat(descriptor).st_atime_ns
            os.pread(descriptor, 1, 0)
            aliases = name.upper(), unicodedata.normalize("NFD", name)
            return Abilities(
                keeps_modes=modes == [True, False],
                shows_reads=os.fstat(descriptor).st_atime_ns > before,
                folds_names=any(root.lstat(join(above, alias)) for alias in aliases),
                shows_writers=files.shows_writers(own),
                is_shared=not mounts.hears_every_change(own),
            )
        finally:
            os.close(descriptor)
            os.unlink(name, dir_fd=own)
