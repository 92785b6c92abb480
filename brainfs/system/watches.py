"""Hints of where other programs have changed a tree of folders, from inotify.

A hint says only where to look. The fallback gives none, and its caller compares everything at
intervals. So does a caller on Linux once the watches have run out.
"""

import errno
import logging
from typing import TYPE_CHECKING, NamedTuple

import trio

from brainfs.system import is_linux

if TYPE_CHECKING:
    from inotify_simple import INotify

log = logging.getLogger(__name__)

# The setting that each of inotify's errors points to.
_LIMITS = {errno.ENOSPC: "max_user_watches", errno.EMFILE: "max_user_instances"}
# A folder that is gone, or closed to us, needs no watch.
_UNREACHABLE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.EACCES)


class Hint(NamedTuple):
    """Something has happened to `name` in `folder`, or without a name, to the folder itself."""

    folder: str
    name: str
    is_folder: bool


class Watches:
    """Watches folders below `root`, each of which is added by its path from there.

    While `are_working`, each change made through a watched folder raises a hint. If hints were
    lost, there is one for the root. Writes through a memory map or from another machine raise none.
    """

    def __init__(self, root: str) -> None:
        self._root = root
        self._folders: dict[int, str] = {}
        self._inotify: INotify | None = None
        self.are_working = is_linux()
        if self.are_working:
            import inotify_simple

            self._flags = inotify_simple.flags
            try:
                self._inotify = inotify_simple.INotify()
            except OSError as error:
                self._do_without(error)

    def close(self) -> None:
        if self._inotify:
            self._inotify.close()

    def add(self, folder: str) -> None:
        """Watch a folder, but not those in it. Only the root, "", may be a symlink."""
        if not self._inotify:
            return
        flags = self._flags
        mask = flags.CREATE | flags.MODIFY | flags.CLOSE_WRITE | flags.ATTRIB | flags.DELETE
        mask |= flags.MOVED_FROM | flags.MOVED_TO | flags.ONLYDIR
        mask |= flags.DONT_FOLLOW if folder else 0
        try:
            self._folders[self._inotify.add_watch(f"{self._root}/{folder}", mask)] = folder
        except OSError as error:
            if error.errno not in _UNREACHABLE:
                self._do_without(error)

    async def wait(self) -> None:
        """Return once there are hints to take, which in the fallback is never."""
        if not self._inotify:
            await trio.sleep_forever()
        await trio.lowlevel.wait_readable(self._inotify.fileno())

    def take(self) -> list[Hint]:
        """The hints since the last call, without waiting."""
        hints = []
        for event in self._inotify.read(timeout=0) if self._inotify else ():
            if event.mask & self._flags.Q_OVERFLOW:
                hints.append(Hint("", "", True))
            elif event.mask & self._flags.IGNORED:
                self._folders.pop(event.wd, None)
            elif (folder := self._folders.get(event.wd)) is not None:
                hints.append(Hint(folder, event.name, bool(event.mask & self._flags.ISDIR)))
        return hints

    def _do_without(self, error: OSError) -> None:
        if self.are_working:
            limit = _LIMITS.get(error.errno or 0)
            log.warning(
                "inotify cannot watch %r, so all of it is compared every second: %s",
                self._root,
                f"raise fs.inotify.{limit}, and start again" if limit else error.strerror,
            )
        self.are_working = False
