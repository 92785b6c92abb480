"""Differences as a patch in git's format, and getting text safely onto a terminal."""

import contextlib
import difflib
import itertools
import os
import re
import shutil
import signal
import stat
import subprocess
import sys
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import click

_CONTEXT = 3
# Above this many pairs of lines, those that recur often are not matched, to bound the time.
_EXACT_LIMIT = 1_000_000
_ESCAPES = {ord(raw): f"\\{name}" for raw, name in zip('\t\n\r"\\', 'tnr"\\', strict=True)}
# Control characters, bytes that are not UTF-8, and marks that turn the direction of text.
_UNSAFE = re.compile("[\0-\x08\n-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_COLOURS = {"+": "32", "-": "31", "@": "36", "header": "1", "change": "33"}


class PatchLine(NamedTuple):
    """`text` has no newline, and stands for other bytes than UTF-8 with surrogates."""

    text: str
    role: str = ""


class File(NamedTuple):
    name: str
    # None if history does not have the bytes.
    data: bytes | None
    mode: int = 0o644


def quoted(name: str) -> str:
    """As git and `patch` read a name with blanks, quotes or control characters."""
    if name.isprintable() and not re.search(r'[ "\\]', name):
        return name

    def escaped(character: str) -> str:
        if ord(character) in _ESCAPES or character.isprintable():
            return character.translate(_ESCAPES)
        return "".join(f"\\{byte:03o}" for byte in character.encode(errors="surrogateescape"))

    return f'"{"".join(map(escaped, name))}"'


def patch(old: File | None, new: File | None) -> Iterator[PatchLine]:
    """None stands for no file."""
    first, second = old or new, new or old
    assert first and second
    before, after = quoted(f"a/{first.name}"), quoted(f"b/{second.name}")
    one, two = old.data if old else b"", new.data if new else b""
    if one is None or two is None:
        yield PatchLine(
            f"No difference can be shown for {after}: history lacks its bytes", "header"
        )
        return
    if one != two and (b"\0" in one or b"\0" in two):
        yield PatchLine(f"Binary files {before} and {after} differ", "header")
        return
    header = [f"diff --git {before} {after}"]
    if not (old and new):
        mode = stat.S_IFREG | first.mode & 0o777
        header.append(f"{'new' if new else 'deleted'} file mode {mode:o}")
        # `patch` tells an empty file from none only by git's name for it.
        if one == two:
            header.append("index 0000000..e69de29" if new else "index e69de29..0000000")
    elif old.name != new.name:
        header += [f"rename from {quoted(old.name)}", f"rename to {quoted(new.name)}"]
    elif one == two:
        return
    if one != two:
        header += [f"--- {before if old else '/dev/null'}", f"+++ {after if new else '/dev/null'}"]
    yield from (PatchLine(text, "header") for text in header)
    yield from _hunks(lines_of(one), lines_of(two)) if one != two else ()


def lines_of(data: bytes) -> list[str]:
    """Only a newline ends a line, as for `patch`."""
    return re.findall("[^\n]*\n|[^\n]+", data.decode(errors="surrogateescape"))


def differences(old: list[str], new: list[str]) -> list[tuple[int, int, int, int]]:
    """Each range of `old` that gives way to a range of `new`."""
    shortest = min(len(old), len(new))
    head = next((i for i in range(shortest) if old[i] != new[i]), shortest)
    rest = shortest - head
    tail = next((i for i in range(rest) if old[-1 - i] != new[-1 - i]), rest)
    one, two = old[head : len(old) - tail], new[head : len(new) - tail]
    matcher = difflib.SequenceMatcher(None, one, two, autojunk=len(one) * len(two) > _EXACT_LIMIT)
    return [
        (head + start, head + end, head + first, head + last)
        for kind, start, end, first, last in matcher.get_opcodes()
        if kind != "equal"
    ]


def _hunks(old: list[str], new: list[str]) -> Iterator[PatchLine]:
    hunks: list[list[tuple[int, int, int, int]]] = []
    for change in differences(old, new):
        if not hunks or change[0] - hunks[-1][-1][1] > 2 * _CONTEXT:
            hunks.append([])
        hunks[-1].append(change)
    for hunk in hunks:
        lead, trail = min(_CONTEXT, hunk[0][0]), min(_CONTEXT, len(old) - hunk[-1][1])
        position, stop = hunk[0][0] - lead, hunk[-1][1] + trail
        ranges = _range(position, stop), _range(hunk[0][2] - lead, hunk[-1][3] + trail)
        yield PatchLine(f"@@ -{ranges[0]} +{ranges[1]} @@", "@")
        for start, end, first, last in hunk:
            yield from _marked(" ", old[position:start])
            yield from _marked("-", old[start:end])
            yield from _marked("+", new[first:last])
            position = end
        yield from _marked(" ", old[position:stop])


def _range(start: int, end: int) -> str:
    return str(end) if end - start == 1 else f"{start + (end > start)},{end - start}"


def _marked(mark: str, lines: list[str]) -> Iterator[PatchLine]:
    for line in lines:
        yield PatchLine(mark + line.removesuffix("\n"), mark)
        if not line.endswith("\n"):
            yield PatchLine("\\ No newline at end of file")


def _for_a_terminal(line: PatchLine) -> str:
    text = _UNSAFE.sub(lambda match: ascii(match[0])[1:-1].replace("\\udc", "\\x"), line.text)
    colour = None if os.environ.get("NO_COLOR") else _COLOURS.get(line.role)
    return f"\x1b[{colour}m{text}\x1b[m\n" if colour else f"{text}\n"


def show(lines: Iterable[PatchLine], *, paged: bool = True) -> None:
    """A terminal gets colour, a pager and no control characters. Anything else gets the bytes."""
    if not sys.stdout.isatty():
        for line in lines:
            sys.stdout.buffer.write(line.text.encode(errors="surrogateescape") + b"\n")
        sys.stdout.buffer.flush()
    elif paged:
        _page(map(_for_a_terminal, lines))
    else:
        click.echo("".join(map(_for_a_terminal, lines)), nl=False, color=True)


def _page(texts: Iterator[str]) -> None:
    """As git does, so that `$PAGER` may be a command line and a short text needs no key."""
    if (first := next(texts, None)) is None:
        return
    pager = os.environ.get("PAGER", "less" if shutil.which("less") else "")
    if not pager or os.environ.get("TERM") == "dumb":
        sys.stdout.writelines(itertools.chain([first], texts))
        return
    process = subprocess.Popen(
        pager, shell=True, stdin=subprocess.PIPE, env={"LESS": "FRX", **os.environ}
    )
    assert process.stdin
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the pager.
    try:
        with contextlib.suppress(BrokenPipeError), process.stdin:
            for text in itertools.chain([first], texts):
                process.stdin.write(text.encode())
    finally:
        process.wait()
