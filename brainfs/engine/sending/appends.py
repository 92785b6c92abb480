"""Finds what was appended in a file, where it may lie behind somebody's write or be cut short."""

import secrets
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from brainfs.engine.journal.followups import Followup, Rescue
from brainfs.engine.journal.steps import Step
from brainfs.engine.replica.blobs import EMPTY, Blob
from brainfs.stores.base import MIB, ends_with
from brainfs.text.merge import is_text

_MOST_SEARCHED = 32 * MIB
# A server that is killed within a write, or whose disk is full, stops at a multiple of this.
_PAGE = 4096
_CONTEXT = 256


def offset_of(data: Blob, now: Blob) -> int | None:
    """Where `data` last occurs in `now`."""
    if ends_with(now, data):
        return now.size - data.size
    if now.size > _MOST_SEARCHED:
        return 0 if now.starts_with(data) else None
    found = now.whole().rfind(data.whole())
    return None if found < 0 else found


def is_version_of(old: Blob, new: Blob) -> bool:
    """Whether `new` is a text with most of the lines of `old`, rather than a few appended ones."""
    if max(old.size, new.size) > _MOST_SEARCHED:
        return False
    one, two = old.whole(), new.whole()
    lines = set(filter(bytes.strip, one.splitlines()))
    return is_text(one, two) and 2 * len(lines.intersection(two.splitlines())) >= len(lines)


class Tear(NamedTuple):
    """Only the first `kept` bytes of an append are in its file, and they end at `position`."""

    kept: int
    position: int


def find_tear(data: Blob, now: Blob, earliest: int) -> Tear | None:
    """Where an append of `data`, at offset `earliest` or later, was cut short in `now`."""
    if max(data.size, now.size - earliest) > _MOST_SEARCHED:
        return None
    ours, text = data.whole(), now.read(earliest, _MOST_SEARCHED)
    kept, end = max(_page_ends(ours, text, earliest), default=(0, 0))
    return Tear(kept, earliest + end) if kept and not _goes_on(ours[kept:], text[end:]) else None


def append_offset(step: Step) -> int:
    """The earliest place in its file at which the step's bytes can have been appended."""
    return step.before.size if step.action == "append" and step.before else 0


def completions(steps: Iterable[Step]) -> dict[str, Followup]:
    """The records for appends that were cut short."""
    return {
        f"rescue-{secrets.token_hex(8)}": Rescue(
            path=step.target,
            sequence=step.change.sequence,
            since=time.time(),
            how="complete",
            lost=step.data or EMPTY,
            count=append_offset(step),
            depth=step.depth,
        )
        for step in steps
    }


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
