"""The store's tree as last seen. It knows nothing of time or of the network."""

import bisect
from collections.abc import Container, Iterator
from typing import NamedTuple

from brainfs.stores.base import Entry
from brainfs.stores.paths import ancestors, join, split


class Folder:
    """The names directly in one folder of the store, and how many files lie below it."""

    __slots__ = ("count", "files", "folders", "is_new", "is_unsure", "listed", "sorted_names")

    def __init__(self, *, listed: bool = False, is_new: bool = False) -> None:
        self.files: dict[str, Entry] = {}
        self.folders: set[str] = set()
        # Files known below it, at any depth.
        self.count = 0
        # All its names have been seen at some time.
        self.listed = listed
        # It turned up in a folder that had been listed without it.
        self.is_new = is_new
        # A listing named it, and the store could not be asked whether it has files.
        self.is_unsure = False
        self.sorted_names: list[str] | None = None

    def names(self) -> list[str]:
        if self.sorted_names is None:
            self.sorted_names = sorted({*self.files, *self.folders})
        return self.sorted_names

    def names_from(self, prefix: str) -> list[str]:
        """The names that start with `prefix`."""
        names = self.names()
        first = bisect.bisect_left(names, prefix)
        return names[
            first : bisect.bisect_right(names, prefix, first, key=lambda n: n[: len(prefix)])
        ]


class Difference(NamedTuple):
    """What a listing changed. A folder differs when it gets its first file or loses its last."""

    path: str
    old: Entry | None
    new: Entry | None
    # The place was known before, so this is a change and not a first sight.
    is_news: bool


class Tree:
    """The store's entries by folder. Taking in a listing returns what differs from before."""

    def __init__(self) -> None:
        self.folders: dict[str, Folder] = {"": Folder()}
        # Folders that differ from the snapshot on disk.
        self.unsaved: set[str] = set()
        self.total_size = 0
        self._differences: list[Difference] = []

    def file(self, path: str) -> Entry | None:
        parent, _, name = path.rpartition("/")
        folder = self.folders.get(parent)
        return folder.files.get(name) if folder else None

    def count(self, path: str) -> int:
        folder = self.folders.get(path)
        return folder.count if folder else 0

    def knows(self, path: str) -> bool:
        """Whether a listing has ever said if `path` exists."""
        parent, name = split(path)
        folder = self.folders.get(parent)
        if folder is None:
            return self.knows(parent)
        return folder.listed or name in folder.files or name in folder.folders

    def subtree(self, path: str) -> Iterator[tuple[str, Folder]]:
        stack = [path] if path in self.folders else []
        while stack:
            path = stack.pop()
            folder = self.folders[path]
            stack.extend(join(path, name) for name in folder.folders)
            yield path, folder

    def files_below(self, path: str) -> Iterator[Entry]:
        for _, folder in self.subtree(path):
            yield from folder.files.values()

    def set(self, path: str, entry: Entry | None) -> None:
        """Record what this mount did itself."""
        if entry:
            self.ensure(split(path)[0], own=True)
            self._put(entry)
        else:
            self._remove(path)
        self._differences.clear()

    def restore(self, path: str, listed: bool, files: list[Entry], folders: list[str]) -> None:
        """Put a saved folder back, after the folder above it."""
        folder = self.ensure(path)
        folder.files = {split(entry.path)[1]: entry for entry in files}
        self.total_size += sum(entry.size for entry in files)
        for step in {path, *ancestors(path), ""}:
            self.folders[step].count += len(files)
        for below in folders:
            self.ensure(below)
        folder.listed = listed

    def ensure(self, path: str, *, own: bool = False) -> Folder:
        folder = self.folders.get(path)
        if folder is None:
            above, name = split(path)
            parent = self.ensure(above, own=own)
            self._remove(path)
            folder = self.folders[path] = Folder(
                listed=own and parent.listed, is_new=parent.listed or parent.is_new
            )
            parent.folders.add(name)
            parent.sorted_names = None
            self.unsaved.update((above, path))
        return folder

    def apply_children(
        self, path: str, prefix: str, entries: list[Entry], skip: Container[str]
    ) -> list[Difference]:
        """Take in a flat listing, except for the paths in `skip`."""
        if not entries and path not in self.folders:
            return []
        folder = self.ensure(path)
        listed = {split(entry.path)[1] for entry in entries}
        for name in folder.names_from(prefix):
            if name in listed:
                continue
            if name in folder.folders:
                self._remove_below(join(path, name), {}, skip)
            if join(path, name) not in skip:
                self._remove(join(path, name))
        for entry in entries:
            if entry.path in skip:
                continue
            if entry.is_dir:
                self.ensure(entry.path)
            elif self.file(entry.path) != entry:
                self._take(entry, skip)
        if not prefix:
            self.mark_listed(path)
        return self._report()

    def apply_walk(self, path: str, entries: list[Entry], skip: Container[str]) -> list[Difference]:
        """Take in a recursive listing, except for the paths in `skip`."""
        if not entries and path not in self.folders:
            return []
        listed = {entry.path: entry for entry in entries}
        for entry in entries:
            if self.file(entry.path) != entry and entry.path not in skip:
                self._take(entry, skip)
        self._remove_below(path, listed, skip, keep_top=True)
        for below, _ in self.subtree(path):
            self.mark_listed(below)
        return self._report()

    def apply_file(self, entry: Entry) -> list[Difference]:
        """Take in a new version of a known file, which an event or a read has named."""
        self._put(entry)
        return self._report()

    def _report(self) -> list[Difference]:
        differences, self._differences = self._differences, []
        return differences

    def mark_listed(self, path: str) -> None:
        if not (folder := self.folders[path]).listed:
            folder.listed, folder.is_unsure = True, False
            self.unsaved.add(path)

    def _take(self, entry: Entry, skip: Container[str]) -> None:
        if entry.path in self.folders:
            self._remove_below(entry.path, {}, skip)
        self._put(entry)

    def _remove_below(
        self, path: str, listed: Container[str], skip: Container[str], *, keep_top: bool = False
    ) -> None:
        for below, folder in reversed(list(self.subtree(path))):
            for entry in [e for e in folder.files.values() if e.path not in listed]:
                if entry.path not in skip:
                    self._remove(entry.path)
            if not folder.count and not folder.folders and not (keep_top and below == path):
                above, name = split(below)
                del self.folders[below]
                self.folders[above].folders.discard(name)
                self.folders[above].sorted_names = None
                self.unsaved.update((above, below))

    def _put(self, entry: Entry) -> None:
        parent, name = split(entry.path)
        folder = self.ensure(parent)
        old = folder.files.get(name)
        if old == entry:
            return
        folder.files[name] = entry
        self.unsaved.add(parent)
        self.total_size += entry.size - (old.size if old else 0)
        if old is None:
            folder.sorted_names = None
            for path in reversed([*ancestors(entry.path), ""]):
                above = self.folders[path]
                above.count += 1
                if above.count == 1 and path:
                    appeared = Entry(path, is_dir=True)
                    news = above.listed or above.is_new
                    self._differences.append(Difference(path, None, appeared, news))
        news = old is not None or folder.listed or folder.is_new
        self._differences.append(Difference(entry.path, old, entry, news))

    def _remove(self, path: str) -> None:
        parent, name = split(path)
        folder = self.folders.get(parent)
        if folder is None or (old := folder.files.pop(name, None)) is None:
            return
        folder.sorted_names = None
        self.unsaved.add(parent)
        self.total_size -= old.size
        self._differences.append(Difference(path, old, None, True))
        for step in (*ancestors(path), ""):
            self.folders[step].count -= 1
            if step and not self.folders[step].count:
                self._differences.append(Difference(step, Entry(step, is_dir=True), None, True))
