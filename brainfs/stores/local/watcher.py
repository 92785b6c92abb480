"""Finds what other programs change in a brain's folder, with inotify as the hint of where."""

import contextlib
import os
import stat
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping

import trio

from brainfs.stores.base import Entry
from brainfs.stores.interface import Event
from brainfs.stores.local.folder import BrainFolder, if_present, is_document, names_in
from brainfs.stores.local.reading import described
from brainfs.stores.paths import ancestors, join, split
from brainfs.system.clock import file_clock
from brainfs.system.mounts import hears_every_change
from brainfs.system.watches import Watches

# Lets a program finish the write that raised the hint.
_SETTLE = 0.02
# How often everything is compared when the system has no watches left.
_RESCAN_PERIOD = 1.0
# inotify misses writes through a memory map or through a hard link elsewhere. So everything is
# compared this often, or more rarely if that would take over this share of the time.
_AUDIT_PERIOD = 60.0
_AUDIT_SHARE = 0.002


class Watcher:
    """It compares the disk with what it last announced, in steps between which others may write."""

    def __init__(self, root: str) -> None:
        self._root = root
        # By folder and name, the tag of each file as it was last announced, or "" if not known.
        self._tags: dict[str, dict[str, str]] = {}
        # What is still to be compared: some names in a folder, or with None all that it holds.
        self._todo: deque[tuple[str, list[str] | None]] = deque()
        self._queued: set[str] = set()
        self._watches = Watches(root)
        self._is_local = False
        self._identity: tuple[int, int] | None = None
        self._audit_at = 0.0
        self._audit_began: float | None = None

    @property
    def is_behind(self) -> bool:
        """Whether `changes` has more steps to take."""
        return bool(self._todo)

    @property
    def is_complete(self) -> bool:
        """Whether every change raises a hint."""
        return self._watches.are_working and self._is_local

    def close(self) -> None:
        self._watches.close()

    async def wait(self, timeout: float) -> bool:
        """Whether something may have changed, after at most about `timeout` seconds."""
        if not self._watches.are_working:
            await trio.sleep(_RESCAN_PERIOD)
            return True
        with trio.move_on_after(timeout) as quiet:
            await self._watches.wait()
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
        if not self._watches.are_working or "" in tops or self._needs_audit():
            info, tops = os.fstat(root.descriptor), {""}
            self._audit_began, self._identity = time.monotonic(), (info.st_dev, info.st_ino)
            self._is_local = hears_every_change(self._root)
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
        for folder, name, is_folder in self._watches.take():
            path = join(folder, name) if name else folder
            if name and not is_document(path):
                continue
            if is_folder:
                folders.add(path)
            else:
                files.setdefault(folder, set()).add(name)
        return files, folders

    def _names(self, root: BrainFolder, folder: str) -> list[str]:
        """The files that a folder has or had. It is watched, and the folders in it are queued."""
        found: list[tuple[str, bool]] = []
        with if_present(), root.enter(folder) as here:
            self._watches.add(folder)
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
