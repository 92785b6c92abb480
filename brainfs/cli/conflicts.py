"""`brainfs conflicts` and `brainfs resolve`."""

import json
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import click

from brainfs.cli.history import PATH, Message, ask, byline
from brainfs.cli.inside import Inside, inside
from brainfs.cli.patch import show
from brainfs.cli.restore import put
from brainfs.cli.shared import say
from brainfs.daemon.failure import Failure, explain
from brainfs.engine.history import when
from brainfs.stores.errors import printable
from brainfs.text.diff import differences
from brainfs.text.patch import File, PatchLine, lines_of, patch

_MARKER = re.compile(rb"^(<{7} current|>{7} copy)\b", re.MULTILINE)


def _read(place: Inside, path: str) -> bytes | None:
    """None if there is no such file. This program's next edit starts from what it reads."""
    try:
        with open(os.open(place.absolute(path), os.O_RDONLY | os.O_NOFOLLOW), "rb") as file:
            return file.read()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None


def _difference(place: Inside, conflict: Message) -> Iterator[PatchLine]:
    """From the note to the copy."""
    name = place.shown(conflict["path"])
    try:
        sides = [_read(place, conflict[side]) for side in ("path", "copy")]
    except OSError as error:
        yield PatchLine(f"No difference can be shown: {printable(explain(error))}", "header")
        return
    yield from patch(*(None if data is None else File(name, data) for data in sides))


def _writer(side: Message | None) -> str:
    if side is None:
        return "there is no such file"
    host = f"on {side['host']}" if side["host"] else None
    who = ", ".join(filter(None, (side["origin"], host, byline(side))))
    return f"{when.local(when.parse_when(side['time']))}  {who}".rstrip()


def _as_text(place: Inside, conflict: Message) -> Iterator[PatchLine]:
    yield PatchLine(printable(place.shown(conflict["path"]), 5000), "change")
    yield PatchLine(f"  current  {_writer(conflict['current_by'])}")
    if conflict["copy"]:
        yield PatchLine(f"  copy     {_writer(conflict['copy_by'])}")
        yield PatchLine(f"           {printable(place.shown(conflict['copy']), 5000)}")
        yield from _difference(place, conflict)
    else:
        yield PatchLine("  An edit here brought it back. It may have been renamed elsewhere.")
    yield PatchLine("")


def _as_json(place: Inside, conflict: Message) -> Iterator[PatchLine]:
    lines = _difference(place, conflict) if conflict["copy"] else ()
    names = {key: place.shown(conflict[key]) for key in ("path", "copy") if conflict[key]}
    text = "".join(f"{line.text}\n" for line in lines)
    yield PatchLine(json.dumps(conflict | names | {"patch": text}))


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
    found = ask(place, "conflicts")["conflicts"]
    show((line for conflict in found for line in lines(place, conflict)), paged=not as_json)
    if not found and not as_json:
        say("no conflicts")


@click.command()
@click.argument("file", **PATH)
@click.option("--take", type=click.Choice(["current", "copy", "both"]), help="The side to keep.")
@click.option("--edit", is_flag=True, help="Open $EDITOR on a marked-up merge.")
def resolve(file: str, take: str | None, edit: bool) -> None:
    """Settle a conflict, and remove its copy.

    FILE is the note, which stands for all its copies, or one copy.

    \b
    Examples:
      brainfs resolve plan.md --take both
      brainfs resolve plan.md --edit
    """
    if edit == (take is not None):
        raise click.UsageError("give either --take or --edit")
    place = inside(file)
    found = [
        c for c in ask(place, "conflicts")["conflicts"] if place.path in (c["path"], c["copy"])
    ]
    found = [conflict for conflict in found if conflict["copy"] == place.path] or found
    if not found:
        raise Failure(f"{place.shown(place.path)} has no conflict; 'brainfs conflicts' lists them")
    note, copies = found[0]["path"], [conflict["copy"] for conflict in found if conflict["copy"]]
    name = place.shown(note)
    if take in ("copy", "both") and not copies:
        raise Failure(f"{name} has no copy; keep it with --take current, or delete it")
    if take == "copy" and len(copies) > 1:
        raise Failure(f"{name} has {len(copies)} copies; name the one to take")
    if take != "current":
        _combine(place, note, copies, take)
    elif not os.path.lexists(place.absolute(note)) and found[0]["copy"] != place.path:
        raise Failure(f"{name} is gone, so the copy is all there is; take it, or name the copy")
    for copy in copies:
        os.unlink(place.absolute(copy))
    if len(copies) < len(found):
        place._replace(path=note).ask("dismiss")
    done = {"current": "kept", "copy": "took the copy of", "both": "joined both sides of"}
    removed = "".join(f", and removed {place.shown(copy)}" for copy in copies)
    say(f"{done.get(take or '', 'merged')} {name}{removed}")


def _combine(place: Inside, note: str, copies: list[str], take: str | None) -> None:
    current = _read(place, note)
    sides = [data for copy in copies if (data := _read(place, copy)) is not None]
    if len(sides) < len(copies):
        raise Failure("the copy has just been removed")
    if take != "copy" and any(b"\0" in data for data in (current or b"", *sides)):
        raise Failure(f"{place.shown(note)} is not text; use --take current or --take copy")
    merged = sides[0] if take == "copy" else current or b""
    for data in sides if take != "copy" else ():
        merged = joined(merged, data, marked=take is None)
    if take is None:
        merged = _edited(os.path.basename(note), merged)
    if merged != current:
        like = os.lstat(place.absolute(copies[0])) if copies else None
        put(place, note, merged, like and (like.st_mode, like.st_uid, like.st_gid), {})


def joined(current: bytes, copy: bytes, *, marked: bool) -> bytes:
    """Common lines once. Where the sides differ, the current lines and then the copy's."""
    texts = (text if text.endswith(b"\n") or not text else text + b"\n" for text in (current, copy))
    ours, theirs = map(lines_of, texts)
    lines: list[str] = []
    position = 0
    for start, end, first, last in differences(ours, theirs):
        one, two = ours[start:end], theirs[first:last]
        lines += ours[position:start]
        lines += (
            ["<<<<<<< current\n", *one, "=======\n", *two, ">>>>>>> copy\n"]
            if marked
            else one + two
        )
        position = end
    return "".join(lines + ours[position:]).encode(errors="surrogateescape")


def _edited(name: str, text: bytes) -> bytes:
    """The markers never reach the brain, where an agent would read them."""
    editor = os.environ.get("VISUAL") or os.environ.get("EDITOR") or "vi"
    file = Path(tempfile.mkdtemp(prefix="brainfs-resolve-"), name)
    file.write_bytes(text)
    code = subprocess.run(f"{editor} {shlex.quote(str(file))}", shell=True).returncode
    edited = file.read_bytes() if file.exists() else text
    problem = f"the editor exited with code {code}" if code else None
    problem = problem or ("conflict markers remain" if _MARKER.search(edited) else None)
    if problem and edited != text:
        raise Failure(f"{problem}, so nothing was changed; your text is in {file}")
    shutil.rmtree(file.parent)
    if problem:
        raise Failure(f"{problem}, so nothing was changed")
    return edited
