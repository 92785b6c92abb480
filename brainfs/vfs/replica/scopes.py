"""Which listings to ask for: as few as serve a tree walk, and none much larger than its use."""

import bisect
import os
from collections import defaultdict
from collections.abc import Iterable

import trio
from cachetools import TTLCache

from brainfs.stores.paths import ancestors, is_below, join, split
from brainfs.vfs.replica.freshness import Scope
from brainfs.vfs.replica.tree import Tree

# In files. A server lists about 10,000 a second, and a listing is good for one second.
_SMALL = 200
_SLICE = 1_000
_AHEAD = 2_000
_LARGE = 4_000
# In a run through a large folder, the next slice is listed this many seconds before its use.
_LEAD = 0.2
_SLOWEST_PACE = 0.005
_LOOK_AHEAD_EVERY = 32
_RUN = 3
_FEW_REQUESTS = 8
_MOST_REQUESTS = 32
# A program takes less than this from one folder to the next. A person takes more.
_WALKING_PACE = 0.3
_WALK_MEMORY = 120.0


class Scopes:
    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._read: TTLCache[str, bool] = TTLCache(10_000, _WALK_MEMORY, timer=trio.current_time)
        self._last_step = 0.0
        # The folders that the current burst of activity has read.
        self._walked: set[str] = set()
        # The last name asked for in a large folder, when, and how many came close before it.
        self._last_asked = "", 0.0
        self._run = 0
        # A moving average of the seconds from one such name to the next.
        self._pace = _LEAD / _SLICE

    def note_read(self, folder: str) -> None:
        """A program has read a folder."""
        self.note_step()
        self._read[folder] = True
        self._walked.add(folder)

    def note_step(self) -> None:
        """A program has had an answer, and the time to its next request is its own."""
        self._last_step = trio.current_time()

    def note_request(self) -> None:
        if self._walked and trio.current_time() - self._last_step > _WALKING_PACE:
            self._walked = set()

    def reading_root(self, folder: str) -> str:
        """The top of the unbroken chain of lately read folders above `folder`."""
        while folder and split(folder)[0] in self._read:
            folder = split(folder)[0]
        return folder

    def for_folder(self, folder: str) -> list[Scope]:
        """The first scope answers the question. The others run ahead of a walk."""
        top = folder
        while top and split(top)[0] in self._walked:
            top = split(top)[0]
        if top != folder and self._tree.count(top) <= _LARGE:
            return [Scope(top, deep=True)]
        scopes = [self._whole(folder)]
        if top != folder and (parent := self._tree.folders.get(split(folder)[0])):
            above, name = split(folder)
            total = self._tree.count(folder)
            for sibling in sorted(n for n in parent.folders if n > name)[:_MOST_REQUESTS]:
                total += self._tree.count(join(above, sibling))
                if total > _AHEAD:
                    break
                scopes.append(Scope(join(above, sibling), deep=True))
        return scopes

    def _whole(self, folder: str) -> Scope:
        known = self._tree.folders.get(folder)
        return Scope(folder, deep=known is None or known.count <= _SMALL)

    def for_name(self, path: str) -> list[Scope]:
        folder, name = split(path)
        known = self._tree.folders.get(folder)
        if known is None or len(known.files) <= _SLICE:
            return self.for_folder(folder)
        # A lone name is listed alone. In a run of them, more will follow.
        return [self.slice_of(path) if self._run > _RUN else Scope(folder, name)]

    def upcoming(self, path: str) -> str | None:
        """Note a question about `path`. In a run through a large folder, name a later file."""
        folder, name = split(path)
        known = self._tree.folders.get(folder)
        if known is None or len(known.files) <= _SLICE or path == self._last_asked[0]:
            return None
        now = trio.current_time()
        self._run = self._run + 1 if now - self._last_asked[1] < 1 else 0
        self._pace += (min(now - self._last_asked[1], _SLOWEST_PACE) - self._pace) / 256
        self._last_asked = path, now
        if self._run % _LOOK_AHEAD_EVERY != _LOOK_AHEAD_EVERY - 1:
            return None
        names = known.names()
        index = bisect.bisect_left(names, name) + min(int(_LEAD / self._pace), _SLICE)
        return join(folder, names[index]) if index < len(names) else None

    def slice_of(self, path: str) -> Scope:
        """The widest slice of its folder around `path` that is quick to list."""
        folder, name = split(path)
        for length in range(1, len(name)):
            if len(self._tree.folders[folder].names_from(name[:length])) <= _SLICE:
                return Scope(folder, name[:length])
        return Scope(folder, name)

    def for_paths(self, paths: Iterable[str]) -> list[Scope]:
        """Listings that between them describe all of `paths`."""
        groups: defaultdict[str, list[str]] = defaultdict(list)
        for path in paths:
            folder, name = split(path)
            groups[folder].append(name)
        if len(groups) > _FEW_REQUESTS:
            first = next(iter(groups))
            for top in (first, *ancestors(first), ""):
                if all(folder == top or is_below(folder, top) for folder in groups):
                    if self._tree.count(top) <= len(groups) * _SMALL:
                        return [Scope(top, deep=True)]
                    break
        scopes = []
        for folder, names in groups.items():
            if len(names) <= _FEW_REQUESTS and self._tree.count(folder) > _SMALL:
                scopes += [Scope(folder, name) for name in names]
            else:
                scopes.append(Scope(folder, os.path.commonprefix(names)))  # noqa: RUF071
        return scopes
