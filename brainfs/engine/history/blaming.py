"""Which version brought each line of a file.

The file's versions are gone through from the oldest on. A line that the version before has too
keeps its origin. Appends in a row are read as one, so a log takes time in step with its length.
"""

import bisect
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import trio

from brainfs.engine.history.archive import Archive
from brainfs.engine.history.reader import END, Reader
from brainfs.engine.history.records import Action, HistoryError, PastVersion
from brainfs.engine.history.renames import AT_ONCE
from brainfs.text.diff import differences

# So many versions are looked up before another request has its turn.
_PAGE = 500


class Blamed(NamedTuple):
    """A file's lines without their endings, and the version that brought each."""

    lines: list[bytes]
    origins: list[PastVersion]


async def blame(archive: Archive, path: str) -> Blamed:
    """An origin has no author if history cannot tell who wrote the line."""
    walk = await archive.ask(lambda reader: _ancestry(reader, path))
    versions: list[PastVersion] = []
    while page := await archive.ask(lambda _: list(itertools.islice(walk, _PAGE))):
        versions += page
    if not versions:
        raise HistoryError("history has no version of this file")
    if versions[0].content.is_missing:
        raise HistoryError("history lacks the bytes of this file")
    last = stored = Blamed([], [])
    for run in _runs(versions[::-1]):
        data = await archive.read(run[-1].content, 0, run[-1].content.size)
        # A merge brings back the lines of others, which the save that it merges did not have.
        parents = [last, stored] if run[0].may_be_merged and stored is not last else [last]
        last = await trio.to_thread.run_sync(_blamed, data, run, parents)
        stored = last if _is_stored(run[-1]) else stored
    if any(b"\0" in line for line in last.lines):
        raise HistoryError("it is not text")
    return last


def _is_stored(version: PastVersion) -> bool:
    """Whether the store is known to have had it."""
    return version.is_logged or not version.here


def _ancestry(reader: Reader, path: str) -> Iterator[PastVersion]:
    """The versions that the file's content comes from, newest first."""
    version, seen = reader.last(path, END), set()
    while version and version.content.exists and version.id not in seen:
        seen.add(version.id)
        yield version
        earlier = reader.before([version, *reader.bypassed_by(version)][-1])
        moved = reader.other_half(version) if version.action is Action.RENAME else None
        if moved and not (version.replaced.exists and _is_a_save(reader, moved)):
            earlier = reader.before(moved)
        elif earlier and not earlier.content.exists and _is_made_anew(earlier, version):
            earlier = reader.before(earlier)
        version = earlier


def _is_a_save(reader: Reader, moved: PastVersion) -> bool:
    """Whether the file that was moved over another was written by its mover alone."""
    version = reader.before(moved)
    while version and version.author == moved.author and version.replaced.exists:
        version = reader.before(version)
    return not version or (version.author, version.action) == (moved.author, Action.CREATE)


def _is_made_anew(gone: PastVersion, made: PastVersion) -> bool:
    """Some programs save by taking the file away and writing it again."""
    return gone.author == made.author and made.time - gone.time <= AT_ONCE


def _runs(versions: Sequence[PastVersion]) -> list[list[PastVersion]]:
    """Each is a version whose bytes are kept, with the appends that follow it."""
    runs: list[list[PastVersion]] = []
    authors: set[str | None] = set()
    for version in versions:
        authors.add(None if version.action is Action.FOUND else version.author)
        if version.content.is_missing:  # Its lines will first show in the next version.
            continue
        known = version._replace(author=authors.pop() if len(authors) == 1 else None)
        authors.clear()
        last = runs[-1][-1] if runs else None
        is_append = last and version.content.extends(last.content)
        if last and is_append and _is_stored(last) == _is_stored(version):
            runs[-1].append(known)
        else:
            runs.append([known])
    return runs


def _blamed(data: bytes, run: Sequence[PastVersion], parents: Sequence[Blamed]) -> Blamed:
    """A line that several parents have takes its origin from the last of them."""
    sizes = [version.content.size for version in run]
    lines, origins, start = [], [], 0
    for line in data.removesuffix(b"\n").split(b"\n") if data else ():
        lines.append(words := line.removesuffix(b"\r"))
        origins.append(run[bisect.bisect(sizes, start + max(len(words) - 1, 0))])
        start += len(line) + 1
    own = lines[: origins.count(run[0])]
    for parent in parents:
        old = new = 0
        ending = len(parent.lines), 0, 0, 0
        is_start = own[: len(parent.lines)] == parent.lines
        for start, end, _, last in (*([] if is_start else differences(parent.lines, own)), ending):
            origins[new : new + start - old] = parent.origins[old:start]
            old, new = end, last
    return Blamed(lines, origins)
