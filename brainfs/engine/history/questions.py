"""What `log` and `diff` make of the versions. Every call blocks."""

from collections.abc import Sequence
from typing import NamedTuple

from brainfs.engine.data.past import Mode
from brainfs.engine.history.reader import END, Reader, content_of
from brainfs.engine.history.records import Action, ContentRef, HistoryError, PastVersion, Trace
from brainfs.stores.paths import is_below, is_within


class Side(NamedTuple):
    """A file as it was at some time."""

    path: str
    content: ContentRef
    mode: Mode | None


class Pair(NamedTuple):
    """A file before and after. None stands for no file."""

    old: Side | None
    new: Side | None
    # The authors of what lies between the two.
    by: Sequence[str] = ()


class Questions:
    """About one path, which is taken as a file or as a folder."""

    def __init__(self, reader: Reader, path: str, kind: str | None) -> None:
        """`kind` is what the mount shows at `path`. Without one, it is what it was last."""
        self._reader = reader
        self._path = path
        self._kind = kind
        if kind is None:
            known = [(version.time, version.path == path) for version in reader.tree(path).values()]
            for name, states in reader.nonfiles(path).items():
                was_link = any(state.target for state in states[-2:])
                known.append((states[-1].time, name == path and was_link))
            if not known:
                raise HistoryError("there is no such file, and history knows of none")
            self._is_file = max(known)[1]
        else:
            self._is_file = kind != "dir"

    def log(self, since: int | None) -> list[int]:
        """The ids of the changes, newest first. A file's whole log ends with how it was found."""
        ids = self._reader.changes(self._path, -1 if since is None else since)
        if ids and self._is_file and since is None:
            (oldest,) = self._reader.versions(ids[-1:])
            origin = self._reader.other_half(oldest) if oldest.action is Action.RENAME else None
            firsts = filter(None, (self._reader.first(v.path) for v in (oldest, origin) if v))
            ids += [first.id for first in firsts if first.action is Action.FOUND][:1]
        return ids

    def changes_by(self, author: str, since: int | None) -> list[int]:
        """The ids of one author's changes, newest first."""
        ids = self._reader.changes(self._path, -1 if since is None else since)
        return [v.id for number in ids for v in self._reader.versions([number]) if v.is_by(author)]

    def pairs_by(self, author: str, since: int | None) -> list[Pair]:
        """Each of those changes, oldest first."""
        ids = reversed(self.changes_by(author, since))
        versions = (version for number in ids for version in self._reader.versions([number]))
        return [pair for version in versions for pair in pairs_of(self._reader, version)]

    def last_change(self) -> list[Pair]:
        """For a folder, all that changed at that moment."""
        pairs, time = [], None
        for number in self._reader.changes(self._path):
            (version,) = self._reader.versions([number])
            if time not in (None, version.time):
                break
            time = version.time
            pairs += pairs_of(self._reader, version)
        return pairs[::-1]

    def since(self, moment: int) -> list[Pair]:
        return self._until_now(self._then(moment), moment)

    def since_version(self, number: int) -> list[Pair]:
        version = self.version(number)
        if not self._is_file:
            return self.since(version.time)
        return self._until_now(
            {self._path: version} if version.content.exists else {}, version.time
        )

    def _until_now(self, then: dict[str, PastVersion], moment: int) -> list[Pair]:
        now, reader = self._then(END), self._reader
        return [
            Pair(
                _side(reader, then.get(path), moment),
                _side(reader, now.get(path), END),
                self._authors(path, moment),
            )
            for path in sorted({*then, *now})
            if differ(then.get(path), now.get(path))
        ]

    def _authors(self, path: str, moment: int) -> list[str]:
        """Who has changed a file after a moment, in the order in which they began."""
        ids = reversed(self._reader.changes(path, moment + 1))
        authors = (v.author for number in ids for v in self._reader.versions([number]))
        return list(dict.fromkeys(filter(None, authors)))

    def _then(self, moment: int) -> dict[str, PastVersion]:
        """The files of a moment. A lone file may have had another name then."""
        reader, path = self._reader, self._path
        then = {p: v for p, v in reader.tree(path, moment).items() if v.content.exists}
        if self._is_file and not then and moment != END:
            version = next((v for v in reader.earlier(path) if v.time <= moment), None)
            return {path: version} if version and version.content.exists else {}
        return then

    def version(self, number: int) -> PastVersion:
        found = self._reader.versions([number]) if number < END else []
        if not found:
            raise HistoryError(f"history has no version {number}; 'brainfs log' lists them")
        version, segments = found[0], self._reader.lineage(self._path)
        if not is_below(version.path, self._path) and not any(
            version.path == name and start < version.time <= end for name, start, end in segments
        ):
            raise HistoryError(f"version {number} is one of {version.path!r}")
        return version


def differ(one: PastVersion | None, two: PastVersion | None) -> bool:
    if one and two and one.content.is_missing:
        return one.id != two.id
    return content_of(one) != content_of(two)


def _side(reader: Reader, version: PastVersion | None, moment: int) -> Side | None:
    return (
        Side(version.path, version.content, reader.mode(version.path, moment)) if version else None
    )


def pairs_of(reader: Reader, version: PastVersion) -> list[Pair]:
    """The change that made `version`."""

    def side(path: str, content: ContentRef) -> Side | None:
        return Side(path, content, reader.mode(path, version.time)) if content.exists else None

    old, new = side(version.path, version.replaced), side(version.path, version.content)
    by = [version.author] if version.author else []
    if version.action is Action.MOVED and version.other:
        return [Pair(old, side(version.other, version.replaced), by)]
    if version.action is Action.RENAME and (moved := reader.other_half(version)):
        source = side(moved.path, moved.replaced)
        return [Pair(source, None, by), Pair(old, new, by)] if old else [Pair(source, new, by)]
    return [Pair(old, new, by)]


def traces_by_file(reader: Reader, top: str = "", since: int = 0) -> dict[str, list[Trace]]:
    """The replaced words of each file at or below `top`, under the name that it has now."""
    by_file: dict[str, list[Trace]] = {}
    for trace in reader.replaced(since):
        last = reader.last(path := trace.path)
        while last and last.action is Action.MOVED and last.other:
            moved, last = last, reader.last(path := last.other)
            last = last if last and last.time > moved.time else None
        if is_within(path, top):
            by_file.setdefault(path, []).append(trace)
    return by_file
