"""What `restore` has to do. Every call blocks."""

import stat
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from brainfs.engine.data.past import Mode
from brainfs.engine.history import wipes
from brainfs.engine.history.questions import Questions, differ
from brainfs.engine.history.reader import END, content_of
from brainfs.engine.history.records import (
    Action,
    ContentRef,
    HistoryError,
    Kind,
    NonFile,
    PastVersion,
)
from brainfs.stores.merge import is_conflict_copy
from brainfs.stores.paths import ancestors, is_within
from brainfs.text import when


class Wanted(NamedTuple):
    """A version to write at `path`."""

    path: str
    version: PastVersion
    mode: Mode | None
    # What would be overwritten.
    present: ContentRef


class Plan(NamedTuple):
    """All that differs between now and the state that is wanted."""

    files: list[Wanted]
    # Links and empty folders to make.
    nonfiles: list[NonFile]
    # The modes of those folders, and of the folders above all of these.
    folders: dict[str, Mode]
    # What did not exist at the time.
    newer: Sequence[PastVersion] = ()
    newer_nonfiles: Sequence[NonFile] = ()
    # The modes that files and folders which still exist had then, where those were others.
    modes: Sequence[tuple[str, Mode]] = ()


class Plans(Questions):
    """Chooses what to bring back at one path. It only reads."""

    def undo(self) -> Plan:
        """A file or a link as it was before its last change, or all that a folder has lost."""
        reader, path = self._reader, self._path
        if self._is_file:
            if link := self._link_before():
                return self._plan({}, [link])
            if version := self._before(path):
                return self._plan({path: version}, [])
            raise HistoryError("history has no earlier content of this file")
        deleted = (v for v in reader.tree(path).values() if v.action is Action.DELETE)
        return self._undelete([v for v in deleted if not is_conflict_copy(v.path)], self._deleted())

    def before_wipe(self, number: int) -> Plan:
        """What a wipe took, unless its name has been used again."""
        if (wipe := wipes.find(self._reader, number)) is None:
            raise HistoryError(f"history has no wipe {number}; 'brainfs status' lists them")
        plan = self._undelete(
            [version for version in wipe.missing if is_within(version.path, self._path)],
            [
                (deletion, state)
                for deletion, state in self._deleted()
                if deletion.here == wipe.here and wipe.start <= deletion.time <= wipe.end
            ],
        )
        # Scripts lose their mode first if the wipe takes the file of shared modes before them.
        changed = {} if wipe.here else self._reader.modes(self._path, wipe.start)
        for index, file in enumerate(plan.files):
            if file.path in changed:
                modes = filter(
                    None, (self._reader.mode(file.path, wipe.start), *changed[file.path])
                )
                runnable = [mode for mode in modes if mode.bits & stat.S_IXUSR]
                plan.files[index] = file._replace(mode=runnable[-1] if runnable else file.mode)
        return plan

    def _deleted(self) -> list[tuple[NonFile, NonFile]]:
        """Each link and empty folder that is deleted now: its deletion, and what it was before."""
        lives = self._reader.nonfiles(self._path).values()
        return [(one[-1], one[-2]) for one in lives if one[-1].kind is Kind.DELETED and one[1:]]

    def _undelete(
        self, files: Iterable[PastVersion], nonfiles: Iterable[tuple[NonFile, NonFile]]
    ) -> Plan:
        """Of a file and a link that have had the same name, the later one comes back."""
        reader, wanted = self._reader, []
        versions = {v.path: old for v in files if (old := self._before(v.path))}
        for deletion, state in nonfiles:
            last = reader.last(state.path)
            if not (last and (last.content.exists or last.time > deletion.time)):
                wanted.append(state)
                versions.pop(state.path, None)
        return self._plan(versions, wanted)

    def _link_before(self) -> NonFile | None:
        """The link before the present state, unless a file has had the name since."""
        states = self._reader.nonfiles(self._path).get(self._path)
        if not states or self._kind == "file":
            return None
        *earlier, last = states
        link = next((one for one in earlier[::-1] if one.target not in (b"", last.target)), None)
        file = self._reader.last(self._path)
        return link if link and not (file and file.time > last.time) else None

    def _before(self, path: str) -> PastVersion | None:
        """The newest version with other bytes than now, if possible one whose bytes are kept."""
        last, unkept = self._reader.last(path), None
        for version in self._reader.earlier(path):
            if version.content.exists and differ(version, last):
                if version.content.is_kept:
                    return version
                unkept = unkept or version
        return unkept

    def back_to(self, moment: int) -> Plan:
        reader = self._reader
        if moment < (horizon := reader.horizon()):
            raise HistoryError(f"history begins at {when.local(horizon + when.SECOND - 1)}")
        then, stood, stand = self._then(moment), self._standing(moment), self._standing(END)
        folders = {folder for path in (*then, *stood) for folder in ancestors(path)}
        wanted = [
            one for p, one in stood.items() if p not in stand or stand[p].target != one.target
        ]
        return self._plan(then, wanted, moment)._replace(
            newer=[version for path, version in self._then(END).items() if path not in then],
            newer_nonfiles=[
                one
                for path, one in stand.items()
                if (bool(one.target) != bool(stood[path].target) if path in stood else True)
                and (one.target or path not in folders)
            ],
            modes=[
                (path, mode)
                for path, later in sorted(reader.modes(self._path, moment).items())
                if path in then or path in stood or path in folders
                if (mode := reader.mode(path, moment)) and mode != later[-1]
            ],
        )

    def _standing(self, moment: int) -> dict[str, NonFile]:
        lives = self._reader.nonfiles(self._path, moment)
        return {
            path: states[-1] for path, states in lives.items() if states[-1].kind.makes_path_exist
        }

    def back_to_version(self, number: int) -> Plan:
        """For a deletion, that is what was deleted."""
        version = self.version(number)
        if not self._is_file:
            return self.back_to(max(version.time, self._reader.horizon()))
        if not version.content.exists:
            version = version._replace(content=version.replaced, time=version.time - 1)
        return self._plan({self._path: version}, [])

    def _plan(
        self, versions: Mapping[str, PastVersion], nonfiles: list[NonFile], moment: int = END
    ) -> Plan:
        reader, files = self._reader, []
        for path, version in versions.items():
            if differ(version, last := reader.last(path)):
                mode = reader.mode(path, moment) if last and moment == END else None
                mode = mode or reader.mode(version.path, moment)
                mode = mode if mode and stat.S_ISREG(mode.bits) else None
                files.append(Wanted(path, version, mode, content_of(last)))
        paths = [*(file.path for file in files), *(one.path for one in nonfiles)]
        above = {folder for path in paths for folder in ancestors(path)}
        above.update(one.path for one in nonfiles if one.kind is Kind.FOLDER)
        modes = {folder: reader.mode(folder, moment) for folder in above}
        return Plan(files, nonfiles, {p: m for p, m in modes.items() if m and stat.S_ISDIR(m.bits)})
