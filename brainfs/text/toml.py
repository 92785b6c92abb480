"""A TOML file that people edit, and that a program changes one table at a time.

`tomlkit` reads and changes each table, and keeps its layout. It is never given the whole file,
where it would regroup `[[tables]]` of different names and delete a comment with the table above it.
"""

import contextlib
import json
import re
from collections.abc import Mapping
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

_COMMENT = r"[ \t]*(?:#.*)?\n"
# A header, with the comments and blank lines above it.
_HEAD = re.compile(rf"^((?:{_COMMENT})*[ \t]*\[.*\n)", re.MULTILINE)
# The place counts from the start of the table, and an invalid key may be a pasted secret.
_LEFT_UNSAID = re.compile(r" at line \d+ col \d+$|(?<=Invalid key) .*", re.DOTALL)


class Mistake(Exception):
    """Something wrong in a file, with the number of its line."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


class TomlTable:
    """A header and the keys under it. Those above the first header are a table with none."""

    def __init__(self, head: str, body: str, lines_above: int) -> None:
        self.head, self.body = head, body
        # The number of the header's line.
        self.line = lines_above + head.count("\n")
        # What the header alone parses as: `{"mount": [{}]}` for `[[mount]]`.
        self.header = _parse(head, lines_above)
        self.values = _parse(body, self.line)

    def line_of(self, key: str) -> int:
        return self.line + 1 + _sound_lines(self.body, without=key)

    def update(self, values: Mapping[str, object]) -> None:
        """Give it these keys and no others."""
        body = tomlkit.parse(self.body)
        for key in self.values.keys() - values.keys():
            del body[key]
        body.update({key: new for key, new in values.items() if self.values.get(key) != new})
        self.body, self.values = body.as_string(), dict(values)

    def remove(self) -> None:
        """Lines that are only a comment stay."""
        kept = "".join(re.findall(f"^{_COMMENT}", self.head + self.body, re.MULTILINE)).rstrip()
        self.head, self.body, self.header, self.values = "", kept and f"{kept}\n", {}, {}


class TomlText:
    """It is saved in the encoding and with the line ends that it had. Raises `Mistake`."""

    def __init__(self, data: bytes) -> None:
        self._encoding = json.detect_encoding(data)
        # Bytes that are not UTF-8 do no harm in a comment, and are written back as they were.
        self._errors = "surrogateescape" if self._encoding.startswith("utf-8") else "replace"
        text = data.decode(self._encoding, self._errors)
        self._newline = end[0] if (end := re.search(r"\r\n?|\n", text)) else "\n"
        parts = ["", *_HEAD.split(re.sub(r"\r\n?|(?<=[^\r\n])\Z", "\n", text))]
        self.tables: list[TomlTable] = []
        for head, body in zip(parts[::2], parts[1::2], strict=True):
            self.tables.append(TomlTable(head, body, str(self).count("\n")))

    def __str__(self) -> str:
        return "".join(table.head + table.body for table in self.tables)

    def __bytes__(self) -> bytes:
        return str(self).replace("\n", self._newline).encode(self._encoding, self._errors)

    def append(self, name: str, values: Mapping[str, object]) -> None:
        """Add a table `[[name]]` at the end."""
        gap = "" if str(self).endswith("\n\n") else "\n"
        body = tomlkit.dumps(values)
        self.tables.append(TomlTable(f"{gap}[[{name}]]\n", body, str(self).count("\n")))


def _parse(text: str, lines_above: int) -> dict[str, Any]:
    try:
        return tomlkit.parse(text).unwrap()
    except TOMLKitError as error:
        cause = _LEFT_UNSAID.sub("", str(error))
        cause = cause.replace("Unexpected end of file", "a quote or a bracket is never closed")
        raise Mistake(lines_above + 1 + _sound_lines(text), f"this is not TOML: {cause}") from None


def _sound_lines(text: str, without: str | None = None) -> int:
    """The most lines at the start of `text` that parse, and lack the key `without`.

    `tomlkit` does not say where a key is, and places an error where it gave up.
    """
    lines = text.split("\n")
    for count in range(len(lines), 0, -1):
        with contextlib.suppress(TOMLKitError):
            if without not in tomlkit.parse("\n".join(lines[:count])).unwrap():
                return count
    return 0
