"""Which listings to ask for: as few as serve a tree walk, and none much larger than its use."""

import bisect
import os
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator

import trio

from brainfs.engine.replica.freshness import Scope
from brainfs.engine.replica.tree import Tree
from brainfs.stores.paths import ancestors, folders_above, is_within, join, split

# In files.
_SMALL = 200
_WHOLE = 600
_SLICE = 1_000
_AHEAD = 500
_LARGE = 4_000
_FEW_REQUESTS = 8
_FEW_WAITS = 6
_MOST_REQUESTS = 32


def _by_folder(paths: Iterable[str]) -> dict[str, list[str]]:
    groups: defaultdict[str, list[str]] = defaultdict(list)
    for folder, name in map(split, paths):
        groups[folder].append(name)
    return groups


def _around(folder: str, names: list[str]) -> Scope:
    return Scope(folder, os.path.commonprefix(names))  # noqa: RUF071


def flat_scopes(paths: Iterable[str]) -> list[Scope]:
    """One for each folder of `paths`. A deep listing can miss a `.git` that the server hides."""
    return [_around(folder, names) for folder, names in _by_folder(paths).items()]


class Scopes:
    """Chooses listings. A wider one only ever saves requests, and never changes an answer."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        # The folder that was read last, and those above it that were read on the way to it.
        self._trail: list[str] = []
        self._read_at = 0.0
        # When the last few listings were begun for a program that had to wait for them.
        self._waits: deque[float] = deque(maxlen=_FEW_WAITS)

    def widened(self, scope: Scope) -> Scope:
        """A program has to wait for `scope`. One that does so again and again gets much more."""
        self._waits.append(now := trio.current_time())
        if len(self._waits) == _FEW_WAITS and now - self._waits[0] < 1:
            self._waits.clear()
            for top in ("", *reversed([scope.folder, *ancestors(scope.folder)])):
                if self._tree.count(top) <= _LARGE:
                    return Scope(top, deep=True)
        return scope

    def whole(self, folder: str) -> Scope:
        """All below `folder` if that is little, since a path is looked up name by name."""
        return Scope(folder, deep=self._tree.count(folder) <= _WHOLE)

    def for_reading(self, folder: str) -> list[Scope]:
        """A program is reading `folder`. If it is walking the tree, the later scopes lie ahead."""
        parent, now = split(folder)[0], trio.current_time()
        depth = self._trail.index(parent) + 1 if folder and parent in self._trail else 0
        is_walking = depth and now - self._read_at < 1
        self._trail, self._read_at = [*self._trail[:depth], folder], now
        if is_walking and self._tree.count(parent) <= _LARGE:
            return [self.whole(folder), Scope(parent, deep=True)]
        return [self.whole(folder), *(self._after(folder) if is_walking else ())]

    def _after(self, folder: str) -> Iterator[Scope]:
        above, name = split(folder)
        parent = self._tree.folders.get(above)
        names, total = parent.names() if parent else [], 0
        first = bisect.bisect_right(names, name)
        for path in (join(above, name) for name in names[first : first + _MOST_REQUESTS]):
            total += (count := self._tree.count(path))
            if count and total <= _AHEAD:
                yield Scope(path, deep=True)

    def for_name(self, path: str) -> Scope:
        """A name in a large folder is listed alone, unless a program has just read the folder."""
        folder, name = split(path)
        known = self._tree.folders.get(folder)
        if known is None or len(known.files) + len(known.folders) <= _SLICE:
            return self.whole(folder)
        if folder in self._trail:
            for length in range(1, len(name)):
                if len(known.names_from(name[:length])) <= _SLICE:
                    return Scope(folder, name[:length])
        return Scope(folder, name)

    def bare_above(self, paths: Iterable[str]) -> set[str]:
        """The folders above `paths` that are not known to have files, and so could be files."""
        return {folder for folder in folders_above(paths) if not self._tree.count(folder)}

    def for_paths(self, paths: Iterable[str]) -> list[Scope]:
        """Listings that between them describe all of `paths`, and what may be in their way."""
        paths = set(paths)
        bare = self.bare_above(paths)
        tops = {folder for folder in bare if split(folder)[0] not in bare}
        if not len(tops) <= _FEW_REQUESTS < len(paths):
            return self._for_names(paths | bare)
        # Many files in a few new folders. A deep listing also settles one that is there, but empty.
        rest = self._for_names(tops.union(path for path in paths if split(path)[0] not in bare))
        return [*rest, *(Scope(top, deep=True) for top in tops)]

    def _for_names(self, paths: Iterable[str]) -> list[Scope]:
        groups = _by_folder(paths)
        if len(groups) > _FEW_REQUESTS:
            first = next(iter(groups))
            for top in (first, *ancestors(first), ""):
                if all(is_within(folder, top) for folder in groups):
                    if self._tree.count(top) <= len(groups) * _SMALL:
                        return [Scope(top, deep=True)]
                    break
        scopes = []
        for folder, names in groups.items():
            if len(names) <= _FEW_REQUESTS and self._tree.count(folder) > _SMALL:
                scopes += [Scope(folder, name) for name in names]
            else:
                scopes.append(_around(folder, names))
        return scopes
