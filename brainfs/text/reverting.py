"""Takes one author's changes out of a text, and keeps what others have written since.

What others have built on cannot go. It stays, and its lines are the *places* that are left.
"""

import bisect
import itertools
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from brainfs.text.diff import differences
from brainfs.text.frontmatter import read_frontmatter
from brainfs.text.kinds import is_note
from brainfs.text.merge import Collision, Edit, chained, edits_of, is_text, terminated
from brainfs.text.outline import depth_in_settings, depth_of, has_words, is_fence, parents_of
from brainfs.text.patch import lines_of
from brainfs.text.syntax import harm

# Merges two edits of a base, or gives None.
Merge = Callable[[bytes, bytes, bytes], bytes | None]
# How many merges may look for the parts of an undo that collide. What is in doubt then stays.
_TRIALS = 200


class Reverted(NamedTuple):
    """A text, and the positions of the lines at which something could not be undone."""

    text: bytes
    places: frozenset[int] = frozenset()


def line_numbers(reverted: Reverted) -> list[int]:
    """Of its places, as an editor counts them. A blank line beside another place is none."""
    lines = _lines(reverted.text)
    numbers = [1, *(1 + n for n in itertools.accumulate(x.endswith(b"\n") for x in lines))]
    places = {min(place, max(len(lines) - 1, 0)) for place in reverted.places}
    blank = {p for p in places if lines and lines[p].isspace() and {p - 1, p + 1} & places}
    return sorted({numbers[place] for place in places - blank or places})


def followed(own: Reverted, base: bytes, edited: Reverted, path: str, merge: Merge) -> Reverted:
    """`own` is `base` without the author. Give it the change from `base` to `edited` too.

    Raises `Collision` if the two differ in a file that cannot be merged.
    """
    places = set(edited.places)
    merged = merge(base, own.text, edited.text)
    if merged is None:
        if not is_text(base, own.text, edited.text):
            raise Collision
        merged, left = _partly(base, own.text, edited.text, path, merge)
        places |= _carried(left, base, edited.text)
    places = _carried(places, edited.text, merged) | _moved(base, own.text, edited.text, merged)
    earlier = _carried(own.places, own.text, merged, drops_removed=True)
    return Reverted(merged, frozenset(earlier | places))


def without_appends(whole: bytes, ends: Sequence[tuple[int, bool]], path: str) -> Reverted:
    """`whole` has grown in pieces. `ends` has where each ends, and whether it is to go.

    The first piece stays. Raises `Collision` if the result would not parse.
    """
    lines, offsets = whole.splitlines(keepends=True), [end for end, _ in ends]
    gone, places, end = set(), set(), 0
    for position, line in enumerate(lines):
        start, end, words = end, end + len(line), line.rstrip(b"\r\n")
        first, last = (bisect.bisect(offsets, at) for at in (start, start + max(len(words) - 1, 0)))
        staying = [n for n in range(first, last + 1) if not ends[n][1]]
        if not staying:
            gone.add(position)
        elif len(staying) <= staying[-1] - first:  # Somebody has continued the author's line.
            places.add(position)
        elif staying[-1] < last:
            lines[position] = whole[start : offsets[staying[-1]]] + line[len(words) :]
    places |= gone & _supports(lines, {*range(len(lines))} - gone, path)
    kept = [n for n in range(len(lines)) if n not in gone or n in places]
    text = b"".join(lines[n] for n in kept)
    if harm(path, text, whole):
        raise Collision
    spaced = _spaced(text, [whole], path)
    places = {new for new, old in enumerate(kept) if old in places}
    return Reverted(spaced, frozenset(_carried(places, text, spaced)))


def _lines(text: bytes) -> list[bytes]:
    return terminated(text).splitlines(keepends=True)


def _moved(base: bytes, undone: bytes, edited: bytes, merged: bytes) -> set[int]:
    """Where `merged` still has lines of the author, because the edit has put them elsewhere."""
    if base == undone:
        return set()
    old, own, new = (Counter(_lines(text)) for text in (base, undone, edited))
    moved = {line for line in old if line not in own and new[line] <= old[line]}
    return {n for n, line in enumerate(_lines(merged)) if line in moved and has_words(line)}


def _spaced(text: bytes, sides: Iterable[bytes], path: str) -> bytes:
    """Paragraphs that were apart stay so, though the blank lines between them were the author's."""
    pieces: list[Sequence[bytes]] = [[line] for line in text.splitlines(keepends=True)]
    return b"".join(chained(pieces, list(map(_lines, sides)))) if is_note(path) else text


def _partly(
    base: bytes, undone: bytes, edited: bytes, path: str, merge: Merge
) -> tuple[bytes, set[int]]:
    """`edited` with as much of the undo as merges, and the lines of `base` where the rest is."""
    old, new = _lines(base), _lines(edited)
    theirs = list(edits_of(old, new, is_note(path)))
    written = {n for hunk in differences(old, new) for n in range(hunk.first, hunk.last)}
    needed = _carried(_supports(new, written, path), edited, base, drops_removed=True)
    removed = {n for edit in theirs if not edit.lines for n in range(edit.start, edit.end)}
    touched = {n for edit in theirs for n in range(edit.start, edit.end)} - removed
    needed |= touched
    parts = list(_parts(old, _lines(undone), path))
    free = [part for part in parts if part.lines or part.start not in needed]
    # Those that probably collide go last, so that they do not use up the trials of the others.
    doubtful = {part for part in free if part.start < part.end and part.start in touched}
    groups = [sorted(doubtful), [part for part in free if part not in doubtful]]
    # A line that seems to have moved is in two parts, and one alone would lose or double it.
    counts = [Counter(filter(has_words, side)).items() for side in (old, new, _lines(undone))]
    shared = counts[0] & counts[1] & counts[2]
    taken: list[Edit] = []
    result, trials = edited, _TRIALS
    while groups and trials:
        if not (group := groups.pop()):
            continue
        trials -= 1
        merged = merge(base, _applied(old, taken + group), edited)
        is_whole = merged is not None and shared <= Counter(_lines(merged)).items()
        if merged is not None and is_whole and not harm(path, merged, edited):
            result, taken = merged, taken + group
        elif half := len(group) // 2:
            groups += group[half:], group[:half]
    return _spaced(result, [undone, edited], path), {part.start for part in {*parts} - {*taken}}


def _parts(old: list[bytes], new: list[bytes], path: str) -> Iterator[Edit]:
    """An edit in its smallest parts: one line for another, a removed line, or added lines."""
    for edit in edits_of(old, new, is_note(path)):
        start, end, lines, _ = edit
        if end - start == len(lines) == 1:
            yield edit
        else:
            yield from [Edit(start, start, lines)] if lines else ()
            yield from (Edit(n, n + 1, ()) for n in range(start, end))


def _applied(old: list[bytes], edits: Iterable[Edit]) -> bytes:
    lines, position = [], 0
    for edit in sorted(edits):
        lines += [*old[position : edit.start], *edit.lines]
        position = edit.end
    return b"".join(lines + old[position:])


def _supports(lines: list[bytes], positions: Iterable[int], path: str) -> set[int]:
    """The lines that these belong to: headings, items, and the ends of frontmatter and of code."""
    depths = list(map(depth_of if is_note(path) else depth_in_settings, lines))
    text = b"".join(lines).decode(errors="surrogateescape")
    front = len(lines_of(text[: read_frontmatter(text).body_start].encode(errors="replace")))
    fences = [0, front - 1] if front else []
    fences += [n for n in range(front, len(lines)) if is_fence(lines[n])]
    parents = parents_of(depths)
    found: set[int] = set()
    for position in (n for n in positions if not lines[n].isspace()):
        if (inside := bisect.bisect(fences, position)) % 2:
            found.update(fences[inside - 1 : inside + 1])
        parent = parents[position]
        while parent >= 0 and parent not in found:
            found.add(parent)
            parent = parents[parent]
    return found


def _carried(
    positions: Collection[int], old: bytes, new: bytes, *, drops_removed: bool = False
) -> set[int]:
    """Where lines of `old` are in `new`. One that was removed is where it would be."""
    if not positions or old == new:
        return set(positions)
    edits, result = list(edits_of(_lines(old), _lines(new), False)), set()
    ends = [edit.end for edit in edits]
    shifts = [0, *itertools.accumulate(len(e.lines) - (e.end - e.start) for e in edits)]
    for position in positions:
        index = bisect.bisect(ends, position)
        if index == len(edits) or position < edits[index].start:
            result.add(position + shifts[index])
        elif (edit := edits[index]).lines or not drops_removed:
            last = edit.start + max(len(edit.lines) - 1, 0)
            result.add(min(position, last) + shifts[index])
    return result
