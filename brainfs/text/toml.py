"""A TOML file that people edit, and that a program changes one table at a time.

`tomllib` reads it but gives no line numbers. `tomlkit` keeps a table's comments and layout, but in
a whole file it regroups `[[tables]]` of different names, and deletes a comment with the table above
it. So each gets a few lines at a time, and all other lines stay as they are.
"""

import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any


class Mistake(Exception):
    """Something wrong in a file, with the number of its line."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


@dataclass
class TomlTable:
    """The keys under one header. Those above the first header are a table with an empty one."""

    # What the header alone parses as: `{"mount": [{}]}` for `[[mount]]`.
    header: dict[str, Any]
    # The numbers of the lines from the header to the last value, and of those of each key.
    lines: range
    key_lines: dict[str, range] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)


class TomlText:
    """It is saved in the encoding and with the line ends that it had. Raises `Mistake`."""

    def __init__(self, data: bytes) -> None:
        self._encoding = json.detect_encoding(data)
        # Bytes that are not UTF-8 do no harm in a comment, and are written back as they were.
        self._errors = "surrogateescape" if self._encoding.startswith("utf-8") else "replace"
        text = data.decode(self._encoding, self._errors)
        self._newline = end[0] if (end := re.search(r"\r\n?|\n", text)) else "\n"
        self._take(re.sub(r"\r\n?", "\n", text))

    def __bytes__(self) -> bytes:
        text = "".join(self._lines).replace("\n", self._newline)
        return text.encode(self._encoding, self._errors)

    def _take(self, text: str) -> None:
        self._lines = [f"{line}\n" for line in text.removesuffix("\n").split("\n") if text]
        try:
            tomllib.loads("".join(self._lines))
        except tomllib.TOMLDecodeError as error:
            if place := re.fullmatch(r"(.*) \(at line (\d+), (column \d+)\)", str(error)):
                cause = f"this is not TOML: {place[1]}, in {place[3]}"
                raise Mistake(int(place[2]), cause) from None
        self.tables = [TomlTable({}, range(1, 1))]
        for lines, parsed in self._statements():
            if self._text(lines).lstrip().startswith("["):
                self.tables.append(TomlTable(parsed, lines))
            else:
                table = self.tables[-1]
                table.lines = range(table.lines.start, lines.stop)
                table.key_lines |= dict.fromkeys(parsed, lines)
                table.values |= parsed

    def _text(self, lines: range) -> str:
        return "".join(self._lines[lines.start - 1 : lines.stop - 1])

    def _statements(self) -> Iterator[tuple[range, dict[str, Any]]]:
        """Each header and each key, which ends with the first line at which it parses."""
        start = 1
        for stop in range(2, len(self._lines) + 2):
            try:
                parsed = tomllib.loads(self._text(range(start, stop)))
            except tomllib.TOMLDecodeError:
                continue
            if parsed:
                yield range(start, stop), parsed
            start = stop
        if start <= len(self._lines):
            raise Mistake(start, "this is not TOML: a quote or a bracket is never closed")

    def _replace(self, lines: range, text: str) -> None:
        before, after = self._lines[: lines.start - 1], self._lines[lines.stop - 1 :]
        self._take("".join([*before, text, *after]))

    def update(self, table: TomlTable, values: Mapping[str, object]) -> None:
        """Give `table` these keys and no others."""
        import tomlkit

        start = table.lines.start + bool(table.header)
        body = tomlkit.parse(self._text(lines := range(start, table.lines.stop)))
        for key in table.values.keys() - values.keys():
            del body[key]
        body.update({key: new for key, new in values.items() if table.values.get(key) != new})
        self._replace(lines, body.as_string())

    def append(self, name: str, values: Mapping[str, object]) -> None:
        """Add a table `[[name]]` at the end."""
        gap = "\n" if self._lines and self._lines[-1].strip() else ""
        self._take("".join([*self._lines, f"{gap}[[{name}]]\n"]))
        self.update(self.tables[-1], values)

    def remove(self, table: TomlTable) -> None:
        """Lines that are only a comment stay."""
        start, stop = table.lines.start, table.lines.stop
        gone = {start}.union(*table.key_lines.values())
        kept = "".join(self._lines[n - 1] for n in table.lines if n not in gone).strip("\n")
        start -= start > 1 and not kept and not self._lines[start - 2].strip()
        self._replace(range(start, stop), kept and f"{kept}\n")
