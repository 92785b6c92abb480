"""The folders without which git does not recognise a repository, and which are often empty.

A store cannot say which empty folders are real: servers keep even those that git has removed, and
showing `.git/rebase-merge` would break a repository just as well. So these few are implied.
"""

from collections.abc import Iterator

from brainfs.engine.journal.overlay import Overlay
from brainfs.engine.replica.tree import Tree
from brainfs.stores.paths import join, split

_INSIDE = {"": ("objects", "refs"), "objects": ("info", "pack"), "refs": ("heads", "tags")}
_NAMES = {name for names in _INSIDE.values() for name in names}


class Repositories:
    """Shows the empty folders that a git repository needs, though no store holds them."""

    def __init__(self, tree: Tree, overlay: Overlay) -> None:
        self._tree = tree
        self._overlay = overlay
        # Those that a program has removed, as `rm -r` does before it reaches HEAD.
        self._removed: set[str] = set()

    def _is_repository(self, path: str) -> bool:
        file = self._tree.file
        if not (file(join(path, "HEAD")) and file(join(path, "config"))):
            return False
        return path.endswith(".git") or bool(self._tree.count(join(path, "objects")))

    def root_of(self, path: str) -> str | None:
        """The repository that has `path` among its standard folders, if there is one."""
        parent, name = split(path)
        if name not in _NAMES:
            return None
        if name not in _INSIDE[""]:
            parent, above = split(parent)
            if name not in _INSIDE.get(above or "/", ()):
                return None
        return parent if self._is_repository(parent) else None

    def needs(self, path: str) -> bool:
        root, overlay = self.root_of(path), self._overlay
        if root is None or path in self._removed or overlay.attr(path).gone:
            return False
        # In a repository that is being copied here, the copy has yet to make it.
        if root in overlay.new_folders and not overlay.attr(path).folder:
            return False
        head = overlay.changes.get(join(root, "HEAD"))
        return head is None or head.content is not None

    def names_in(self, folder: str) -> Iterator[str]:
        for name in _INSIDE.get(split(folder)[1], ()) + _INSIDE[""]:
            if self.root_of(join(folder, name)) is not None:
                yield name

    def record_removed(self, path: str) -> None:
        if self.root_of(path) is not None:
            self._removed = {p for p in self._removed if self.root_of(p) is not None} | {path}

    def implied_by(self, head: str) -> list[str]:
        """The folders that would vanish with this file, while `rm -r` has yet to visit them."""
        root, name = split(head)
        if name not in ("HEAD", "config"):
            return []
        paths = (
            join(join(root, top) if top else root, n) for top, ns in _INSIDE.items() for n in ns
        )
        return [path for path in paths if self.needs(path)]
