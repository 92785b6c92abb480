"""`brainfs conflicts` and `brainfs resolve`."""

import json
import os
import re
from collections.abc import Iterator
from typing import Literal

import click
import msgspec

from brainfs.cli.editor import edited
from brainfs.cli.history import PATH, byline
from brainfs.cli.inside import Inside, inside
from brainfs.cli.patch import show
from brainfs.cli.shared import say
from brainfs.daemon.client import ask
from brainfs.daemon.failure import Failure, explain
from brainfs.daemon.messages.conflicts import (
    Conflict,
    EditConflict,
    ListConflicts,
    Resolve,
    ResolveAsEdited,
    Settled,
    Writer,
)
from brainfs.stores.errors import printable
from brainfs.text import when
from brainfs.text.patch import File, PatchLine, patch

_MARKER = re.compile(rb"^(<{7} current|>{7} copy)\b", re.MULTILINE)


def _read(place: Inside, path: str) -> bytes | None:
    """None if there is no such file."""
    try:
        with open(os.open(place.absolute(path), os.O_RDONLY | os.O_NOFOLLOW), "rb") as file:
            return file.read()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None


def _difference(place: Inside, note: str, copy: str) -> Iterator[PatchLine]:
    """From the note to the copy."""
    name = place.shown(note)
    try:
        sides = _read(place, note), _read(place, copy)
    except OSError as error:
        yield PatchLine(f"No difference can be shown: {printable(explain(error))}", "header")
        return
    yield from patch(*(None if data is None else File(name, data) for data in sides))


def _writer(side: Writer | None) -> str:
    if side is None:
        return "there is no such file"
    host = f"on {side.host}" if side.host else None
    who = ", ".join(filter(None, (side.origin, host, byline(side.author, side.reason))))
    return f"{when.local(when.parse_when(side.time))}  {who}".rstrip()


def _as_text(place: Inside, conflict: Conflict) -> Iterator[PatchLine]:
    yield PatchLine(printable(place.shown(conflict.path), 5000), "change")
    yield PatchLine(f"  current  {_writer(conflict.current_by)}")
    if conflict.copy:
        yield PatchLine(f"  copy     {_writer(conflict.copy_by)}")
        yield PatchLine(f"           {printable(place.shown(conflict.copy), 5000)}")
        yield from _difference(place, conflict.path, conflict.copy)
    else:
        yield PatchLine("  An edit here brought it back. It may have been renamed elsewhere.")
    yield PatchLine("")


def _as_json(place: Inside, conflict: Conflict) -> Iterator[PatchLine]:
    lines = _difference(place, conflict.path, conflict.copy) if conflict.copy else ()
    names = {
        "path": place.shown(conflict.path),
        "copy": conflict.copy and place.shown(conflict.copy),
    }
    text = "".join(f"{line.text}\n" for line in lines)
    yield PatchLine(json.dumps(msgspec.to_builtins(conflict) | names | {"patch": text}))


@click.command()
@click.argument("path", default=".", **PATH)
@click.option("--json", "as_json", is_flag=True, help="One object on each line.")
def conflicts(path: str, as_json: bool) -> None:
    """List unresolved conflicts, with who wrote each side and the difference.

    \b
    Example:
      brainfs conflicts ~/brain
    """
    place, lines = inside(path), _as_json if as_json else _as_text
    with place.daemon() as client:
        found = client.ask(ListConflicts(place.path))
    show((line for conflict in found for line in lines(place, conflict)), paged=not as_json)
    if not found and not as_json:
        say("no conflicts")


@click.command()
@click.argument("file", **PATH)
@click.option("--take", type=click.Choice(["current", "copy", "both"]), help="The side to keep.")
@click.option("--edit", is_flag=True, help="Open $EDITOR on a marked-up merge.")
def resolve(file: str, take: Literal["current", "copy", "both"] | None, edit: bool) -> None:
    """Settle a conflict, and remove its copy.

    FILE is the note, which stands for all its copies, or one copy.

    \b
    Examples:
      brainfs resolve plan.md --take both
      brainfs resolve plan.md --edit
    """
    if edit == (take is not None):
        raise click.UsageError("give either --take or --edit")
    place = inside(file, "changes")
    if take:
        with place.daemon() as client:
            reply = client.ask(Resolve(place.path, take))
    else:
        reply = _resolve_in_an_editor(place)
    done = {"current": "kept", "copy": "took the copy of", "both": "joined both sides of"}
    removed = "".join(f", and removed {place.shown(copy)}" for copy in reply.copies)
    say(f"{done.get(take or '', 'merged')} {place.shown(reply.note)}{removed}")


def _resolve_in_an_editor(place: Inside) -> Settled:
    """The markers never reach the brain, where an agent would read them."""
    with place.daemon() as client:
        begun = next(client.stream(EditConflict(place.path)))
        with edited(begun.note, begun.text) as text:
            if _MARKER.search(text):
                raise Failure("conflict markers remain, so nothing was changed")
            return ask(place.mountpoint, ResolveAsEdited(begun.edit, text))
