"""The block of fields between two lines of dashes at the start of a note.

People and agents write it by hand, so it is often not valid YAML. Each field is therefore parsed by
itself, and one that does not parse counts as the text that it is. Reading never fails.
"""

import contextlib
import json
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from brainfs.text import yaml

_OPENING = re.compile(r"\s{0,8}---[ \t]*\r?\n")
_CLOSING = re.compile(r"^(?:---|\.\.\.)[ \t]*\r?(?:\n|\Z)", re.M)
# A key, and the lines of its value: those that are indented, begin with a dash or close a bracket,
# with the blank lines and comments between them. Or else one line that is no part of a field.
_ENTRY = re.compile(
    r"""(?:(?P<key>"[^"\n]*"|'[^'\n]*'|[\w$][^:\n]*):.*\n"""
    r"(?:(?:[ \t]*\r?\n|#.*\n)*+[ \t\]}-].*\n)*+|(?:[ \t]*\r?\n)++|.*\n)"
)
# What YAML takes for itself without quotes: ordinary words, and a time.
_PLAIN = re.compile(
    r"(?!(?i:true|false|null|yes|no|on|off|y|n)$)[^\W\d_][\w .+/()'-]*|[\d-]+T[\d:]+Z"
)


class Field(NamedTuple):
    """Whole lines, as they were written. A comment or a blank line has no name."""

    name: str
    text: str

    def parsed(self) -> yaml.Node | None:
        """The value, unless the field is not valid YAML."""
        with contextlib.suppress(ValueError, IndexError):
            return yaml.parse(self.text).children[0].children[1]
        return None


class Frontmatter(NamedTuple):
    """A note's fields, and where they and the text after the frontmatter begin."""

    fields: list[Field]
    start: int = 0
    body_start: int = 0

    @property
    def text(self) -> str:
        return "".join(field.text for field in self.fields)

    def field(self, name: str) -> Field | None:
        """The last one of that name, whatever the case of its letters."""
        return next((one for one in reversed(self.fields) if one.name.lower() == name), None)

    def value(self, name: str) -> str:
        """On one line. It is empty if the field is missing."""
        field = self.field(name)
        if field is None:
            return ""
        node = field.parsed()
        is_string = node and node.kind == "scalar"
        return " ".join((node.text if node and is_string else field.text.partition(":")[2]).split())

    def values(self, name: str) -> list[str]:
        """The items of a list, or of a value with commas."""
        node = field.parsed() if (field := self.field(name)) else None
        if field and node and node.kind == "list":
            spans = ((item.text, field.text[item.start : item.end]) for item in node.children)
            items = [text or written for text, written in spans]
        else:
            items = re.split(",|(?:^| )- ", self.value(name).removeprefix("[").removesuffix("]"))
        return [item for text in items if (item := " ".join(text.split()))]


def read_frontmatter(text: str) -> Frontmatter:
    """A block that is not closed, or has no field, is a part of the body."""
    opening = _OPENING.match(text)
    if opening and (closing := _CLOSING.search(text, opening.end())):
        entries = _ENTRY.finditer(text, opening.end(), closing.start())
        fields = [Field((entry["key"] or "").strip("\"' "), entry[0]) for entry in entries]
        if any(field.name for field in fields):
            return Frontmatter(fields, opening.end(), closing.end())
    return Frontmatter([])


def with_fields(text: str, fields: Mapping[str, str | Sequence[str]]) -> str:
    """`text` with these fields, in place of any of the same names. Its other fields stay.

    A value is put on one line and quoted if need be, so it cannot add a field or end the block.
    """
    own, new = read_frontmatter(text), {name: value for name, value in fields.items() if value}
    lines = [field.text for field in own.fields if field.name.lower() not in new]
    lines += [f"{name}: {_written(value)}\n" for name, value in new.items()]
    body = text[own.body_start :] if own.fields else f"\n{text}"
    return f"---\n{''.join(lines)}---\n{body}"


def _written(value: str | Sequence[str]) -> str:
    """The first spelling that YAML reads rightly, of those that the brain servers' parsers do.

    They strip the quotes around a value and split a list at its commas. They know no escapes, and
    no quotes around an item.
    """
    items = [value] if isinstance(value, str) else value
    items = [" ".join("".join(c if c.isprintable() else " " for c in i).split()) for i in items]
    line = ", ".join(items)
    if not isinstance(value, str):
        node = Field("", f"key: [{line}]").parsed()
        if node and [item.text for item in node.children] == items:
            return f"[{line}]"
    elif _PLAIN.fullmatch(line):
        return line
    for spelling in (f'"{line}"', f"'{line}'", line):
        if (node := Field("", f"key: {spelling}").parsed()) and node.text == line:
            return spelling
    return json.dumps(line, ensure_ascii=False)
