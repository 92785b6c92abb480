"""Gets a patch safely onto a terminal, in colour and through a pager."""

import contextlib
import itertools
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterable, Iterator

import click

from brainfs.text.patch import PatchLine

# Control characters, bytes that are not UTF-8, and marks that turn the direction of text.
_UNSAFE = re.compile("[\0-\x08\n-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_COLOURS = {"+": "32", "-": "31", "@": "36", "header": "1", "change": "33"}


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
