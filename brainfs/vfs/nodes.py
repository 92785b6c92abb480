"""File identities. A node keeps its number through renames, for as long as the mount lives."""

import errno
import itertools
import os

from brainfs.stores.paths import is_below


class Node:
    __slots__ = (
        "ino",
        "is_dir",
        "is_read",
        "mtime_ns",
        "paged",
        "path",
        "remains",
        "skew",
        "variant",
    )

    def __init__(self, ino: int, path: str | None, is_dir: bool) -> None:
        self.ino = ino
        # None once it is deleted or replaced.
        self.path = path
        self.is_dir = is_dir
        # Whether a program here has read or written the version that it has. None if not known.
        self.is_read: bool | None = None
        # A folder's time. Stores have none that is worth showing.
        self.mtime_ns = 0
        # Names the content that the kernel may have in its page cache.
        self.paged: object = None
        # Added to the mtime when the content changed and the store's mtime did not.
        self.skew = 0
        # What else sets it apart from another node at its path: a link's target, or a type.
        self.variant: object = 0
        # For a removed folder or special file that a program may still hold: its last `Stat`.
        self.remains: object = None

    def live_path(self) -> str:
        """ESTALE makes the kernel drop its entry and look the name up again."""
        if self.path is None:
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
        return self.path


class Nodes:
    def __init__(self) -> None:
        self._numbers = itertools.count(1)
        self._by_path: dict[str, Node] = {}
        self.root = self.ensure("", is_dir=True)

    def get(self, path: str) -> Node | None:
        return self._by_path.get(path)

    def all(self) -> list[Node]:
        return list(self._by_path.values())

    def ensure(self, path: str, is_dir: bool, variant: object = 0) -> Node:
        node = self._by_path.get(path)
        if node is None or node.is_dir != is_dir or node.variant != variant:
            self.detach(path)
            node = self._by_path[path] = Node(next(self._numbers), path, is_dir)
            node.variant = variant
        return node

    def nameless(self, is_dir: bool) -> Node:
        return Node(next(self._numbers), None, is_dir)

    def attach(self, node: Node, path: str) -> None:
        self.detach(path)
        node.path, self._by_path[path] = path, node

    def detach(self, path: str) -> None:
        if node := self._by_path.pop(path, None):
            node.path = None

    def move(self, source: str, target: str, is_dir: bool) -> None:
        self.detach(target)
        below = [path for path in self._by_path if is_below(path, source)] if is_dir else []
        for path in (source, *below):
            if node := self._by_path.pop(path, None):
                node.path = target + path[len(source) :]
                self.detach(node.path)
                self._by_path[node.path] = node
