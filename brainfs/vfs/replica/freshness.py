"""The stat cache's clock: which parts of the known tree may be believed, and until when.

Listings and events are ordered by stamps. A listing is stamped when it is asked for, so a slow
reply cannot settle a doubt that an event raised after that.
"""

import itertools
from typing import NamedTuple

import trio
from cachetools import TTLCache

from brainfs.stores.paths import ancestors, split
from brainfs.vfs.replica.tree import Tree

_MOST_FOLDERS = 1_000_000
_MOST_DOUBTS = 50_000
# In place of a prefix: a file was seen below the folder, so the folder itself exists.
_INHABITED = "/"


class Scope(NamedTuple):
    """The names in `folder` that start with `prefix`, or with `deep` everything below it."""

    folder: str
    prefix: str = ""
    deep: bool = False

    def covers(self, other: "Scope") -> bool:
        if self.deep:
            return not self.folder or (other.folder + "/").startswith(self.folder + "/")
        return (
            not other.deep and other.folder == self.folder and other.prefix.startswith(self.prefix)
        )


class _Doubt(NamedTuple):
    stamp: int
    # An event said that the name exists.
    announced: bool


class Freshness:
    def __init__(self, tree: Tree, ttl: float) -> None:
        self.ttl = ttl
        self._tree = tree
        self._stamps = itertools.count(1)
        self._floor = 0
        # For each folder, the name prefixes that were listed and when each expires.
        self._listed: TTLCache[str, dict[str, float]] = TTLCache(
            _MOST_FOLDERS, ttl, timer=trio.current_time
        )
        self._doubts: dict[str, dict[str, _Doubt]] = {}
        self._doubts_raised = 0

    def stamp(self) -> int:
        return next(self._stamps)

    def _prefixes(self, folder: str) -> dict[str, float]:
        try:  # Half the work of `get`, on the path of every request.
            return self._listed[folder]
        except KeyError:
            return {}

    def of_name(self, path: str) -> float:
        """When what is known of `path` expires. That includes its being missing."""
        folder, _, name = path.rpartition("/")
        if folder in self._doubts and name in self._doubts[folder]:
            return 0.0
        expiry = self._prefixes(path).get(_INHABITED, 0.0) if self._tree.count(path) else 0.0
        for prefix, until in self._prefixes(folder).items():
            if until > expiry and name.startswith(prefix):
                expiry = until
        if folder not in self._tree.folders:
            return max(expiry, self.of_name(folder))
        return expiry

    def of_folder(self, path: str) -> float:
        """When the list of names in `path` expires."""
        if path in self._doubts:
            return 0.0
        expiry = self._prefixes(path).get("", 0.0)
        return expiry if path in self._tree.folders else max(expiry, self.of_name(path))

    def expiry(self, path: str) -> float:
        """When what is shown at `path` expires. A folder without files needs its listing."""
        until = self.of_name(path)
        folder = self._tree.folders.get(path)
        if folder is not None and not folder.count:
            return min(until, self.of_folder(path))
        return until

    def newest_doubt(self, scope: Scope) -> int:
        """A listing stamped after this is new enough for `scope`."""
        folders = [f for f in self._doubts if scope.covers(Scope(f))] if scope.deep else []
        stamps = (
            doubt.stamp
            for folder in folders or [scope.folder]
            for name, doubt in self._doubts.get(folder, {}).items()
            if name.startswith(scope.prefix)
        )
        return max(self._floor, max(stamps, default=0))

    def was_announced(self, path: str) -> bool:
        folder, name = split(path)
        doubt = self._doubts.get(folder, {}).get(name)
        return doubt is not None and doubt.announced

    def doubt(self, path: str, *, announced: bool = False) -> None:
        """Distrust `path`, and the folders above it that would not exist without it."""
        self._doubts_raised += 1
        if self._doubts_raised > _MOST_DOUBTS:
            self.doubt_all()
        doubt = _Doubt(self.stamp(), announced)
        while True:
            path, name = split(path)
            self._doubts.setdefault(path, {})[name] = doubt
            if not path or self._tree.count(path):
                return

    def doubt_all(self) -> None:
        self._floor = self.stamp()
        self._listed.clear()
        self._doubts.clear()
        self._doubts_raised = 0

    def confirm(self, scope: Scope, stamp: int, began: float, *, found_files: bool) -> None:
        """A listing of `scope`, asked for at `began`, is now in the tree."""
        if stamp < self._floor:
            return
        now = trio.current_time()
        # A listing that takes most of the ttl to arrive must still be of some use.
        expiry = max(began + self.ttl, now + self.ttl / 2)
        folders = [path for path, _ in self._tree.subtree(scope.folder)] if scope.deep else []
        for folder in folders or [scope.folder]:
            self._extend(folder, scope.prefix, expiry)
        if found_files and scope.folder:
            for folder in (scope.folder, *ancestors(scope.folder)):
                self._extend(folder, _INHABITED, expiry)
        for folder in [f for f in self._doubts if scope.covers(Scope(f, scope.prefix))]:
            self._doubts[folder] = {
                name: doubt
                for name, doubt in self._doubts[folder].items()
                if doubt.stamp > stamp or not name.startswith(scope.prefix)
            }
            if not self._doubts[folder]:
                del self._doubts[folder]

    def _extend(self, folder: str, prefix: str, expiry: float) -> None:
        now = trio.current_time()
        prefixes = {key: until for key, until in self._prefixes(folder).items() if until > now}
        prefixes[prefix] = max(expiry, prefixes.get(prefix, 0))
        self._listed[folder] = prefixes
