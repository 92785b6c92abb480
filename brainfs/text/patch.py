"""Differences as a patch in git's format."""

import re
import stat
from collections.abc import Iterator
from typing import NamedTuple

from brainfs.text.diff import Hunk, differences

_CONTEXT = 3
_ESCAPES = {ord(raw): f"\\{name}" for raw, name in zip('\t\n\r"\\', 'tnr"\\', strict=True)}


class PatchLine(NamedTuple):
    """`text` has no newline, and stands for other bytes than UTF-8 with surrogates."""

    text: str
    role: str = ""


class File(NamedTuple):
    """One side of a patch."""

    name: str
    # None if history does not have the bytes.
    data: bytes | None
    mode: int = 0o644


def quoted(name: str) -> str:
    """As git and `patch` read a name with blanks, quotes or control characters."""
    if name.isprintable() and not re.search(r'[ "\\]', name):
        return name

    def escaped(character: str) -> str:
        if ord(character) in _ESCAPES or character.isprintable():
            return character.translate(_ESCAPES)
        return "".join(f"\\{byte:03o}" for byte in character.encode(errors="surrogateescape"))

    return f'"{"".join(map(escaped, name))}"'


def patch(old: File | None, new: File | None, *, as_text: bool = False) -> Iterator[PatchLine]:
    """None stands for no file. Unless `as_text`, one with a NUL is binary and is not shown."""
    first, second = old or new, new or old
    assert first and second
    before, after = quoted(f"a/{first.name}"), quoted(f"b/{second.name}")
    one, two = old.data if old else b"", new.data if new else b""
    if one is None or two is None:
        yield PatchLine(
            f"No difference can be shown for {after}: history lacks its bytes", "header"
        )
        return
    if one != two and not as_text and (b"\0" in one or b"\0" in two):
        yield PatchLine(f"Binary files {before} and {after} differ", "header")
        return
    header = [f"diff --git {before} {after}"]
    if not (old and new):
        mode = stat.S_IFREG | first.mode & 0o777
        header.append(f"{'new' if new else 'deleted'} file mode {mode:o}")
        # `patch` tells an empty file from none only by git's name for it.
        if one == two:
            header.append("index 0000000..e69de29" if new else "index e69de29..0000000")
    elif old.name != new.name:
        header += [f"rename from {quoted(old.name)}", f"rename to {quoted(new.name)}"]
    elif one == two:
        return
    if one != two:
        header += [f"--- {before if old else '/dev/null'}", f"+++ {after if new else '/dev/null'}"]
    yield from (PatchLine(text, "header") for text in header)
    yield from _hunks(one, two) if one != two else ()


def lines_of(data: bytes) -> list[str]:
    """Only a newline ends a line, as for `patch`."""
    return re.findall("[^\n]*\n|[^\n]+", data.decode(errors="surrogateescape"))


def _changes(one: bytes, two: bytes) -> tuple[int, list[str], list[str], list[Hunk]]:
    """How many equal lines are passed over, the lines after those, and where they differ.

    Of a file that has only grown, all but the context are, so an append costs little in a long log.
    """
    if not (one.endswith(b"\n") and two.startswith(one)):
        old, new = lines_of(one), lines_of(two)
        return 0, old, new, differences(old, new)
    start = len(one)
    for _ in range(_CONTEXT):
        start = one.rfind(b"\n", 0, max(start - 1, 0)) + 1
    old, new = lines_of(one[start:]), lines_of(two[start:])
    return one.count(b"\n", 0, start), old, new, [Hunk(len(old), len(old), len(old), len(new))]


def _hunks(one: bytes, two: bytes) -> Iterator[PatchLine]:
    passed, old, new, changes = _changes(one, two)
    hunks: list[list[Hunk]] = []
    for change in changes:
        if not hunks or change[0] - hunks[-1][-1][1] > 2 * _CONTEXT:
            hunks.append([])
        hunks[-1].append(change)
    for hunk in hunks:
        lead, trail = min(_CONTEXT, hunk[0][0]), min(_CONTEXT, len(old) - hunk[-1][1])
        position, stop = hunk[0][0] - lead, hunk[-1][1] + trail
        sides = (position, stop), (hunk[0][2] - lead, hunk[-1][3] + trail)
        ranges = [_range(passed + start, passed + end) for start, end in sides]
        yield PatchLine(f"@@ -{ranges[0]} +{ranges[1]} @@", "@")
        for start, end, first, last in hunk:
            yield from _marked(" ", old[position:start])
            yield from _marked("-", old[start:end])
            yield from _marked("+", new[first:last])
            position = end
        yield from _marked(" ", old[position:stop])


def _range(start: int, end: int) -> str:
    return str(end) if end - start == 1 else f"{start + (end > start)},{end - start}"


def _marked(mark: str, lines: list[str]) -> Iterator[PatchLine]:
    for line in lines:
        yield PatchLine(mark + line.removesuffix("\n"), mark)
        if not line.endswith("\n"):
            yield PatchLine("\\ No newline at end of file")
