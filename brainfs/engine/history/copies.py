"""Tells a copy of forgotten words from a file that only has something in common with them."""

import enum
import re
from array import array
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from brainfs.stores.base import MIB
from brainfs.stores.paths import split

# Larger contents are recognised only if they are exactly the same.
LARGEST = 16 * MIB
# Fewer bytes than these occur by chance.
_FEWEST = 6
# Editors' swap files end their lines with NUL.
_LINE = re.compile(rb"[^\r\n\0]+")


class CopyLocation(enum.IntEnum):
    """Where a copy is. The numbers are part of the format."""

    # In an earlier version of a file, in its present one, or in a file of the state folder.
    PAST = 0
    PRESENT = 1
    BLOB = 2


class _VersionLines(NamedTuple):
    lines: "array[int]"
    gone: "array[int]"
    weight: int


def _lines(data: bytes) -> dict[int, int]:
    """The length of each line, by its hash."""
    return {hash(line): len(line) for line in map(bytes.strip, _LINE.findall(data)) if line}


class Erased:
    """The lines that `forget` erases: those of earlier versions that the present ones lack."""

    def __init__(self, past: Iterable[bytes] = (), present: Iterable[bytes] = ()) -> None:
        self._present = {line for data in present for line in _lines(data)}
        self._gone: set[int] = set()
        # Each version, by its longest line that is gone.
        self._versions: defaultdict[int, list[_VersionLines]] = defaultdict(list)
        for lines in map(_lines, past):
            gone = array("q", lines.keys() - self._present)
            if sum(lines[line] for line in gone) >= _FEWEST:
                self._gone.update(line for line in gone if lines[line] >= _FEWEST)
                version = _VersionLines(array("q", lines), gone, sum(lines.values()))
                self._versions[max(gone, key=lines.__getitem__)].append(version)

    def __bool__(self) -> bool:
        return bool(self._versions)

    def is_touched_by(self, data: bytes) -> bool:
        """Whether `data` has any of these lines."""
        lines = _lines(data)
        return not (self._gone.isdisjoint(lines) and self._versions.keys().isdisjoint(lines))

    def is_copied_by(self, data: bytes) -> bool:
        """Whether `data` has all that is gone of some version, and most of that version."""
        lines = _lines(data)
        return any(
            all(line in lines for line in version.gone)
            and 2 * sum(lines.get(line, 0) for line in version.lines) > version.weight
            for anchor in lines
            for version in self._versions.get(anchor, ())
        )


class ForgottenNames:
    """The forgotten paths, for telling which other names are made from theirs."""

    def __init__(self, paths: Iterable[str]) -> None:
        self._names = {split(path) for path in paths}

    def gave_its_name_to(self, path: str) -> bool:
        """As `n.md` does to `n.md~`, `.n.md.swp`, `#n.md#` and `n.md.bak` in its folder."""
        folder, name = split(path)
        starts = {0, *(match.end() for match in re.finditer(r"(?<![^.#])[.#]", name[:2]))}
        ends = [match.start() for match in re.finditer(r"[.#~_]|$", name)]
        return any((folder, name[start:end]) in self._names for start in starts for end in ends)
