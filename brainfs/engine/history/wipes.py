"""Finds the times at which a brain lost most of its files. Every call blocks.

No store says which deletions belong together, so their origin and their times decide. In doubt a
deletion is counted in: a file too many is the lesser harm.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from brainfs.engine.data.settings import FEWEST_FILES
from brainfs.engine.history.reader import END, Reader, content_of
from brainfs.engine.history.records import PastVersion
from brainfs.stores.paths import split
from brainfs.text import when

# A longer pause ends a run of deletions.
LONGEST_PAUSE = 60 * when.SECOND
# A pause is marked if it is over a second, and over ten times what is usual in the run.
_MARKED, _TIMES_USUAL = when.SECOND, 10


class Wipe(NamedTuple):
    """A run of deletions that took most of a brain's files."""

    # The number of its first deletion. That of any other names it as well.
    id: int
    here: bool
    # The time of its first deletion, and the period in which anything else that went is its part.
    time: int
    start: int
    end: int
    lost: int
    # The deletions of the files that have not come back since.
    missing: list[PastVersion]


def unmended(reader: Reader) -> list[Wipe]:
    """The wipes of which most is still missing, newest first."""
    wipes = filter(None, (_as_wipe(reader, run) for run in _runs(reader)))
    return sorted((wipe for wipe in wipes if 2 * len(wipe.missing) > wipe.lost), reverse=True)


def find(reader: Reader, number: int) -> Wipe | None:
    runs = (run for run in _runs(reader) if any(version.id == number for version in run))
    return _as_wipe(reader, next(runs, []))


def _runs(reader: Reader) -> Iterator[list[PastVersion]]:
    deletions = reader.deletions()
    for here in (False, True):
        run: list[PastVersion] = []
        for deletion in (version for version in deletions if version.here == here):
            if run and deletion.time - run[-1].time > LONGEST_PAUSE:
                yield run
                run = []
            run.append(deletion)
        yield run


def _as_wipe(reader: Reader, run: Sequence[PastVersion]) -> Wipe | None:
    if len(run) < FEWEST_FILES:
        return None
    pauses = [later.time - earlier.time for earlier, later in itertools.pairwise(run)]
    marked = max(_MARKED, _TIMES_USUAL * sorted(pauses)[(len(pauses) - 1) // 2])
    # A few deletions that stand apart at its start were made for their own reasons.
    few = min(max(len(run) // 10, FEWEST_FILES - 1), len(run) - FEWEST_FILES)
    run = run[max((n for n, pause in enumerate(pauses[:few], 1) if pause > marked), default=0) :]
    first, end = run[0], run[-1].time + LONGEST_PAUSE
    files = reader.count_files(first.time - 1, 2 * len(run))
    if files == 2 * len(run):
        return None
    deleted = _without_moves(reader, run, end)
    paths = {version.path for version in deleted}
    # Files that came and went during the run were never among those that it could take.
    taken = sum(content_of(reader.last(path, first.time - 1)).exists for path in paths)
    if taken < FEWEST_FILES or 2 * taken <= files:
        return None
    missing = [version for version in deleted if reader.last(version.path, END) == version]
    return Wipe(first.id, first.here, first.time, first.time - marked, end, len(paths), missing)


def _without_moves(reader: Reader, run: Sequence[PastVersion], end: int) -> list[PastVersion]:
    """A file whose name and size turn up in another folder has moved, though nothing said so."""
    gone = {version.path for version in run}
    arrived = Counter(
        (split(version.path)[1], version.content.size)
        for version in reader.creations(run[0].time, end)
        if version.path not in gone
    )
    deleted = []
    for version in run:
        arrived[key := (split(version.path)[1], version.replaced.size)] -= 1
        if arrived[key] < 0:
            deleted.append(version)
    return deleted
