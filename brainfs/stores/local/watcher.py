"""Finds what other programs change in a brain's folder, with inotify as the hint of where."""

import contextlib
import errno
import os
from collections.abc import Iterable

import trio
from inotify_simple import INotify, flags

from brainfs.stores.base import Event
from brainfs.stores.local.folder import Folder, is_document
from brainfs.stores.paths import is_below, join

_MASK = (
    flags.CREATE
    | flags.MODIFY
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

_Signature = tuple[int, int, int]


def _signature(info: os.stat_result) -> _Signature:
    return info.st_ino, info.st_size, info.st_mtime_ns


class Watcher:
    def __init__(self, root: str) -> None:
        self._root = root
        self._files: dict[str, _Signature] = {}
        self._folders: dict[int, str] = {}
        self._inotify: INotify | None = None
        with contextlib.suppress(OSError):
            self._inotify = INotify()
        self._is_complete = self._inotify is not None

    def close(self) -> None:
        if self._inotify:
            self._inotify.close()

    async def hints(self) -> tuple[set[str], set[str]]:
        """Wait for files and folders that may have changed."""
        if self._inotify is None or not self._is_complete:
            await trio.sleep(_RESCAN_PERIOD)
            return set(), {""}
        await trio.lowlevel.wait_readable(self._inotify.fileno())
        await trio.sleep(_SETTLE)
        files: set[str] = set()
        folders: set[str] = set()
        for event in self._inotify.read(timeout=0):
            if event.mask & flags.Q_OVERFLOW:
                folders.add("")
            elif event.mask & flags.IGNORED:
                self._folders.pop(event.wd, None)
            elif event.wd in self._folders:
                path = join(self._folders[event.wd], event.name)
                if is_document(path):
                    (folders if event.mask & flags.ISDIR else files).add(path)
        return files, folders

    def compare(self, folder: Folder, files: Iterable[str], folders: Iterable[str]) -> list[Event]:
        """What differs there since the last comparison. Blocks."""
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
            if info is None:
                events += [Event("deleted", path)] if old else []
                continue
            self._files[path] = _signature(info)
            if old != self._files[path]:
                events.append(Event("updated" if old else "created", path))
        return events

    def _watch(self, path: str) -> None:
        if self._inotify:
            try:
                mask = _MASK | (flags.DONT_FOLLOW if path else 0)
                self._folders[self._inotify.add_watch(f"{self._root}/{path}", mask)] = path
            except OSError as error:
                self._is_complete &= error.errno != errno.ENOSPC
