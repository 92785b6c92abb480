"""What `log`, `diff` and `restore` make of the versions. Every call blocks."""

from typing import NamedTuple

from brainfs.stores.merge import is_conflict_copy
from brainfs.stores.paths import ancestors, is_below, is_within
from brainfs.vfs.history import when, wipes
from brainfs.vfs.history.reader import END, Reader, content_of
from brainfs.vfs.history.records import Action, Content, HistoryError, Mode, Version


class Side(NamedTuple):
    path: str
    content: Content
    mode: Mode | None


class Pair(NamedTuple):
    """A file before and after. None stands for no file."""

    old: Side | None
    new: Side | None


class Wanted(NamedTuple):
    """A version to write at `path`."""

    path: str
    version: Version
    mode: Mode | None
    # What would be overwritten.
    present: Content


class Plan(NamedTuple):
    files: list[Wanted]
    # The modes of the folders above them.
    folders: dict[str, Mode]
    # Files that did not exist at the time.
    newer: list[Version]


class Questions:
    """About one path, which is taken as a file or as a folder."""

    def __init__(self, reader: Reader, path: str, kind: str | None) -> None:
        """`kind` is what the mount shows at `path`. Without one, it is what it was last."""
        self._reader = reader
        self._path = path
        if kind is None:
            known = reader.tree(path).values()
            if not known:
                raise HistoryError("there is no such file, and history knows of none")
            self._is_file = max(known, key=lambda version: version.time).path == path
        else:
            self._is_file = kind != "dir"

    def log(self, since: int | None) -> list[int]:
        """The ids of the changes, newest first. A file's whole log ends with how it was found."""
        ids = self._reader.changes(self._path, -1 if since is None else since)
        if ids and self._is_file and since is None:
            (oldest,) = self._reader.versions(ids[-1:])
            origin = self._reader.moved(oldest) if oldest.action is Action.RENAME else None
            firsts = filter(None, (self._reader.first(v.path) for v in (oldest, origin) if v))
            ids += [first.id for first in firsts if first.action is Action.FOUND][:1]
        return ids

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
        version = self._version(number)
        if not self._is_file:
            return self.since(version.time)
        return self._until_now(
            {self._path: version} if version.content.exists else {}, version.time
        )

    def _until_now(self, then: dict[str, Version], moment: int) -> list[Pair]:
        now, reader = self._then(END), self._reader
        return [
            Pair(_side(reader, then.get(path), moment), _side(reader, now.get(path), END))
            for path in sorted({*then, *now})
            if _differ(then.get(path), now.get(path))
        ]

    def _then(self, moment: int) -> dict[str, Version]:
        """The files of a moment. A lone file may have had another name then."""
        reader, path = self._reader, self._path
        then = {p: v for p, v in reader.tree(path, moment).items() if v.content.exists}
        if self._is_file and not then and moment != END:
            version = next((v for v in reader.earlier(path) if v.time <= moment), None)
            return {path: version} if version and version.content.exists else {}
        return then

    def _version(self, number: int) -> Version:
        found = self._reader.versions([number]) if number < END else []
        if not found:
            raise HistoryError(f"history has no version {number}; 'brainfs log' lists them")
        version, segments = found[0], self._reader.lineage(self._path)
        if not is_below(version.path, self._path) and not any(
            version.path == name and start < version.time <= end for name, start, end in segments
        ):
            raise HistoryError(f"version {number} is one of {version.path!r}")
        return version

    def undo(self) -> Plan:
        """A file as it was before its last change, or a folder's deleted files."""
        reader, path = self._reader, self._path
        if self._is_file:
            if version := self._before(path):
                return self._plan({path: version})
            raise HistoryError("history has no earlier content of this file")
        deleted = [v.path for v in reader.tree(path).values() if v.action is Action.DELETE]
        versions = {p: self._before(p) for p in deleted if not is_conflict_copy(p)}
        return self._plan({path: version for path, version in versions.items() if version})

    def _before(self, path: str) -> Version | None:
        """The newest version with other bytes than now, if possible one whose bytes are kept."""
        last, unkept = self._reader.last(path), None
        for version in self._reader.earlier(path):
            if version.content.exists and _differ(version, last):
                if version.content.is_kept:
                    return version
                unkept = unkept or version
        return unkept

    def back_to(self, moment: int) -> Plan:
        if moment < (horizon := self._reader.horizon()):
            raise HistoryError(f"history begins at {when.local(horizon + when.SECOND - 1)}")
        then = self._then(moment)
        newer = [version for path, version in self._then(END).items() if path not in then]
        return self._plan(then, moment)._replace(newer=newer)

    def back_to_version(self, number: int) -> Plan:
        """For a deletion, that is what was deleted."""
        version = self._version(number)
        if not self._is_file:
            return self.back_to(max(version.time, self._reader.horizon()))
        if not version.content.exists:
            version = version._replace(content=version.replaced, time=version.time - 1)
        return self._plan({self._path: version}, version.time)

    def before_wipe(self, number: int) -> Plan:
        """What a wipe took, unless its name has been used again."""
        if (wipe := wipes.find(self._reader, number)) is None:
            raise HistoryError(f"history has no wipe {number}; 'brainfs status' lists them")
        paths = (v.path for v in wipe.missing if is_within(v.path, self._path))
        return self._plan({path: old for path in paths if (old := self._before(path))})

    def _plan(self, versions: dict[str, Version], moment: int = END) -> Plan:
        reader, files = self._reader, []
        for path, version in versions.items():
            if _differ(version, last := reader.last(path)):
                mode = reader.mode(version.path, moment)
                files.append(Wanted(path, version, mode, content_of(last)))
        above = {folder for file in files for folder in ancestors(file.path)}
        modes = {folder: mode for folder in above if (mode := reader.mode(folder, moment))}
        return Plan(files, modes, [])


def _differ(one: Version | None, two: Version | None) -> bool:
    if one and two and one.content.is_missing:
        return one.id != two.id
    return content_of(one) != content_of(two)


def _side(reader: Reader, version: Version | None, moment: int) -> Side | None:
    return (
        Side(version.path, version.content, reader.mode(version.path, moment)) if version else None
    )


def pairs_of(reader: Reader, version: Version) -> list[Pair]:
    """The change that made `version`."""

    def side(path: str, content: Content) -> Side | None:
        return Side(path, content, reader.mode(path, version.time)) if content.exists else None

    old, new = side(version.path, version.replaced), side(version.path, version.content)
    if version.action is Action.MOVED and version.other:
        return [Pair(old, side(version.other, version.replaced))]
    if version.action is Action.RENAME and (moved := reader.moved(version)):
        source = side(moved.path, moved.replaced)
        return [Pair(source, None), Pair(old, new)] if old else [Pair(source, new)]
    return [Pair(old, new)]
