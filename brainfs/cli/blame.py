"""`brainfs blame`, which says who wrote each line of a file."""

import json
from collections.abc import Iterator, Sequence

import click
import msgspec

from brainfs.cli.history import PATH
from brainfs.cli.inside import inside
from brainfs.cli.patch import show
from brainfs.cli.shared import warn
from brainfs.daemon.messages.history import Blame, BlamedLine
from brainfs.stores.errors import printable
from brainfs.text import when
from brainfs.text.patch import PatchLine


def _as_text(lines: Sequence[BlamedLine]) -> Iterator[str]:
    """A pipe gets no control codes either, since it often ends on a terminal."""
    authors = {line.author: printable(line.author or "?", 60) for line in lines}
    times = {time: when.local(when.parse_when(time)) for time in {line.time for line in lines}}
    width, digits = max(map(len, authors.values()), default=0), len(str(len(lines)))
    for line in lines:
        text = line.text.expandtabs()
        origin = f"{line.version:<5} {times[line.time]}  {authors[line.author]:<{width}}"
        yield f"{origin}  {line.line:>{digits}}  {printable(text, len(text))}"


@click.command()
@click.argument("file", **PATH)
@click.option("--json", "as_json", is_flag=True, help="One object on each line.")
def blame(file: str, as_json: bool) -> None:
    """Show who wrote each line of FILE, and when.

    \b
    Examples:
      brainfs blame plan.md
      brainfs blame plan.md --json | jq -r 'select(.author == "scout").text'
    """
    if not file:
        raise click.UsageError("the path is empty")
    place = inside(file)

    def asked() -> Iterator[list[BlamedLine]]:
        with place.daemon() as client:
            if problem := (yield from client.stream(Blame(place.path))):
                warn(problem)

    lines = [line for page in asked() for line in page]
    texts = (json.dumps(msgspec.to_builtins(one)) for one in lines) if as_json else _as_text(lines)
    show(map(PatchLine, texts), paged=not as_json)
