"""What becomes of a file that two writers changed: a merge, or a name for the second copy."""

import re
import time
from difflib import SequenceMatcher
from typing import NamedTuple

from brainfs.stores.paths import join, split

MERGE_LIMIT = 4 * 1024 * 1024
# Some servers add ".tmp" to a name while they write it.
_NAME_LIMIT = 250
# Above this many line pairs, lines that recur often are not used as anchors, to bound the time.
_EXACT_DIFF_LIMIT = 1_000_000
_CONFLICT = re.compile(r"\.conflict-[A-Za-z0-9_-]+-\d{8}T\d{6}Z")


class _Edit(NamedTuple):
    """Lines `start` to `end` of the base become `lines`."""

    start: int
    end: int
    lines: list[bytes]


def merge(base: bytes, ours: bytes, theirs: bytes) -> bytes | None:
    """Merge two edits of `base` line by line. None if they overlap or are not text."""
    if theirs in (base, ours):
        return ours
    if ours == base:
        return theirs
    if any(len(text) > MERGE_LIMIT or b"\0" in text for text in (base, ours, theirs)):
        return None
    lines = base.splitlines(keepends=True)
    edits: list[_Edit] = []
    for edit in sorted(_edits(lines, ours) + _edits(lines, theirs)):
        last = edits[-1] if edits else None
        if last is None or (edit.start >= last.end and edit[:2] != last[:2]):
            edits.append(edit)
        elif edit == last or (edit.start == edit.end == last.start and _extends(edit, last)):
            edits[-1] = edit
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


def _extends(longer: _Edit, shorter: _Edit) -> bool:
    return longer.lines[: len(shorter.lines)] == shorter.lines


def _edits(base: list[bytes], text: bytes) -> list[_Edit]:
    lines = text.splitlines(keepends=True)
    shortest = min(len(base), len(lines))
    head = next((i for i in range(shortest) if base[i] != lines[i]), shortest)
    rest = shortest - head
    tail = next((i for i in range(rest) if base[-1 - i] != lines[-1 - i]), rest)
    old, new = base[head : len(base) - tail], lines[head : len(lines) - tail]
    matcher = SequenceMatcher(None, old, new, autojunk=len(old) * len(new) > _EXACT_DIFF_LIMIT)
    return [
        _Edit(head + start, head + end, new[first:last])
        for kind, start, end, first, last in matcher.get_opcodes()
        if kind != "equal"
    ]


def conflict_path(path: str, host: str, when: float, serial: str = "") -> str:
    """`name.conflict-HOST-TIME.ext` beside `path`, in UTC. `serial` tells equal times apart."""
    folder, name = split(path)
    stem, dot, extension = name.rpartition(".")
    if not stem or len(extension.encode()) > 32:
        stem, dot, extension = name, "", ""
    host = re.sub(r"[^A-Za-z0-9_-]", "_", host.split(".")[0])[:40] or "host"
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(when))
    suffix = f".conflict-{host}-{stamp}{'-' + serial if serial else ''}{dot}{extension}"
    room = _NAME_LIMIT - len(suffix.encode())
    return join(folder, stem.encode()[:room].decode(errors="ignore") + suffix)


def is_conflict_copy(path: str) -> bool:
    return ".conflict-" in path and _CONFLICT.search(path) is not None
