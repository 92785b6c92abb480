"""Finds what other programs change in a brain's folder, with inotify as the hint of where."""

import contextlib
import errno
import os
import time
from collections.abc import Iterable, Mapping

import trio
from inotify_simple import INotify, flags

from brainfs.stores.base import Entry, Event
from brainfs.stores.local import kernel
from brainfs.stores.local.folder import ABSENT, Folder, is_document
from brainfs.stores.local.reading import described
from brainfs.stores.local.versions import file_clock
from brainfs.stores.paths import is_below, join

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


class Watcher:
    def __init__(self, root: str) -> None:
        self._root = root
        # The tag of each file as it was last announced. It is empty where that is not known.
        self._files: dict[str, str] = {}
        self._folders: dict[int, str] = {}
        self._inotify: INotify | None = None
        with contextlib.suppress(OSError):
            self._inotify = INotify()
        self._has_watches = self._inotify is not None
        self._is_local = False
        self._identity: tuple[int, int] | None = None
        self._audit_at = 0.0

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

    def changes(self, folder: Folder) -> list[Event]:
        """What differs from what was last announced. Blocks."""
        files, folders = self._hints()
        if self._has_watches and "" not in folders and not self._needs_audit():
            return self._compare(folder, files, folders)
        began, info = time.monotonic(), os.fstat(folder.descriptor)
        self._identity = info.st_dev, info.st_ino
        self._is_local = kernel.hears_every_change(self._root)
        events = self._compare(folder, (), [""])
        now = time.monotonic()
        self._audit_at = now + max(_AUDIT_PERIOD, (now - began) / _AUDIT_SHARE)
        return events

    def note(self, placed: Mapping[str, Entry | None], removed: Iterable[str]) -> None:
        """Learn of changes that a commit announces by itself."""
        for path in removed:
            self._files.pop(path, None)
        for path, entry in placed.items():
            if is_document(path):
                self._files[path] = entry.tag if entry else ""

    def _hints(self) -> tuple[set[str], set[str]]:
        files: set[str] = set()
        folders: set[str] = set()
        for event in self._inotify.read(timeout=0) if self._inotify else ():
            if event.mask & flags.Q_OVERFLOW:
                folders.add("")
            elif event.mask & flags.IGNORED:
                self._folders.pop(event.wd, None)
            elif event.wd in self._folders:
                path = join(self._folders[event.wd], event.name)
                if is_document(path):
                    (folders if event.mask & flags.ISDIR else files).add(path)
        return files, folders

    def _compare(self, folder: Folder, files: Iterable[str], folders: Iterable[str]) -> list[Event]:
        clock = file_clock()
        now = {path: folder.file(path) for path in files}
        for top in folders:
            now |= {path: None for path in self._files if is_below(path, top) and path not in now}
            self._watch(top)
            for path, info in folder.descend(top):
                if info is None:
                    self._watch(path)
                else:
                    now[path] = info
        events = []
        for path, info in now.items():
            old = self._files.pop(path, None)
            entry = described(folder, path, info, clock) if info else None
            if entry is None:
                events += [] if old is None else [Event("deleted", path)]
                continue
            self._files[path] = entry.tag
            if old != entry.tag:
                events.append(Event("created" if old is None else "updated", path, entry=entry))
        # A file that gives way to a folder of its name, or the reverse, goes first.
        return sorted(events, key=lambda event: event.kind != "deleted")

    def _watch(self, path: str) -> None:
        if self._inotify:
            try:
                mask = _MASK | (flags.DONT_FOLLOW if path else 0)
                self._folders[self._inotify.add_watch(f"{self._root}/{path}", mask)] = path
            except OSError as error:
                self._has_watches &= error.errno in (*ABSENT, errno.EACCES)
