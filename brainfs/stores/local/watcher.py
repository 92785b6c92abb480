"""Finds what other programs change in a brain's folder, with inotify as the hint of where."""

import contextlib
import errno
import logging
import os
import stat
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping

import trio
from inotify_simple import INotify, flags

from brainfs.stores.base import Entry, Event
from brainfs.stores.errors import printable
from brainfs.stores.local import kernel
from brainfs.stores.local.folder import ABSENT, BrainFolder, if_present, is_document, names_in
from brainfs.stores.local.reading import described
from brainfs.stores.local.versions import file_clock
from brainfs.stores.paths import ancestors, join, split

log = logging.getLogger(__name__)

_MASK = (
    flags.CREATE
    | flags.MODIFY
    | flags.CLOSE_WRITE
    | flags.ATTRIB
    | flags.DELETE
    | flags.MOVED_FROM
    | flags.MOVED_TO
    | flags.ONLYDIR
)
# Lets a program finish the write that raised the hint.
_SETTLE = 0.02
# How often everything is compared when the system has no watches left.
_RESCAN_PERIOD = 1.0
# inotify misses writes through a memory map or through a hard link elsewhere. So everything is
# compared this often, or more rarely if that would take over this share of the time.
_AUDIT_PERIOD = 60.0
_AUDIT_SHARE = 0.002
# The setting that each of inotify's errors points to.
_LIMITS = {errno.ENOSPC: "max_user_watches", errno.EMFILE: "max_user_instances"}


class Watcher:
    """It compares the disk with what it last announced, in steps between which others may write."""

    def __init__(self, root: str) -> None:
        self._root = root
        # By folder and name, the tag of each file as it was last announced, or "" if not known.
        self._tags: dict[str, dict[str, str]] = {}
        self._folders: dict[int, str] = {}
        # What is still to be compared: some names in a folder, or with None all that it holds.
        self._todo: deque[tuple[str, list[str] | None]] = deque()
        self._queued: set[str] = set()
        self._inotify: INotify | None = None
        self._has_watches = True
        self._is_local = False
        self._identity: tuple[int, int] | None = None
        self._audit_at = 0.0
        self._audit_began: float | None = None
        try:
            self._inotify = INotify()
        except OSError as error:
            self._do_without(error)

    @property
    def is_behind(self) -> bool:
        """Whether `changes` has more steps to take."""
        return bool(self._todo)

    @property
    def is_complete(self) -> bool:
        """Whether every change raises a hint."""
        return self._has_watches and self._is_local

    def close(self) -> None:
        if self._inotify:
            self._inotify.close()

    async def wait(self, timeout: float) -> bool:
        """Whether something may have changed, after at most about `timeout` seconds."""
        if self._inotify is None or not self._has_watches:
            await trio.sleep(_RESCAN_PERIOD)
            return True
        with trio.move_on_after(timeout) as quiet:
            await trio.lowlevel.wait_readable(self._inotify.fileno())
        if quiet.cancelled_caught:
            return self._needs_audit()
        await trio.sleep(_SETTLE)
        return True

    def _needs_audit(self) -> bool:
        try:
            info = os.stat(self._root)
        except OSError:
            return True
        return (info.st_dev, info.st_ino) != self._identity or time.monotonic() > self._audit_at

    def changes(self, root: BrainFolder, limit: int) -> list[Event]:
        """What differs from what was last announced, among about `limit` more files. Blocks."""
        if not self._todo:
            self._plan(root)
        events: list[Event] = []
        while self._todo and limit > 0:
            folder, names = self._todo.popleft()
            names = self._names(root, folder) if names is None else names
            if len(names) > limit:
                self._todo.appendleft((folder, names[limit:]))
            events += self._compare(root, folder, names[:limit])
            limit -= len(names) or 1
        if not self._todo and self._audit_began is not None:
            now = time.monotonic()
            self._audit_at = now + max(_AUDIT_PERIOD, (now - self._audit_began) / _AUDIT_SHARE)
        # A file that gives way to a folder of its name, or the reverse, goes first.
        return sorted(events, key=lambda event: event.kind != "deleted")

    def record(self, placed: Mapping[str, Entry | None], removed: Iterable[str]) -> None:
        """Learn of changes that a commit announces by itself."""
        for path in removed:
            self._set(*split(path), None)
        for path, entry in placed.items():
            if is_document(path):
                self._set(*split(path), entry.tag if entry else "")

    def _set(self, folder: str, name: str, tag: str | None) -> str | None:
        """Returns the tag that it replaces."""
        tags = self._tags.setdefault(folder, {})
        old = tags.pop(name, None)
        if tag is not None:
            tags[name] = tag
        elif not tags:
            del self._tags[folder]
        return old

    def _plan(self, root: BrainFolder) -> None:
        files, tops = self._hints()
        self._audit_began, self._queued = None, set()
        if not self._has_watches or "" in tops or self._needs_audit():
            info, tops = os.fstat(root.descriptor), {""}
            self._audit_began, self._identity = time.monotonic(), (info.st_dev, info.st_ino)
            self._is_local = kernel.hears_every_change(self._root)
        # A known folder may have gone, so it is not left for the one above it to name.
        if tops:
            known = (f for f in self._tags if not tops.isdisjoint((f, *ancestors(f), "")))
            self._queue(sorted(known, reverse=True))
        self._todo += ((folder, list(names)) for folder, names in files.items())
        self._queue(tops)

    def _queue(self, folders: Iterable[str]) -> None:
        for folder in folders:
            if folder not in self._queued:
                self._queued.add(folder)
                self._todo.append((folder, None))

    def _hints(self) -> tuple[dict[str, set[str]], set[str]]:
        """The names of files by their folder, and the folders, that inotify has named."""
        files: dict[str, set[str]] = {}
        folders: set[str] = set()
        for event in self._inotify.read(timeout=0) if self._inotify else ():
            if event.mask & flags.Q_OVERFLOW:
                folders.add("")
            elif event.mask & flags.IGNORED:
                self._folders.pop(event.wd, None)
            elif (folder := self._folders.get(event.wd)) is not None:
                if not is_document(path := join(folder, event.name)):
                    continue
                if event.mask & flags.ISDIR:
                    folders.add(path)
                else:
                    files.setdefault(folder, set()).add(event.name)
        return files, folders

    def _names(self, root: BrainFolder, folder: str) -> list[str]:
        """The files that a folder has or had. It is watched, and the folders in it are queued."""
        found: list[tuple[str, bool]] = []
        with if_present(), root.enter(folder) as here:
            self._watch(folder)
            found = [item for item in names_in(here) if is_document(join(folder, item[0]))]
        self._queue(join(folder, name) for name, is_folder in found if is_folder)
        files = {name for name, is_folder in found if not is_folder}
        return [*(self._tags.get(folder, {}).keys() - files), *files]

    def _compare(self, root: BrainFolder, folder: str, names: list[str]) -> Iterator[Event]:
        clock, present = file_clock(), {}
        with if_present(), root.enter(folder) as here:
            for name in names:
                with contextlib.suppress(FileNotFoundError):
                    present[name] = os.lstat(name, dir_fd=here)
        for name in names:
            path, info = join(folder, name), present.get(name)
            entry = None
            if info and stat.S_ISREG(info.st_mode):
                entry = described(root, path, info, clock)
            old = self._set(folder, name, entry.tag if entry else None)
            if entry and old != entry.tag:
                yield Event("created" if old is None else "updated", path, entry=entry)
            elif not entry and old is not None:
                yield Event("deleted", path)

    def _watch(self, path: str) -> None:
        if self._inotify:
            try:
                mask = _MASK | (flags.DONT_FOLLOW if path else 0)
                self._folders[self._inotify.add_watch(f"{self._root}/{path}", mask)] = path
            except OSError as error:
                if error.errno not in (*ABSENT, errno.EACCES):
                    self._do_without(error)

    def _do_without(self, error: OSError) -> None:
        if self._has_watches:
            limit = _LIMITS.get(error.errno or 0)
            log.warning(
                "inotify cannot watch %s, so all of it is compared every second: %s",
                printable(self._root),
                f"raise fs.inotify.{limit}, and start again" if limit else error.strerror,
            )
        self._has_watches = False
