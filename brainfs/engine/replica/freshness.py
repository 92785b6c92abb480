"""The stat cache's clock: which parts of the known tree may be believed, and until when.

Listings and events are ordered by stamps. A listing is stamped when it is asked for, so a slow
reply cannot undo an invalidation that an event made after that. A heartbeat renews every listing
that was asked for since the feed began.
"""

import itertools
from typing import NamedTuple

import trio

from brainfs.engine.replica.tree import Tree
from brainfs.stores.paths import ancestors, join, split

_MOST_INVALIDATIONS = 50_000
_MOST_PREFIXES = 64
_MOST_MISSING_FOLDERS = 10_000
# In place of a prefix: something was seen below the folder, so the folder itself exists.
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


EVERYTHING = Scope("", deep=True)


class _Invalidation(NamedTuple):
    stamp: int
    # An event said that the name exists.
    announced: bool


class Freshness:
    """Says until when a name or a folder may be shown without asking the store."""

    def __init__(self, tree: Tree, ttl: float) -> None:
        self.ttl = ttl
        # Listings with a stamp below this prove nothing.
        self.floor = 0
        self._tree = tree
        self._stamps = itertools.count(1)
        # For each folder, the name prefixes that were listed and when each expires.
        self._listed: dict[str, dict[str, float]] = {}
        self._renewed_until = 0.0
        self._invalid: dict[str, dict[str, _Invalidation]] = {}
        self._count = 0

    def stamp(self) -> int:
        return next(self._stamps)

    def renew(self, age: float) -> None:
        """The feed has told of every change up to `age` seconds ago."""
        self._renewed_until = max(self._renewed_until, trio.current_time() - age + self.ttl)

    def is_stale(self, path: str) -> bool:
        folder, _, name = path.rpartition("/")
        return folder in self._invalid and name in self._invalid[folder]

    def of_name(self, path: str) -> float:
        """When what is known of `path` expires. That includes its being missing."""
        folder, _, name = path.rpartition("/")
        if folder in self._invalid and name in self._invalid[folder]:
            return 0.0
        expiry = 0.0
        if path in self._listed and self._tree.count(path):
            expiry = self._listed[path].get(_INHABITED, 0.0)
        if folder in self._listed:
            for prefix, until in self._listed[folder].items():
                if until > expiry and name.startswith(prefix):
                    expiry = until
        if expiry and expiry < self._renewed_until:
            expiry = self._renewed_until
        if folder not in self._tree.folders:
            return max(expiry, self.of_name(folder))
        return expiry

    def of_folder(self, path: str) -> float:
        """When the list of names in `path` expires."""
        if path in self._invalid:
            return 0.0
        expiry = self._listed.get(path, {}).get("", 0.0)
        expiry = expiry and max(expiry, self._renewed_until)
        return expiry if path in self._tree.folders else max(expiry, self.of_name(path))

    def expiry(self, path: str) -> float:
        """When what is shown at `path` expires. A folder without files needs its listing."""
        until = self.of_name(path)
        folder = self._tree.folders.get(path)
        if folder is not None and not folder.count:
            return min(until, self.of_folder(path))
        return until

    def before_creation(self, path: str) -> list[str]:
        """The folders that this file of ours makes, and that are known to hold nothing else."""
        new = itertools.takewhile(lambda folder: folder not in self._tree.folders, ancestors(path))
        made = {folder: expiry for folder in new if (expiry := self.of_folder(folder))}
        for folder, expiry in made.items():
            self._extend(folder, "", expiry)
        return list(made)

    def last_invalidation(self, scope: Scope) -> int:
        """A listing stamped after this is new enough for `scope`."""
        folders = [f for f in self._invalid if scope.covers(Scope(f))] if scope.deep else []
        stamps = (
            mark.stamp
            for folder in folders or [scope.folder]
            for name, mark in self._invalid.get(folder, {}).items()
            if name.startswith(scope.prefix)
        )
        return max(self.floor, max(stamps, default=0))

    def was_announced(self, path: str) -> bool:
        folder, name = split(path)
        mark = self._invalid.get(folder, {}).get(name)
        return mark is not None and mark.announced

    def invalidate(self, path: str, *, announced: bool = False) -> None:
        """Distrust `path`, and the folders above it that would not exist without it."""
        self._count += 1
        if self._count > _MOST_INVALIDATIONS:
            self.invalidate_all()
        mark = _Invalidation(self.stamp(), announced)
        while True:
            path, name = split(path)
            self._invalid.setdefault(path, {})[name] = mark
            if not path or self._tree.count(path):
                return

    def invalidate_all(self) -> None:
        self.floor = self.stamp()
        self._listed.clear()
        self._invalid.clear()
        self._count = 0

    def confirm(self, scope: Scope, stamp: int, began: float, *, found_any: bool) -> list[str]:
        """A listing of `scope`, asked for at `began`, is in the tree. Returns what it settles."""
        if stamp < self.floor:
            return []
        if len(self._listed) > len(self._tree.folders) + _MOST_MISSING_FOLDERS:
            self._listed = {f: p for f, p in self._listed.items() if f in self._tree.folders}
        # A listing that takes most of the ttl to arrive must still be of some use.
        expiry = max(began + self.ttl, trio.current_time() + self.ttl / 2)
        folders = [path for path, _ in self._tree.subtree(scope.folder)] if scope.deep else []
        for folder in folders or [scope.folder]:
            self._extend(folder, scope.prefix, expiry)
        if found_any and scope.folder:
            for folder in (scope.folder, *ancestors(scope.folder)):
                self._extend(folder, _INHABITED, expiry)
        settled = []
        for folder in [f for f in self._invalid if scope.covers(Scope(f, scope.prefix))]:
            marks = self._invalid[folder]
            for name in [n for n in marks if n.startswith(scope.prefix)]:
                if marks[name].stamp < stamp:
                    del marks[name]
                    settled.append(join(folder, name))
            if not marks:
                del self._invalid[folder]
        return settled

    def _extend(self, folder: str, prefix: str, expiry: float) -> None:
        prefixes = self._listed.setdefault(folder, {})
        if len(prefixes) >= _MOST_PREFIXES:
            del prefixes[min(filter(None, prefixes), key=prefixes.__getitem__)]
        prefixes[prefix] = max(expiry, prefixes.get(prefix, 0))
