"""Three-way merges, line by line. No result depends on which side is ours.

Each side's edit is taken apart into *changes*, which replace or remove lines of the base, and
*additions*. Changes collide if they differ on a line. An addition collides if the other side has
taken its place away.
"""

import bisect
import contextlib
import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from brainfs.text import kinds
from brainfs.text.diff import differences
from brainfs.text.outline import (
    depth_in_settings,
    depth_of,
    has_words,
    is_fence,
    joined_additions,
    joined_records,
    parents_of,
    words_of,
)

MERGE_LIMIT = 4 * 1024 * 1024
# In a note, a line that has only got another bullet, level or indentation is still that line.
_MARKUP = b"#>-*+ \t\r\n"
# A line is an edit of another if this share of their beginnings is the same.
_ALIKE, _BEGINNING = 0.6, 256
# A larger hunk is one change, whatever lines in it are alike.
_MOST_PAIRS = 2500
# So many words make a sentence.
_SENTENCE = 4


class Edit(NamedTuple):
    """Lines `start` to `end` of the base become `lines`."""

    start: int
    end: int
    lines: tuple[bytes, ...]
    # It is one line, which is still recognisable.
    is_alike: bool = False


class Collision(Exception):
    """Two edits cannot be merged."""


def is_text(*texts: bytes) -> bool:
    """Whether these can be merged line by line."""
    return all(len(text) <= MERGE_LIMIT and b"\0" not in text for text in texts)


def merge_lines(base: bytes, ours: bytes, theirs: bytes, path: str = "") -> bytes:
    """Merge two edits of `base`, or raise `Collision`.

    Two additions at one place collide, unless one only continues the other, or this is a note.
    """
    if theirs in (base, ours) or ours == base:
        return theirs if ours == base else ours
    is_note = kinds.is_note(path)
    old, *sides = (terminated(text).splitlines(keepends=True) for text in (base, ours, theirs))
    one, two = (set(edits_of(old, side, is_note)) for side in sides)
    edits = _changes(one | two, is_note) + _additions(old, one, two, path)
    pieces: list[Sequence[bytes]] = []
    position = 0
    for edit in sorted(edits):
        pieces += old[position : edit.start], edit.lines
        position = max(position, edit.end)
    lines = chained([*pieces, old[position:]], sides if is_note else [])
    # A line that the two sides have moved to different places would now be there twice.
    before, mine, yours = map(Counter, (old, *sides))
    for line in Counter(lines) - before:
        if max(mine[line], yours[line]) <= before[line] and has_words(line):
            raise Collision
    # The last line lacks its line feed if the side that wrote it left that out.
    first, *lasts = (text[text.rfind(b"\n", 0, -1) + 1 :] for text in (base, ours, theirs))
    last = {*lasts} - {first} or {first}
    if lines and len(last) == 1 and (ending := last.pop()) == lines[-1].rstrip(b"\r\n"):
        lines[-1] = ending
    return b"".join(lines)


def chained(pieces: list[Sequence[bytes]], sides: list[list[bytes]]) -> list[bytes]:
    """Two paragraphs stay apart, even if each side has removed another blank line between them."""
    # For each line with words, whether a blank line always follows it, or always precedes it.
    ends: dict[bytes, bool] = {}
    starts: dict[bytes, bool] = {}
    for one, two in itertools.chain(*map(itertools.pairwise, sides)):
        ends[one] = ends.get(one, not one.isspace()) and two.isspace()
        starts[two] = starts.get(two, not two.isspace()) and one.isspace()
    lines: list[bytes] = []
    for piece in filter(None, pieces):
        if lines and ends.get(lines[-1]) and starts.get(piece[0]):
            lines.append(b"\r\n" if lines[-1].endswith(b"\r\n") else b"\n")
        lines += piece
    return lines


def terminated(text: bytes) -> bytes:
    if not text or text.endswith((b"\n", b"\r")):
        return text
    return text + (b"\r\n" if b"\r\n" in text else b"\n")


def edits_of(old: list[bytes], new: list[bytes], is_note: bool) -> Iterator[Edit]:
    keys = [
        [line.strip(_MARKUP) or line for line in side] if is_note else side for side in (old, new)
    ]
    i = j = 0
    for start, end, first, last in (*differences(*keys), (len(old), len(old), len(new), len(new))):
        for k in range(start - i):
            if old[i + k] != new[j + k]:
                yield Edit(i + k, i + k + 1, (new[j + k],), True)
        i, j = start, first
        for a, b in _alike(old[start:end], new[first:last]):
            if (i, j) != (start + a, first + b):
                yield Edit(i, start + a, tuple(new[j : first + b]))
            i, j = start + a + 1, first + b + 1
            if old[i - 1] != new[j - 1]:
                yield Edit(i - 1, i, (new[j - 1],), True)
        if (i, j) != (end, last):
            yield Edit(i, end, tuple(new[j:last]))
        i, j = end, last


def _alike(old: list[bytes], new: list[bytes]) -> list[tuple[int, int]]:
    """Which new line of a hunk is an edit of which old one. The likest go first, and none cross."""
    if not 0 < len(old) * len(new) <= _MOST_PAIRS:
        return []
    likeness = _likeness()
    scores = (
        (-likeness(one[:_BEGINNING], two[:_BEGINNING]), i, j)
        for i, one in enumerate(old)
        for j, two in enumerate(new)
    )
    pairs = [(-1, -1), (len(old), len(new))]
    for _, i, j in sorted(score for score in scores if -score[0] >= _ALIKE):
        at = bisect.bisect(pairs, (i, j))
        if pairs[at - 1][0] < i < pairs[at][0] and pairs[at - 1][1] < j < pairs[at][1]:
            pairs.insert(at, (i, j))
    return pairs[1:-1]


@functools.cache
def _likeness() -> Callable[[bytes, bytes], float]:
    from rapidfuzz.distance import Indel

    return Indel.normalized_similarity


def _changes(edits: set[Edit], is_note: bool) -> list[Edit]:
    changes: list[Edit] = []
    for edit in sorted(edit for edit in edits if edit.start < edit.end):
        if changes and edit.start < changes[-1].end:
            changes[-1] = _agreed(changes[-1], edit, is_note)
        else:
            changes.append(edit)
    return changes


def _agreed(first: Edit, second: Edit, is_note: bool) -> Edit:
    """One change out of two that overlap, if they do the same to the lines that they share."""
    end = max(first.end, second.end)
    if first[:3] == second[:3] or not (first.lines or second.lines):
        return first._replace(end=end)
    if all(len(edit.lines) == edit.end - edit.start for edit in (first, second)):
        shared = first.lines[second.start - first.start : second.end - first.start]
        if shared == second.lines[: len(shared)]:
            return Edit(first.start, end, first.lines + second.lines[len(shared) :])
    for whole, part in ((first, second), (second, first)) if is_note else ():
        is_within = whole.start <= part.start and part.end <= whole.end
        if is_within and part.lines and _holds(whole.lines, part.lines):
            return whole
    raise Collision


def _holds(whole: Sequence[bytes], part: Sequence[bytes]) -> bool:
    rest = iter(whole)
    return all(line in rest for line in part)


def _additions(old: list[bytes], one: set[Edit], two: set[Edit], path: str) -> list[Edit]:
    is_note = kinds.is_note(path)
    at = {edit.start: edit.lines for edit in one & two if edit.start == edit.end}
    for own, others in ((one - two, two - one), (two - one, one - two)):
        additions = [edit for edit in own if edit.start == edit.end]
        if not additions:
            continue
        place = _Surroundings(old, others, is_note)
        for addition in additions:
            if place.has_already(addition):
                continue
            if place.is_taken_from(addition):
                raise Collision
            shorter, longer = sorted((at.get(addition.start, ()), addition.lines), key=len)
            if longer[: len(shorter)] != shorter:
                is_log = kinds.is_log(path)
                if not is_note or (not is_log and _are_two_wordings(shorter, longer)):
                    raise Collision
                longer = tuple((joined_records if is_log else joined_additions)(shorter, longer))
            at[addition.start] = longer
    return [Edit(position, position, lines) for position, lines in at.items()]


def _are_two_wordings(one: tuple[bytes, ...], two: tuple[bytes, ...]) -> bool:
    """Whether a sentence of one addition is in the other too, with other markup or more words."""
    common = {*one} & {*two}
    ours, theirs = sorted([line for line in side if line not in common] for side in (one, two))
    for i, j in _alike(ours, theirs):
        fewer, more = sorted((words_of(ours[i]), words_of(theirs[j])), key=len)
        if len(fewer) >= _SENTENCE and _holds(more, fewer):
            return True
    return False


class _Surroundings:
    """What the other side has done around one side's additions."""

    def __init__(self, old: list[bytes], edits: set[Edit], is_note: bool) -> None:
        self._old = old
        self._is_note = is_note
        self._depth_of = depth_of if is_note else depth_in_settings
        self._changed = {i: edit for edit in edits for i in range(edit.start, edit.end)}
        self._written = {line for edit in edits for line in edit.lines}
        # By position, the nearest line above that is not blank. Positions that share it count as
        # one place.
        lines = (-1 if line.isspace() else i for i, line in enumerate(old))
        self._above = [-1, *itertools.accumulate(lines, max)]
        self._beside: dict[int, set[Edit]] = {}
        for edit in edits:
            for position in (edit.start, edit.end) if edit.lines else ():
                self._beside.setdefault(self._above[position], set()).add(edit)

    @functools.cached_property
    def _parents(self) -> list[int]:
        return parents_of(map(self._depth_of, self._old))

    @functools.cached_property
    def _fences(self) -> list[int]:
        """By position, how many lines above it open or close a block of code."""
        return [0, *itertools.accumulate(map(is_fence, self._old))]

    def has_already(self, addition: Edit) -> bool:
        """Whether an edit beside it has all its words. One that has most of them collides."""
        words = [*filter(has_words, addition.lines)]
        around = self._changed.get(addition.start)
        beside = self._beside.get(self._above[addition.start], set()) | (
            {around} if around else set()
        )
        is_rival = False
        for edit in beside if words else ():
            theirs = [*filter(has_words, edit.lines)]
            if edit.start == edit.end:
                # Of two additions one must stay, and those at the same position are joined.
                stays = (-len(words), addition.start) < (-len(theirs), edit.start)
                if edit.start == addition.start or stays:
                    continue
            if self._is_note and _holds(theirs, words):
                return True
            is_rival |= 2 * len({*words} & {*theirs}) >= len({*words})
        if is_rival:
            raise Collision
        return False

    def is_taken_from(self, addition: Edit) -> bool:
        """Whether it would no longer follow what it was written after, or below."""
        changed, position = self._changed, addition.start
        if not changed:
            return False
        around = changed.get(position)
        if around and around.start < position:
            is_in_code = (self._fences[position] - self._fences[around.start]) % 2
            if around.lines or is_in_code or not self._is_note:
                return True
        depth = next((self._depth_of(line) for line in addition.lines if has_words(line)), 0)
        parent = neighbour = self._above[position]
        while parent >= 0 and self._depth_of(self._old[parent]) >= depth:
            parent = self._parents[parent]
        if parent in changed and self._old[parent] in self._written:
            return True  # It has been moved, and the addition would stay behind.
        if neighbour not in changed or changed[neighbour].is_alike:
            return False
        start, end, lines, _ = changed[neighbour]
        if start == 0 and not lines:  # Nothing is left above it to which it could seem to belong.
            return False
        if neighbour == parent and end - start == len(lines) == 1:  # It has only been renamed.
            return False
        is_orphan = parent in changed and not changed[parent].is_alike
        return is_orphan or any(self._depth_of(line) < depth for line in lines)


def joined(one: bytes, two: bytes, marks: tuple[bytes, bytes, bytes] = (b"", b"", b"")) -> bytes:
    """Two texts that have no base: their common lines once, and where they differ, both.

    The marks go before, between and after the lines that differ.
    """
    ours, theirs = (terminated(text).splitlines(keepends=True) for text in (one, two))
    lines: list[bytes] = []
    position = 0
    for start, end, first, last in differences(ours, theirs):
        lines += [*ours[position:start], marks[0], *ours[start:end]]
        lines += [marks[1], *theirs[first:last], marks[2]]
        position = end
    return b"".join(lines + ours[position:])


def includes(base: bytes, edited: bytes, current: bytes) -> bool:
    """Whether `current` shows the change from `base` to `edited`, whatever else it has."""
    if current == edited:
        return True
    if base == edited or not is_text(base, edited, current):
        return False
    before, after, now = (Counter(text.splitlines()) for text in (base, edited, current))
    added, removed = after - before, before - after
    if not added and not removed:
        with contextlib.suppress(Collision):
            return merge_lines(base, edited, current) == current
        return False
    return all(now[line] >= after[line] for line in added) and all(
        now[line] < before[line] for line in removed
    )


def merge_sets(base: bytes, ours: bytes, theirs: bytes) -> bytes:
    """Merge two edits of a file whose lines are a set, so that nothing can overlap."""
    old, one, two = (set(terminated(text).splitlines(True)) for text in (base, ours, theirs))
    return b"".join(sorted((one & two) | (one | two) - old))
