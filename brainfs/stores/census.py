"""A set of paths that knows its folders."""

from collections.abc import Iterable, Iterator

from brainfs.stores.paths import join


class Census:
    """A set of paths that can say quickly what it has below a folder."""

    def __init__(self) -> None:
        self._paths: set[str] = set()
        # For each folder: how many paths are at or below each name in it, and how many in all.
        self._names: dict[str, dict[str, int]] = {}
        self._totals: dict[str, int] = {}

    def mark(self, path: str, member: bool) -> None:
        if member == (path in self._paths):
            return
        (self._paths.add if member else self._paths.remove)(path)
        step = 1 if member else -1
        while path:
            path, _, name = path.rpartition("/")
            names = self._names.setdefault(path, {})
            names[name] = names.get(name, 0) + step
            self._totals[path] = self._totals.get(path, 0) + step
            if not names[name]:
                del names[name]
            if not names:
                del self._names[path], self._totals[path]

    def names_in(self, folder: str) -> Iterable[str]:
        return self._names.get(folder, ())

    def count_below(self, folder: str) -> int:
        return self._totals.get(folder, 0)

    def below(self, folder: str) -> Iterator[str]:
        """The set must not change while this is read."""
        folders = [folder]
        while folders:
            for name in self.names_in(folder := folders.pop()):
                if (path := join(folder, name)) in self._paths:
                    yield path
                folders.append(path)
