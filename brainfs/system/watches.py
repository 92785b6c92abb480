"""Hints of where other programs have changed a tree of folders, from inotify.

A hint says only where to look. The fallback has hints from `watchfiles`, but does not vouch for
them, so its caller also compares everything at intervals. So does a caller on Linux once the
watches have run out.
"""

import contextlib
import errno
import logging
import os
import threading
from collections import deque
from collections.abc import Iterator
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
# The seconds after which the fallback tries again, as for a folder that was not there yet.
_RETRY = 1.0


class Hint(NamedTuple):
    """Something has happened to `name` in `folder`, or without a name, to the folder itself."""

    folder: str
    name: str
    is_folder: bool


class _Listener:
    """Runs `watchfiles` in a thread. That uses FSEvents on macOS, and kqueue on the BSDs."""

    def __init__(self, root: str) -> None:
        self.folders: set[str] = set()
        self._root = root
        self._paths = deque[str]()
        self._heard, self._stop = trio.Event(), threading.Event()
        self._thread: threading.Thread | None = None

    def close(self) -> None:
        self._stop.set()
        if self._thread:
            self._thread.join()

    async def wait(self) -> None:
        if self._thread is None:
            token = trio.lowlevel.current_trio_token()
            self._thread = threading.Thread(target=self._run, args=[token], daemon=True)
            self._thread.start()
        self._heard = trio.Event()
        if not self._paths:
            await self._heard.wait()

    def take(self) -> list[Hint]:
        hints = []
        for path in {self._paths.popleft() for _ in range(len(self._paths))}:
            folder, _, name = path.rpartition("/")
            if folder in self.folders:
                is_folder = path in self.folders or os.path.isdir(f"{self._root}/{path}")
                hints.append(Hint(folder, name, is_folder))
        return hints

    def _run(self, token: trio.lowlevel.TrioToken) -> None:
        while not self._stop.is_set():
            try:
                for paths in self._changes():
                    self._paths.extend(paths)
                    token.run_sync_soon(lambda: self._heard.set())
            except (ImportError, OSError, RuntimeError) as error:
                log.debug("cannot watch %r: %s", self._root, error)
                self._stop.wait(_RETRY)

    def _changes(self) -> Iterator[list[str]]:
        import watchfiles

        root, is_first = os.path.join(os.path.realpath(self._root), ""), True
        watched = os.stat(root)  # watchfiles would pass over a missing one in silence.
        for changes in watchfiles.watch(
            root,
            watch_filter=None,
            debounce=200,
            stop_event=self._stop,
            rust_timeout=500,
            yield_on_timeout=True,
            force_polling=False,
            ignore_permission_denied=True,
        ):
            if not os.path.samestat(watched, os.stat(root)):
                return
            # What changed before the watch began has raised no hint.
            if paths := [path.removeprefix(root) for _, path in changes] + [""] * is_first:
                yield paths
            is_first = False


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
        self._listener = None if is_linux() else _Listener(root)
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
        if self._listener:
            self._listener.close()

    def add(self, folder: str) -> None:
        """Watch a folder, but not those in it. Only the root, "", may be a symlink."""
        if self._listener:
            self._listener.folders.add(folder)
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
        """Return once there are hints to take."""
        if self._listener:
            await self._listener.wait()
            return
        if not self._inotify:
            await trio.sleep_forever()
        await trio.lowlevel.wait_readable(self._inotify.fileno())

    def take(self) -> list[Hint]:
        """The hints since the last call, without waiting."""
        hints = self._listener.take() if self._listener else []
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


class ReadWatches:
    """Tells which of some files programs have read. The fallback can watch none.

    A watch follows its file through renames. Once the file has been written to, a reading is of
    another version, so it does not count until `resume`.
    """

    def __init__(self) -> None:
        self._inotify: INotify | None = None
        self._keys: dict[int, str] = {}
        self._numbers: dict[str, int] = {}
        self._written: set[str] = set()
        if is_linux():
            import inotify_simple

            self._flags = inotify_simple.flags
            with contextlib.suppress(OSError):
                self._inotify = inotify_simple.INotify()

    def close(self) -> None:
        if self._inotify:
            self._inotify.close()
            self._inotify = None

    def add(self, key: str, file: str) -> bool:
        """Watch `file` under the name `key`, in place of any other. False if it cannot be."""
        self.remove(key)
        if self._inotify:
            with contextlib.suppress(OSError):
                mask = self._flags.ACCESS | self._flags.MODIFY | self._flags.DONT_FOLLOW
                self._numbers[key] = number = self._inotify.add_watch(file, mask)
                self._keys[number] = key
        return key in self._numbers

    def remove(self, key: str) -> None:
        self._written.discard(key)
        number = self._numbers.pop(key, 0)
        if self._inotify and self._keys.pop(number, None) is not None:
            with contextlib.suppress(OSError):
                self._inotify.rm_watch(number)

    def resume(self, key: str) -> None:
        self._written.discard(key)

    async def wait(self) -> None:
        if not self._inotify:
            await trio.sleep_forever()
        await trio.lowlevel.wait_readable(self._inotify.fileno())

    def take(self) -> set[str]:
        """The keys of the files that were read since the last call, or that may have been."""
        read: set[str] = set()
        for event in self._inotify.read(timeout=0) if self._inotify else ():
            if event.mask & self._flags.Q_OVERFLOW:
                read.update(self._numbers)
            elif (key := self._keys.get(event.wd)) is None:
                continue
            elif event.mask & self._flags.IGNORED:
                self.remove(key)
            elif event.mask & self._flags.MODIFY:
                self._written.add(key)
            elif key not in self._written:
                read.add(key)
        return read
