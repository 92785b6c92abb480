"""Merges frontmatter by key. What nobody changed keeps its bytes.

A list merges as a set, a mapping by its keys, and a stamp takes the later time.
"""

import contextlib
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import NamedTuple

from brainfs.text.frontmatter import Frontmatter, read_frontmatter
from brainfs.text.merge import Collision, merge_lines
from brainfs.text.yaml import Node

_STAMP = re.compile(
    r"(?i)(date|time|last)?[ _.-]?(modified|modification|mod|mtime|updated?|edited|changed)"
    r"[ _.-]?(at|on|date|time)?"
)
_SPARE_LINE = re.compile(r"[ \t]*(#.*|\r)?\n")


class _Entry(NamedTuple):
    """A key with its value, an item of a list, or a line without either."""

    text: str
    name: str = ""
    # None if it does not parse. Its positions count from `offset` characters before `text`.
    value: Node | None = None
    offset: int = 0

    def parts(self) -> tuple[str, str, str]:
        """What stands before the value, the value as it is written, and what follows."""
        assert self.value
        start, end = self.value.start - self.offset, self.value.end - self.offset
        return self.text[:start], self.text[start:end], self.text[end:]

    def meaning(self) -> object:
        return self.value.meaning() if self.value else self.text


# By key, or in a list by value, each with the number of its equals before it.
_Entries = dict[tuple[object, int], _Entry]


class _Collection(NamedTuple):
    """An entry whose value is a list or a mapping, taken apart."""

    head: str
    entries: _Entries
    tail: str
    # What stands before each entry of a block, or None if they are in brackets.
    indent: str | None


def merge_frontmatter(base: bytes, ours: bytes, theirs: bytes) -> tuple[bytes, list[bytes]]:
    """The merged frontmatter of three notes, and their bodies. Raises `Collision`."""
    texts = [note.decode(errors="surrogateescape") for note in (base, ours, theirs)]
    fronts = [read_frontmatter(text) for text in texts]
    # A block that one side has removed, or that has a key twice, is left to the merge by lines.
    is_there = (all if fronts[0].fields else any)(front.fields for front in fronts[1:])
    names = ([field.name for field in front.fields if field.name] for front in fronts)
    if not is_there or any(len({*own}) < len(own) for own in names):
        return b"", [base, ours, theirs]
    pairs = list(zip(texts, fronts, strict=True))
    openings = [text[: front.start] for text, front in pairs]
    closings = [text[front.start + len(front.text) : front.body_start] for text, front in pairs]
    fields = "".join(_merged_entries(*map(_fields, fronts)))
    block = _remark(*openings) + fields + _remark(*closings)
    bodies = [_encoded(text[front.body_start :]) for text, front in pairs]
    is_open = any(bodies[1:]) and not block.endswith("\n")
    return _encoded(block + "\n" * is_open), bodies


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _fields(front: Frontmatter) -> _Entries:
    fields = ((field, field.parsed() if field.name else None) for field in front.fields)
    return _numbered((f.name or f.text, _Entry(f.text, f.name, value)) for f, value in fields)


def _numbered(entries: Iterable[tuple[object, _Entry]]) -> _Entries:
    seen: Counter[object] = Counter()
    numbered = {}
    for key, entry in entries:
        numbered[key, seen[key]] = entry
        seen[key] += 1
    return numbered


def _merged_entries(base: _Entries, ours: _Entries, theirs: _Entries) -> Iterator[str]:
    for key in _in_order(base, ours, theirs):
        old, one, two = base.get(key), ours.get(key), theirs.get(key)
        if one and two:
            yield _merged(old, one, two)
        elif (kept := one or two) and old is None:
            yield kept.text
        elif kept and old and kept.name and kept.meaning() != old.meaning():
            raise Collision(f"one side has removed {kept.name!r}, and the other changed it")


def _in_order(base: _Entries, ours: _Entries, theirs: _Entries) -> list[tuple[object, int]]:
    """The side that has moved keys gives the order. The other's go before the key they precede."""

    def precedence(side: _Entries) -> tuple[bool, list[str]]:
        is_unmoved = [key for key in side if key in base] == [key for key in base if key in side]
        return is_unmoved, [entry.text for entry in side.values()]

    first, second = sorted((ours, theirs), key=precedence)
    before = {}
    waiting: list[tuple[object, int]] = []
    for key in second:
        if key in first:
            before[key], waiting = waiting, []
        else:
            waiting.append(key)
    return [one for key in first for one in (*before.get(key, ()), key)] + waiting


def _merged(base: _Entry | None, ours: _Entry, theirs: _Entry) -> str:
    if len(changed := {ours.text, theirs.text} - {base.text if base else None}) < 2:
        return changed.pop() if changed else ours.text
    if not ours.name:  # Two spellings of one item.
        return _remark(base.text if base else "", ours.text, theirs.text)
    old = base if base and base.value else None
    if ours.value and theirs.value:
        kinds = {side.value.kind for side in (ours, theirs) if side.value and side.parts()[1]}
        if kinds in ({"list"}, {"mapping"}) and ours.meaning() != theirs.meaning():
            if text := _merged_collections(kinds.pop(), old, ours, theirs):
                return text
        elif winner := _winner(old, ours, theirs):
            if "\n" in winner.parts()[1] + ours.parts()[1] + theirs.parts()[1]:
                return winner.text
            heads, _, tails = zip(
                old.parts() if old else "   ", ours.parts(), theirs.parts(), strict=True
            )
            return _remark(*heads) + winner.parts()[1] + _remark(*tails)
    if base:
        with contextlib.suppress(Collision):
            lines = merge_lines(_encoded(base.text), _encoded(ours.text), _encoded(theirs.text))
            return lines.decode(errors="surrogateescape")
    raise Collision(f"the sides give {ours.name!r} different values")


def _remark(base: str, ours: str, theirs: str) -> str:
    """Merge text that is no value. Only two different comments collide."""
    changed = sorted(
        {ours, theirs} - {base} or {base}, key=lambda text: ("#" in text, len(text), text)
    )
    if len(changed) > 1 and "#" in changed[0]:
        raise Collision("the sides have different comments on one line")
    return changed[-1]


def _winner(base: _Entry | None, ours: _Entry, theirs: _Entry) -> _Entry | None:
    """The side whose value stays: the only one that is new, or the later stamp."""
    sides = sorted((ours, theirs), key=lambda side: side.text)
    changed = [side for side in sides if base is None or side.meaning() != base.meaning()]
    if len(changed) < 2 or ours.meaning() == theirs.meaning():
        return (changed or sides)[0]
    if _STAMP.fullmatch(ours.name):
        with contextlib.suppress(ValueError):
            return max(sides, key=lambda side: _seconds(str(side.meaning())))
    return None


def _seconds(stamp: str) -> float:
    """From an ISO date, or from the seconds or milliseconds since 1970."""
    if re.fullmatch(r"\d{10}(\d{3})?", stamp):
        return float(f"{stamp[:10]}.{stamp[10:]}")
    moment = datetime.fromisoformat(stamp)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _merged_collections(kind: str, base: _Entry | None, ours: _Entry, theirs: _Entry) -> str:
    """Empty if they cannot be merged as sets or by their keys."""
    one, two = _collection(ours, kind), _collection(theirs, kind)
    old = _collection(base, kind) if base else _Collection("", {}, "", None)
    if not (old and one and two) or (kind == "list" and _is_edited_twice(old, one, two)):
        return ""
    indents = {one.indent, two.indent}
    indent = min(
        (i for i in indents if i is not None), key=lambda i: (i == old.indent, i), default=None
    )
    heads, entries, tails, _ = zip(
        *(_in_style(side, indent, kind) for side in (old, one, two)), strict=True
    )
    texts = _merged_entries(*entries)
    opening, closing = "[]" if kind == "list" else "{}"
    value = opening + ", ".join(texts) + closing if indent is None else "".join(texts)
    return _remark(*heads) + value + _remark(*tails)


def _is_edited_twice(base: _Collection, ours: _Collection, theirs: _Collection) -> bool:
    """Whether both replaced one number or record, so that the list is no set of names."""
    gone = (base.entries[key] for key in base.entries.keys() - ours.entries - theirs.entries.keys())
    return any(
        entry.value and (entry.value.children or re.fullmatch(r"[\d.+-]+", entry.value.text))
        for entry in gone
    ) and bool((ours.entries.keys() ^ theirs.entries.keys()) - base.entries.keys())


def _collection(entry: _Entry, kind: str) -> _Collection | None:
    node, text, offset = entry.value, entry.text, entry.offset
    assert node
    head, written, tail = entry.parts()
    if node.kind != kind:  # A single value stands for a list of one.
        alone = [(node.meaning(), _Entry(written, "", node))] if written else []
        return _Collection(f"{head.rstrip()} ", _numbered(alone), tail, None)
    members = node.pairs() if kind == "mapping" else [(item, item) for item in node.children]

    def member(key: Node, value: Node, start: int, end: int) -> tuple[object, _Entry]:
        name = "" if key is value else key.text
        return key.meaning(), _Entry(text[start:end], name, value, start + offset)

    if node.is_flow:
        entries = [member(k, v, k.start - offset, v.end - offset) for k, v in members]
        has_comment = written.count("#") > sum(one.text.count("#") for _, one in entries)
        is_plain = written.startswith(("[", "{")) and not has_comment
        return _Collection(head, _numbered(entries), tail, None) if is_plain else None
    entries, indent = [], None
    position = first = text.index("\n") + 1
    for key, value in members:
        while spare := _SPARE_LINE.match(text, position):
            entries.append((spare[0].strip(), _Entry(spare[0])))
            position = spare.end()
        end = text.index("\n", max(position, value.end - offset - 1)) + 1
        entries.append(member(key, value, position, end))
        line, position = text[position:end], end
        indent = line[: len(line) - len(line.lstrip())] if indent is None else indent
    return _Collection(text[:first], _numbered(entries), text[position:], indent)


def _in_style(side: _Collection, indent: str | None, kind: str) -> _Collection:
    """As a block with that indentation."""
    if indent in (None, side.indent):
        return side
    head, entries, tail = side.head, {}, side.tail
    for key, entry in side.entries.items():
        if side.indent is None:
            text = f"{indent}{'- ' * (kind == 'list')}{entry.text}\n"
        else:
            text = re.sub(f"(?m)^{side.indent}(?=.)", indent or "", entry.text)
        # A single line has only moved to the right or left, so its value can still be found.
        moved = len(text.rstrip()) - len(entry.text.rstrip())
        value = entry.value if text.count("\n") == 1 else None
        entries[key] = _Entry(text, entry.name, value, entry.offset - moved)
    if side.indent is None:
        head, tail = head.rstrip() + tail, ""
    return _Collection(head, entries, tail, indent)
