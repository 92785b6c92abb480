"""Gets a patch safely onto a terminal, in colour and through a pager."""

import itertools
import os
import re
import shlex
import sys
from collections.abc import Iterable, Iterator

import click

from brainfs.text.patch import PatchLine

_UNSAFE = re.compile(
    "[\0-\x08\n-\x1f\x7f-\x9f\u2028\u2029"  # Control characters.
    "\ud800-\udfff"  # Bytes that are not UTF-8.
    "\u061c\u200e\u200f\u202a-\u202e\u2066-\u206f"  # Marks that turn the direction of text.
    "\u200b\u2060-\u2065\ufeff\U000e0000-\U000e0fff]"  # What a model reads and a person cannot see.
)
_COLOURS = {"+": "32", "-": "31", "@": "36", "header": "1", "change": "33", "alarm": "1;31"}


def escaped(text: str) -> str:
    """With each character that could mislead a terminal or its reader spelt out."""
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1].replace("\\udc", "\\x"), text)


def _for_a_terminal(line: PatchLine) -> str:
    text = escaped(line.text)
    colour = None if os.environ.get("NO_COLOR") else _COLOURS.get(line.role)
    return f"\x1b[{colour}m{text}\x1b[m\n" if colour else f"{text}\n"


def show(lines: Iterable[PatchLine], *, paged: bool = True) -> None:
    """A terminal gets colour, a pager and no control characters. Anything else gets the bytes."""
    if not sys.stdout.isatty():
        for line in lines:
            sys.stdout.buffer.write(line.text.encode(errors="surrogateescape") + b"\n")
        sys.stdout.buffer.flush()
    elif paged and os.environ.get("PAGER") != "":
        _page(map(_for_a_terminal, lines))
    else:
        click.echo("".join(map(_for_a_terminal, lines)), nl=False, color=True)


def _page(texts: Iterator[str]) -> None:
    """As git does, so that `$PAGER` may be a command line and a short text needs no key."""
    if (first := next(texts, None)) is None:
        return
    os.environ.setdefault("LESS", "FRX")
    if command := os.environ.get("PAGER"):
        os.environ["PAGER"] = shlex.join(["sh", "-c", command])
    with click.get_pager_file(color=True) as pager:
        pager.writelines(itertools.chain([first], texts))
