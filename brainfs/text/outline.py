"""What a line of a note belongs to, and how two additions at one place become one.

A line belongs to the nearest one above it that is less deep: its heading, or the item that it is
indented under. That is its *parent*.
"""

import re
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from brainfs.text.diff import differences

_HEADING = re.compile(rb"#{1,6}(?=\s)")
# Headings have the depths from 1 to 6, and a blank line is the parent of nothing.
_TEXT, _BLANK = 7, 1 << 30
_WORD = re.compile(rb"[\w\x80-\xff]+")
_FENCE = re.compile(rb"\s*(`{3,}(?!.*`)|~{3,})")
_HTML = re.compile(rb"\s*</?[A-Za-z][\w-]*[\s>]")
_LIST_MARK = re.compile(rb"\s*([-*+|]|\d+[.)]) ")


def has_words(line: bytes) -> bool:
    return _WORD.search(line) is not None


def words_of(line: bytes) -> list[bytes]:
    return _WORD.findall(line)


def depth_of(line: bytes) -> int:
    if heading := _HEADING.match(line):
        return heading.end()
    return _TEXT + len(line) - len(text) if (text := line.lstrip()) else _BLANK


def depth_in_settings(line: bytes) -> int:
    """There `#` begins a comment, and `[name]` a section."""
    if line.lstrip().startswith(b"#"):
        return _BLANK
    return 1 if line.startswith(b"[") and line.rstrip().endswith(b"]") else depth_of(line)


def is_fence(line: bytes) -> bool:
    return _FENCE.match(line) is not None


def parents_of(depths: Iterable[int]) -> list[int]:
    """For each line, the position of its parent, or -1."""
    parents, above = [], [(0, -1)]
    for position, depth in enumerate(depths):
        while above[-1][0] >= depth:
            above.pop()
        parents.append(above[-1][1])
        above.append((depth, position))
    return parents


class _Item(NamedTuple):
    """A line, or a block of code or HTML, with the blank lines and rules that go with it."""

    lines: list[bytes]
    depth: int
    # Its words and those of its parents, as a name that is the same in both additions.
    name: str


def joined_additions(one: tuple[bytes, ...], two: tuple[bytes, ...]) -> list[bytes]:
    """What both have below the same parents is there once, and every line keeps its parent."""
    names: dict[tuple[str, bytes], str] = {}
    # What continues the text above goes first, and what runs into the text below goes last.
    sides = sorted(
        (one, two), key=lambda lines: (lines[0].isspace(), not lines[-1].isspace(), lines)
    )
    ours, theirs = (_items(lines, names) for lines in sides)
    if not (ours and theirs):
        return [*max(one, two, key=lambda lines: (any(map(bytes.strip, lines)), lines))]
    result: list[bytes] = []
    position = 0
    for hunk in differences([item.name for item in ours], [item.name for item in theirs]):
        result += [line for item in ours[position : hunk.start] for line in item.lines]
        result += _side_by_side(ours[hunk.start : hunk.end], theirs[hunk.first : hunk.last])
        position = hunk.end
    return result + [line for item in ours[position:] for line in item.lines]


def joined_records(one: tuple[bytes, ...], two: tuple[bytes, ...]) -> list[bytes]:
    """For a log. Once each has lines of its own, a line that is equal is part of another record."""
    ours, theirs = sorted((one, two))
    result: list[bytes] = []
    position = 0
    for start, end, first, last in differences(ours, theirs):
        if start < end and first < last:
            if not any(map(has_words, ours[:start])):
                return [*ours, *theirs]
            return [*result, *ours[position:], *theirs[first:]]
        result += ours[position:end] + theirs[first:last]
        position = end
    return [*result, *ours[position:]]


def _side_by_side(ours: list[_Item], theirs: list[_Item]) -> list[bytes]:
    """The deeper items go first, so that none comes to stand below the other side's heading."""
    result: list[bytes] = []
    now, other = deque(ours), deque(theirs)
    while now or other:
        is_turn = bool(other) and (not now or other[0].depth > now[0].depth)
        if is_turn:
            now, other = other, now
        lines = now.popleft().lines
        if is_turn and _continues_list(result, lines):
            while not result[-1].strip():
                result.pop()
            lines = lines[next(i for i, line in enumerate(lines) if line.strip()) :]
        result += lines
    return result


def _continues_list(before: list[bytes], after: list[bytes]) -> bool:
    last, first = (next(filter(bytes.strip, lines), b"") for lines in (reversed(before), after))
    one, two = _LIST_MARK.match(last), _LIST_MARK.match(first)
    return bool(one and two and one[0] == two[0]) and sum(map(bool, map(bytes.strip, after))) == 1


def _items(lines: Sequence[bytes], names: dict[tuple[str, bytes], str]) -> list[_Item]:
    groups = _grouped(lines)
    heads = [next(filter(bytes.strip, group)) for group in groups]
    depths = [depth_of(head) for head in heads]
    # The later lines of a paragraph belong to its first, and so does a list that follows directly.
    has_paragraphs, opener = not all(map(bytes.strip, lines)), b""
    for i, head in enumerate(heads):
        is_close = i and not (groups[i - 1][-1].isspace() or groups[i][0].isspace())
        if not (is_close and opener) or depths[i] < _TEXT:
            opener = head if depths[i] >= _TEXT else b""
        elif _LIST_MARK.match(head):
            depths[i] += not _LIST_MARK.match(opener)
        elif has_paragraphs:
            depths[i] += 1
        else:
            opener = head
    items: list[_Item] = []
    for group, depth, parent in zip(groups, depths, parents_of(depths), strict=True):
        words = items[parent].name if parent >= 0 else "", b" ".join(b"".join(group).split())
        items.append(_Item(group, depth, names.setdefault(words, str(len(names)))))
    return items


def _grouped(lines: Sequence[bytes]) -> list[list[bytes]]:
    """Lines without words go with the next item if the addition begins with one such."""
    groups: list[list[bytes]] = []
    spare: list[bytes] = []
    fence, is_html = b"", False
    leads = not (has_words(lines[0]) or _FENCE.match(lines[0]))
    for line in lines:
        if fence:
            groups[-1].append(line)
            fence = b"" if line.strip().startswith(fence) and not has_words(line) else fence
        elif is_html := is_html and not line.isspace():
            groups[-1].append(line)
        elif (opening := _FENCE.match(line)) or has_words(line):
            groups.append([*spare, line])
            spare, fence = [], opening[1] if opening else b""
            is_html = _HTML.match(line) is not None
        elif groups and not (leads and (spare or not line.strip())):
            groups[-1].append(line)
        else:
            spare.append(line)
    if groups:
        groups[-1] += spare
    return groups or [spare] * any(map(bytes.strip, spare))
