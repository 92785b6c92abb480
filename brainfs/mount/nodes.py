"""File identities. A node keeps its inode number through renames, and from one mount to the next.

A path's *home* number is a hash of it. A node that was moved, or whose home number was taken, has
another one, which the journal keeps.
"""

import errno
import functools
import hashlib
import os
import secrets
import weakref
from collections.abc import Callable, Collection

from brainfs.engine.data.front_end import ChangeKind
from brainfs.stores.paths import is_below

_ROOT = 1
_HASH = hashlib.blake2b(digest_size=8)


@functools.lru_cache(1)  # A new file asks three times.
def _home(path: str) -> int:
    if not path:
        return _ROOT
    digest = _HASH.copy()
    digest.update(path.encode("utf-8", "surrogateescape"))
    number = int.from_bytes(digest.digest()) >> 1
    return number if number > _ROOT else _ROOT + 1


def _random() -> int:
    return max(secrets.randbits(63), _ROOT + 1)


class _Claim:
    """Keeps a number from being given out for as long as the node that holds this lives."""


class Node:
    """One file, folder or link as the kernel knows it. It outlives its name while in use."""

    __slots__ = (
        "claim",
        "ino",
        "is_dir",
        "paged",
        "path",
        "remains",
        "variant",
    )

    def __init__(self, ino: int, path: str | None, is_dir: bool, variant: object = 0) -> None:
        self.ino = ino
        self.claim: _Claim | None = None
        # None once it is deleted or replaced.
        self.path = path
        self.is_dir = is_dir
        # Names the content that the kernel may have in its page cache.
        self.paged: object = None
        # What else sets it apart from another node at its path: a link's target, or a type.
        self.variant = variant
        # For a removed folder or special file that a program may still hold: its last `Stat`.
        self.remains: object = None

    def live_path(self) -> str:
        """ESTALE makes the kernel drop its entry and look the name up again."""
        if self.path is None:
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
        return self.path


class KernelNotifier:
    """Is told of changes that did not come through the kernel. This one stands for no mount."""

    def outdated(self, node: Node) -> None:
        """What the kernel holds of `node` can no longer be trusted."""

    def announce(self, kind: ChangeKind, path: str, is_dir: bool) -> None:
        """Watchers should hear of this. For a deletion, the nodes are still in place."""


class Nodes:
    """The node at each path that the kernel has been shown. No two live ones share a number."""

    def __init__(self) -> None:
        self.kernel = KernelNotifier()
        # The number that the journal has for a path, and all those that it has.
        self.kept: Callable[[str], int | None] = lambda path: None
        self.reserved: Collection[int] = ()
        self._claims: weakref.WeakValueDictionary[int, _Claim] = weakref.WeakValueDictionary()
        self._by_path: dict[str, Node] = {}
        self.root = self.ensure("", is_dir=True)

    def get(self, path: str) -> Node | None:
        return self._by_path.get(path)

    def all(self) -> list[Node]:
        return list(self._by_path.values())

    def ensure(self, path: str, is_dir: bool, variant: object = 0) -> Node:
        node = self._by_path.get(path)
        if node and node.is_dir == is_dir and node.variant == variant:
            return node
        if node:
            self.detach(path)
        node = self._by_path[path] = Node(self._first_number(path), path, is_dir, variant)
        return node

    def of_file(self, path: str) -> int:
        """The number of a file. It gets no node for that, since the kernel may never ask for it."""
        return self.ensure(path, False).ino if path in self._by_path else self._first_number(path)

    def _first_number(self, path: str) -> int:
        kept = self.kept(path) if self.reserved else None
        return kept if kept and kept not in self._claims else self._number(path)

    def _number(self, path: str) -> int:
        home = _home(path)
        is_taken = home in self.reserved or (self._claims and home in self._claims)
        return _random() if is_taken else home

    def to_keep(self, path: str, number: int | None = None) -> int | None:
        """The number of a file that is made at `path` or moved there, unless it is the home one."""
        number = number or self._number(path)
        return None if number == _home(path) else number

    def _claim(self, node: Node) -> None:
        node.claim = self._claims.setdefault(node.ino, _Claim())

    def nameless(self, is_dir: bool) -> Node:
        return Node(_random(), None, is_dir)

    def attach(self, node: Node, path: str) -> None:
        self.detach(path)
        node.path, self._by_path[path] = path, node

    def detach(self, path: str) -> None:
        if node := self._by_path.pop(path, None):
            node.path = None
            self._claim(node)

    def move(self, source: str, target: str, is_dir: bool) -> None:
        self.detach(target)
        below = [path for path in self._by_path if is_below(path, source)] if is_dir else []
        for path in (source, *below):
            if node := self._by_path.pop(path, None):
                node.path = target + path[len(source) :]
                self.detach(node.path)
                self._by_path[node.path] = node
                self._claim(node)
