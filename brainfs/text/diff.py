"""Where two lists of lines differ, in time that grows about in step with their length.

rapidfuzz finds the longest common subsequence, at a cost of the product of the two lengths. So long
lists are cut at the lines that each has once, and what is still too long is compared in windows.
"""

import bisect
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import AnyStr, NamedTuple

_WINDOW = 4096
# Equal lines, as their positions in the two lists.
_Pairs = Iterator[tuple[int, int]]


class Hunk(NamedTuple):
    """The old lines from `start` to `end` give way to the new lines from `first` to `last`."""

    start: int
    end: int
    first: int
    last: int

    def moved(self, lines: int) -> "Hunk":
        return Hunk(*(position + lines for position in self))


def differences(old: Sequence[AnyStr], new: Sequence[AnyStr]) -> list[Hunk]:
    """In order, with equal lines between any two."""
    numbers = {line: number for number, line in enumerate(dict.fromkeys(old))}
    shared = numbers.keys() & new
    # A line that only one side has can match nothing, so it is left out of the search.
    olds = [i for i, line in enumerate(old) if line in shared]
    news = [j for j, line in enumerate(new) if line in shared]
    pairs = _matches([numbers[old[i]] for i in olds], [numbers[new[j]] for j in news])
    equal: list[tuple[int, int]] = [(olds[i], news[j]) for i, j in pairs]
    hunks, start, first = [], 0, 0
    for end, last in (*equal, (len(old), len(new))):
        if end > start or last > first:
            hunks.append(Hunk(start, end, first, last))
        start, first = end + 1, last + 1
    return _settled(hunks, old, new)


def _matches(one: list[int], two: list[int]) -> _Pairs:
    start, first = 0, 0
    for end, last in _anchors(one, two) if max(len(one), len(two)) > _WINDOW else ():
        yield from _common(one, two, Hunk(start, end, first, last))
        yield end, last
        start, first = end + 1, last + 1
    yield from _common(one, two, Hunk(start, len(one), first, len(two)))


def _anchors(one: list[int], two: list[int]) -> _Pairs:
    """The most lines that each list has once, and in the same order, by patience sorting."""
    in_one, in_two = Counter(one), Counter(two)
    place = {line: j for j, line in enumerate(two) if in_one[line] == in_two[line] == 1}
    tops: list[int] = []
    below: dict[int, int] = {}
    for j in (place[line] for line in one if line in place):
        pile = bisect.bisect(tops, j)
        below[j] = tops[pile - 1] if pile else -1
        tops[pile : pile + 1] = [j]
    chosen, j = set(), tops[-1] if tops else -1
    while j >= 0:
        chosen.add(two[j])
        j = below[j]
    return ((i, place[line]) for i, line in enumerate(one) if line in chosen)


def _common(one: list[int], two: list[int], within: Hunk) -> _Pairs:
    i, end, j, last = within
    if i == end or j == last:
        return
    from rapidfuzz.distance import Indel  # Most commands have no use for it.

    while i < end and j < last:
        left, right = one[i : min(end, i + _WINDOW)], two[j : min(last, j + _WINDOW)]
        blocks = Indel.editops(left, right).as_matching_blocks()
        pairs = [(i + a + k, j + b + k) for a, b, size in blocks for k in range(size)]
        if max(end - i, last - j) <= _WINDOW:
            yield from pairs
            return
        # Matches near the edge of a window are forced by it, so the next window takes them again.
        pairs = [(a, b) for a, b in pairs if max(a - i, b - j) < _WINDOW // 2]
        yield from pairs
        if pairs:
            i, j = pairs[-1][0] + 1, pairs[-1][1] + 1
        if len(pairs) < _WINDOW // 8:  # With little in common here, the longer side skips ahead.
            i, j = (i + _WINDOW // 4, j) if end - i > last - j else (i, j + _WINDOW // 4)


def _settled(hunks: list[Hunk], old: Sequence[AnyStr], new: Sequence[AnyStr]) -> list[Hunk]:
    """Lines that were only added or only removed often fit in several places, so one is chosen.

    They join another hunk if they can. Otherwise they go as far down as they can, or to the start
    of that paragraph. So two edits that add at one place are seen to do so.
    """

    def reach(hunk: Hunk, step: int, most: int) -> int:
        if hunk.start < hunk.end and hunk.first < hunk.last:
            return 0
        lines, top, bottom = (new, *hunk[2:]) if hunk.start == hunk.end else (old, *hunk[:2])
        shifts = range(most) if step > 0 else range(-1, -most - 1, -1)
        return next((n for n, k in enumerate(shifts) if lines[top + k] != lines[bottom + k]), most)

    result: list[Hunk] = []
    waiting = hunks[::-1]
    while waiting:
        hunk = waiting.pop()
        above = hunk.start - (result[-1].end if result else 0)
        below = (waiting[-1].start if waiting else len(old)) - hunk.end
        up, down = reach(hunk, -1, above), reach(hunk, 1, below)
        if result and up == above:
            waiting.append(result.pop()._replace(end=hunk.end - up, last=hunk.last - up))
        elif waiting and down == below:
            waiting[-1] = waiting[-1]._replace(start=hunk.start + down, first=hunk.first + down)
        elif up or down:
            lines, top = (new, hunk.first) if hunk.start == hunk.end else (old, hunk.start)
            shifts = (k for k in range(down, -up - 1, -1) if top + k)
            shift = next((k for k in shifts if not lines[top + k - 1].strip()), down)
            result.append(hunk.moved(shift))
        else:
            result.append(hunk)
    return result
