"""Finds where the server cut an append short, also if the file has been written to since."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from brainfs.stores.base import MIB

_MOST_SEARCHED = 32 * MIB
# A server that is killed within a write, or whose disk is full, stops at a multiple of this.
_PAGE = 4096
_CONTEXT = 256


class Tear(NamedTuple):
    """Only the first `kept` bytes of an append are in its file, and they end at `position`."""

    kept: int
    position: int


def find_tear(ours: bytes, now: bytes, earliest: int) -> Tear | None:
    """Where an append of `ours`, at offset `earliest` or later, was cut short in `now`."""
    if max(len(ours), len(now) - earliest) > _MOST_SEARCHED:
        return None
    text = now[earliest:]
    kept, end = max(_page_ends(ours, text, earliest), default=(0, 0))
    return Tear(kept, earliest + end) if kept and not _goes_on(ours[kept:], text[end:]) else None


def _page_ends(ours: bytes, text: bytes, offset: int) -> Iterator[tuple[int, int]]:
    """The last page end up to which `text` has `ours`, as an offset in each of them.

    It looks twice: for bytes that lie where they were written, and for ones that an edit has moved.
    """
    first = _first_line(ours)
    if (start := text.find(first)) >= 0:
        lengths = range(-(offset + start) % _PAGE, min(len(ours), len(text) - start + 1), _PAGE)
        for kept in reversed(lengths):
            if kept >= len(first) and text.startswith(ours[:kept], start):
                yield kept, start + kept
                break
    for kept in reversed(range(-offset % _PAGE, len(ours), _PAGE)):
        before = ours[kept - _CONTEXT : kept]
        if kept >= _CONTEXT and (found := text.find(before)) >= 0:
            if ours.count(before) == 1:
                yield kept, found + _CONTEXT
            break


def _goes_on(rest: bytes, after: bytes) -> bool:
    """Whether `after` is `rest`, perhaps edited: it begins alike, or has half of its lines.

    Blanks or one line in common prove nothing, since what others append has those too.
    """
    words = rest.lstrip()
    if after.startswith(rest[: len(rest) - len(words)] + _first_line(words)):
        return True
    ours = _line_ends(rest)
    weight, shared = (sum(map(len, ends.elements())) for ends in (ours, ours & _line_ends(after)))
    return 2 * shared >= weight > 0


def _first_line(text: bytes) -> bytes:
    return b"".join(text[:_CONTEXT].partition(b"\n")[:2])


def _line_ends(text: bytes) -> Counter[bytes]:
    return Counter(line.rstrip()[-_CONTEXT:] for line in text.splitlines())
