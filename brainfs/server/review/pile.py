"""One author's waiting proposals, kept so that no request has to go through all of them."""

from collections.abc import Collection, Iterable, Iterator, MutableMapping

from brainfs.server.review.proposal import Proposal
from brainfs.stores.base import Entry
from brainfs.stores.paths import split


class Pile(MutableMapping[str, Proposal]):
    """By path. `size` is that of all together."""

    def __init__(self) -> None:
        self._proposals: dict[str, Proposal] = {}
        # By folder: the proposed files, and the folders that lead to some. While a file gives way
        # to a folder, both are there under one path.
        self._children: dict[str, dict[tuple[str, bool], Entry]] = {}
        self.size = 0

    def __getitem__(self, path: str) -> Proposal:
        return self._proposals[path]

    def __iter__(self) -> Iterator[str]:
        return iter(self._proposals)

    def __len__(self) -> int:
        return len(self._proposals)

    def __setitem__(self, path: str, one: Proposal) -> None:
        self.pop(path, None)
        self._proposals[path] = one
        self.size += one.size
        entry = one.entry
        while entry and entry.path:
            folder = split(entry.path)[0]
            self._children.setdefault(folder, {})[entry.path, entry.is_dir] = entry
            entry = Entry(folder, is_dir=True)

    def __delitem__(self, path: str) -> None:
        one = self._proposals.pop(path)
        self.size -= one.size
        is_dir = False
        while one.entry and path and not (is_dir and path in self._children):
            folder = split(path)[0]
            del self._children[folder][path, is_dir]
            if not self._children[folder]:
                del self._children[folder]
            path, is_dir = folder, True

    def children(self, folder: str) -> Collection[Entry]:
        return self._children.get(folder, {}).values()

    def files(self, entries: Iterable[Entry]) -> Iterator[Entry]:
        """These files, and all that are proposed below these folders."""
        for entry in entries:
            yield from self.files(self.children(entry.path)) if entry.is_dir else [entry]
