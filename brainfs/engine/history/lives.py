"""Follows each file that an author has changed, from then until now. Every call blocks."""

import itertools
import stat
from collections.abc import Iterator
from typing import NamedTuple

from brainfs.engine.data.past import Mode
from brainfs.engine.history.reader import END, Reader, content_of
from brainfs.engine.history.records import Action, ContentRef, Kind, PastVersion
from brainfs.stores.paths import ancestors


class Stage(NamedTuple):
    """A content that a file was given, and whether that is to be taken back."""

    content: ContentRef
    is_undone: bool


class FileLife(NamedTuple):
    """One file through its renames, from just before the author's first change to it."""

    start: ContentRef
    stages: list[Stage]
    # Where it is now, or None if the author has deleted it.
    path: str | None
    # The name that it would have without the author, and the mode that it last had.
    name: str
    mode: Mode | None

    @property
    def last(self) -> ContentRef:
        return self.stages[-1].content if self.stages else self.start

    @property
    def is_edited(self) -> bool:
        """Whether the author has done more than move or delete it."""
        pairs = itertools.pairwise([Stage(self.start, False), *self.stages])
        return any(now.is_undone and now.content != before.content for before, now in pairs)


class Lives:
    """The lives of the files that `author` has changed since a time.

    A file that somebody else has deleted since is left out, since nothing of it is left to undo.
    A rename onto another file counts as an edit of that file, and the deletion of the first.
    """

    def __init__(self, reader: Reader, author: str, since: int) -> None:
        self._reader = reader
        self._author = author
        self._since = since
        self._visited: set[int] = set()

    def of(self, changes: list[int]) -> list[FileLife]:
        """`changes` are the author's, newest first."""
        lives = []
        for number in reversed(changes):
            (version,) = self._reader.versions([number])
            source = self._other_half(version) if version.action is Action.RENAME else None
            for first in filter(None, (source, version)):
                if first.id not in self._visited and (life := self._follow(first)):
                    lives.append(life)
        return lives

    def folders(self, lives: list[FileLife]) -> dict[str, Mode]:
        """The modes of the folders that these files return to, or that were made by themselves."""
        returning = (life.name for life in lives if life.start.exists)
        names = {folder for name in returning for folder in ancestors(name)}
        for path, states in self._reader.nonfiles("").items():
            names.update([path] if any(one.kind is Kind.FOLDER for one in states) else ())
        modes = {name: self._reader.mode(name, END) for name in names}
        return {name: mode for name, mode in modes.items() if mode and stat.S_ISDIR(mode.bits)}

    def _is_undone(self, version: PastVersion) -> bool:
        return version.is_by(self._author) and version.time >= self._since

    def _other_half(self, version: PastVersion) -> PastVersion | None:
        """History may have taken one author's deletion and another's new file for a rename."""
        half = self._reader.other_half(version)
        return half if half and half.author == version.author else None

    def _follow(self, first: PastVersion) -> FileLife | None:
        line: list[PastVersion] = []
        name, last, start = first.path, first, first.replaced
        for last in self._versions_from(first):
            if self._is_displaced(first, last):
                return None
            self._visited.add(last.id)
            bypassed = self._reader.bypassed_by(last)
            while line and (line[-1] in bypassed or self._is_merged_into(line[-1], last)):
                line.pop()
            if bypassed and last is first:
                start = content_of(self._reader.before(bypassed[-1]))
            if last.content.exists:
                line.append(last)
                is_kept_move = not (self._is_undone(last) or last.replaced.exists)
                if last.action is Action.RENAME and is_kept_move:
                    name = last.path
        if not (last.content.exists or self._is_undone(last)):
            return None
        mode = self._reader.mode(last.path, END)
        mode = mode if mode and stat.S_ISREG(mode.bits) else None
        path = last.path if last.content.exists else None
        stages = [Stage(version.content, self._is_undone(version)) for version in line]
        return FileLife(start, stages, path, name, mode)

    def _is_merged_into(self, save: PastVersion, version: PastVersion) -> bool:
        """A save may lack the author's lines, which the merge would then seem to write."""
        is_kept = not (self._is_undone(save) or self._is_undone(version))
        return save.may_be_unsent and version.may_be_merged and is_kept

    def _versions_from(self, first: PastVersion) -> Iterator[PastVersion]:
        version: PastVersion | None = first
        while version and version.id not in self._visited:
            yield version
            following = self._reader.following(version)
            if not version.content.exists:
                arrival = self._other_half(version) if version.action is Action.MOVED else None
                if arrival and not arrival.replaced.exists:
                    following = arrival
                elif not (following and self._is_made_anew(version, following)):
                    return
            version = following

    def _is_displaced(self, first: PastVersion, version: PastVersion) -> bool:
        """Whether somebody else has moved an older file over this one. A save moves a new one."""
        if version.action is not Action.RENAME or not version.replaced.exists:
            return False
        source = self._reader.last(version.other or "", first.time)
        return bool(source and source.content.exists) and not self._is_undone(version)

    def _is_made_anew(self, deletion: PastVersion, following: PastVersion) -> bool:
        """Some programs save by deleting a file and writing it again."""
        is_creation = following.action is Action.CREATE
        return is_creation and self._is_undone(deletion) and self._is_undone(following)
