"""The block of fields between two lines of dashes at the start of a note.

People write it by hand, so it is often not valid YAML. Reading takes what it can and never fails.
Writing gives valid YAML, in the subset that the brain servers read.
"""

import contextlib
import json
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

_BLOCK = re.compile(r"\s{0,8}---[ \t]*\n(.{0,16384}?\n)??(?:---|\.\.\.)[ \t]*(?:\n|$)", re.S)
_FIELD = re.compile(r"^([A-Za-z_][\w-]*):(.*(?:\n[ \t-].*)*)", re.M)
# What YAML takes for itself without quotes: ordinary words, and a time.
_PLAIN = re.compile(
    r"(?!(?i:true|false|null|yes|no|on|off|y|n)$)[^\W\d_][\w .+/()'-]*|[\d-]+T[\d:]+Z"
)


class Frontmatter(NamedTuple):
    """A note's fields, as they were written and by their names in lower case."""

    fields: dict[str, str]
    # Where the text after the frontmatter begins.
    body_start: int

    def value(self, name: str) -> str:
        """On one line and without its quotes. It is empty if the field is missing."""
        written = re.sub(r"^\s*[>|][+-]?\s*\n", "", self.fields.get(name, ""))
        return _unquoted(" ".join(written.split()))

    def values(self, name: str) -> list[str]:
        """The items of a list, in brackets, after dashes or between commas."""
        written = (
            self.fields.get(name, "").strip(" \t").removeprefix("[").rstrip().removesuffix("]")
        )
        items = (_unquoted(item.strip()) for item in re.split(r",|\n[ \t]*-?", _unquoted(written)))
        return [item for item in items if item]


def read_frontmatter(text: str) -> Frontmatter:
    """A block that is not closed, or has no field, is a part of the body."""
    found = _BLOCK.match(text)
    pairs = _FIELD.findall(found[1] or "") if found else []
    return Frontmatter(
        {name.lower(): v for name, v in pairs}, found.end() if found and pairs else 0
    )


def with_fields(text: str, fields: Mapping[str, str | Sequence[str]]) -> str:
    """`text` with these fields, in place of any of the same names. Its other fields stay.

    A value is put on one line and quoted if need be, so it cannot add a field or end the block.
    """
    lines = "".join(f"{name}: {_written(value)}\n" for name, value in fields.items() if value)
    found = _BLOCK.match(text)
    if not found or not _FIELD.search(found[1] or ""):
        return f"---\n{lines}---\n\n{text}"
    replaced = "|".join(re.escape(name) for name, value in fields.items() if value)
    others = re.sub(rf"(?im)^(?:{replaced}):.*\n(?:[ \t-].*\n)*", "", found[1])
    return f"---\n{others}{lines}---\n{text[found.end() :]}"


def _written(value: str | Sequence[str]) -> str:
    if not isinstance(value, str):
        return f"[{', '.join(map(_written, value))}]"
    line = " ".join("".join(c if c.isprintable() else " " for c in value).split())
    return line if _PLAIN.fullmatch(line) else json.dumps(line, ensure_ascii=False)


def _unquoted(text: str) -> str:
    if re.fullmatch(r"'(?:[^']|'')*'", text):
        return text[1:-1].replace("''", "'")
    if re.fullmatch(r'"(?:[^"\\]|\\.)*"', text):
        with contextlib.suppress(ValueError):
            return str(json.loads(text)).encode().decode()  # Half of a surrogate pair fails here.
        return text[1:-1]
    return text
