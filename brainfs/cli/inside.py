"""From a path on the command line to a mount and a path in its brain, and back."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from brainfs.cli.visit import Does, visit
from brainfs.daemon import attached, mounts
from brainfs.daemon.client import Client
from brainfs.daemon.failure import Failure
from brainfs.system.processes import current_folder


class Inside(NamedTuple):
    """A path in a brain, with the mount or the attached folder that shows it."""

    mountpoint: str
    # The brain's root is the empty string.
    path: str
    current_folder: str
    has_daemon: bool

    @contextlib.contextmanager
    def daemon(self) -> Iterator[Client]:
        """A connection for one request, whose failure is told under this path's name."""
        with Client(self.mountpoint) as client:
            try:
                yield client
            except Failure as failure:
                raise Failure(f"{self.shown(self.path)}: {failure}") from None

    def absolute(self, path: str) -> str:
        return os.path.join(self.mountpoint, path) if path else self.mountpoint

    def shown(self, path: str) -> str:
        """A path of the brain, relative to the current folder."""
        full, prefix = self.absolute(path), self.current_folder + "/"
        if full.startswith(prefix):
            return full.removeprefix(prefix)
        return os.path.relpath(full, self.current_folder)


def inside(given: str, does: Does = "reads") -> Inside:
    """Like `find`. A folder that has no daemon is opened for what the command `does`."""
    place = find(given)
    if not place.has_daemon:
        visit(place.mountpoint, does)
    return place


def check_can_follow(given: str) -> None:
    if not find(given).has_daemon:
        raise Failure("--follow needs the folder's daemon; run 'brainfs attach' without --once")


def find(given: str) -> Inside:
    """Find the mount or the attached folder that holds `given`, which need not exist.

    Links are followed up to the mount. The mount itself is not touched, since it may be hung.
    """
    points = [mount.path for mount in mounts.ours()]
    points += attached.folders()

    def holder(path: str) -> str:
        return max((p for p in points if f"{path}/".startswith(f"{p}/")), key=len, default="")

    start = current_folder()
    path = "/"
    for name in os.path.join(start, given).split("/"):
        path = os.path.normpath(os.path.join(path, name))
        if not holder(path):
            path = os.path.realpath(path)
    above = map(str, (path, *Path(path).parents))
    if not (mountpoint := holder(path) or next(filter(attached.state_of, above), "")):
        raise Failure(
            f"{path} is not a brainfs mount or an attached folder, nor inside one; "
            "'brainfs status' lists them"
        )
    return Inside(mountpoint, path[len(mountpoint) + 1 :], start, mountpoint in points)
