"""Three-way merges, line by line. No result depends on which side is ours."""

import re
from collections import Counter
from datetime import UTC, datetime
from typing import NamedTuple

from brainfs.text.diff import differences

MERGE_LIMIT = 4 * 1024 * 1024
_STAMP = re.compile(
    rb"(?:\xef\xbb\xbf)?---\r?\n(?:(?!---).*\n)*?"
    rb"(?P<line>modified:(?P<when>[^\r\n]*))\r?\n(?:.*\n)*?---"
)


class _LineEdit(NamedTuple):
    """Lines `start` to `end` of the base become `lines`."""

    start: int
    end: int
    lines: list[bytes]


def is_text(*texts: bytes) -> bool:
    """Whether these can be merged line by line."""
    return all(len(text) <= MERGE_LIMIT and b"\0" not in text for text in texts)


def merge_text(base: bytes, ours: bytes, theirs: bytes, *, is_note: bool = False) -> bytes | None:
    """Merge two edits of `base`. None if they overlap or are not text.

    In a note an addition overlaps nothing, and the later `modified:` stamp wins.
    """
    if theirs in (base, ours):
        return ours
    if ours == base:
        return theirs
    if not is_text(base, ours, theirs):
        return None
    merged = _merge(base, ours, theirs, keep_additions=False)
    if merged is None and is_note:
        texts = _with_later_stamp(base, ours, theirs)
        merged = _merge(*map(_terminated, texts), keep_additions=True)
    return merged


def _merge(base: bytes, ours: bytes, theirs: bytes, *, keep_additions: bool) -> bytes | None:
    lines = base.splitlines(keepends=True)
    edits: list[_LineEdit] = []
    for edit in sorted(_edits(lines, ours) + _edits(lines, theirs)):
        last = edits[-1] if edits else None
        if last is None or (edit.start >= last.end and edit[:2] != last[:2]):
            edits.append(edit)
        elif edit == last or (edit.start == edit.end == last.start and _extends(edit, last)):
            edits[-1] = edit
        elif agreed := _agreed(last, edit):
            edits[-1] = agreed
        elif keep_additions and (joined := _joined(last, edit)):
            edits[-1] = joined
        else:
            return None
    merged: list[bytes] = []
    position = 0
    for edit in edits:
        merged += lines[position : edit.start] + edit.lines
        position = edit.end
    merged += lines[position:]
    if not all(line.endswith((b"\n", b"\r")) for line in merged[:-1]):
        return None
    return b"".join(merged)


def _extends(longer: _LineEdit, shorter: _LineEdit) -> bool:
    return longer.lines[: len(shorter.lines)] == shorter.lines


def _agreed(first: _LineEdit, second: _LineEdit) -> _LineEdit | None:
    """One edit out of two that replace line for line, and give the same where they overlap."""
    if not all(0 < len(edit.lines) == edit.end - edit.start for edit in (first, second)):
        return None
    shared = first.lines[second.start - first.start : second.end - first.start]
    if shared != second.lines[: len(shared)]:
        return None
    lines = first.lines + second.lines[len(shared) :]
    return first._replace(end=max(first.end, second.end), lines=lines)


def _joined(first: _LineEdit, second: _LineEdit) -> _LineEdit | None:
    """One edit out of two that overlap, if the second only adds, or one holds the other."""
    if first[:2] == second[:2] and first.lines and second.lines:
        for whole, part in ((first, second), (second, first)):
            rest = iter(whole.lines)
            if all(line in rest for line in part.lines):
                return whole
    if second.start == second.end:
        return first._replace(lines=first.lines + second.lines)
    return None


def _terminated(text: bytes) -> bytes:
    if not text or text.endswith((b"\n", b"\r")):
        return text
    return text + (b"\r\n" if b"\r\n" in text else b"\n")


def _with_later_stamp(base: bytes, ours: bytes, theirs: bytes) -> tuple[bytes, bytes, bytes]:
    """Give all three the later of the two sides' `modified:` lines, so that it is no difference."""
    old, one, two = (_STAMP.match(text) for text in (base, ours, theirs))
    if one is None or two is None:
        return base, ours, theirs
    try:
        _, later = max((_moment(side["when"]), side["line"]) for side in (one, two))
    except ValueError:
        return base, ours, theirs

    def restamped(text: bytes, stamp: re.Match[bytes] | None) -> bytes:
        return text[: stamp.start("line")] + later + text[stamp.end("line") :] if stamp else text

    if old and old["line"] in (one["line"], two["line"]):
        return base, ours, theirs
    return restamped(base, old), restamped(ours, one), restamped(theirs, two)


def _moment(text: bytes) -> datetime:
    moment = datetime.fromisoformat(text.decode().strip().strip("'\""))
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def includes(base: bytes, edited: bytes, current: bytes) -> bool:
    """Whether `current` shows the change from `base` to `edited`, whatever else it has."""
    if current == edited:
        return True
    if base == edited or not is_text(base, edited, current):
        return False
    before, after, now = (Counter(text.splitlines()) for text in (base, edited, current))
    added, removed = after - before, before - after
    if not added and not removed:
        return merge_text(base, edited, current) == current
    return all(now[line] >= after[line] for line in added) and all(
        now[line] < before[line] for line in removed
    )


def with_additions(base: bytes, edited: bytes, current: bytes) -> bytes:
    """`current`, with the lines that `edited` added to `base` and that it lacks.

    Nothing is removed, so that several mounts can do this to one note, in any order and any
    number of times, and each line ends up there once.
    """
    old, now = (_terminated(text).splitlines(keepends=True) for text in (base, current))
    new = _terminated(edited).splitlines(keepends=True)
    lacking = (Counter(new) - Counter(old)) & (Counter(new) - Counter(now))
    if not lacking:
        return current
    result: list[bytes] = []
    position = 0
    for edit in _edits(new, b"".join(now)):
        result += new[position : edit.start] + edit.lines
        for line in new[edit.start : edit.end]:
            if lacking[line] > 0:
                lacking[line] -= 1
                result.append(line)
        position = edit.end
    return b"".join(result + new[position:])


def merge_sets(base: bytes, ours: bytes, theirs: bytes) -> bytes:
    """Merge two edits of a file whose lines are a set, so that nothing can overlap."""
    old, one, two = (set(_terminated(text).splitlines(True)) for text in (base, ours, theirs))
    return b"".join(sorted((one & two) | (one | two) - old))


def _edits(base: list[bytes], text: bytes) -> list[_LineEdit]:
    lines = text.splitlines(keepends=True)
    ranges = differences(base, lines)
    return [_LineEdit(start, end, lines[first:last]) for start, end, first, last in ranges]
