"""The commands that show a brain's past, and the one that erases it."""

import base64
import itertools
import json
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from typing import Any

import click

from brainfs.cli.inside import Inside, inside
from brainfs.cli.patch import show
from brainfs.cli.shared import count, say, warn
from brainfs.daemon.client import Client
from brainfs.daemon.failure import Failure
from brainfs.engine.history import when
from brainfs.stores.errors import printable
from brainfs.text.patch import File, PatchLine, patch

Message = dict[str, Any]
# Not a `click.Path`: the file may be gone, and the mount may be hung.
PATH: dict[str, Any] = {"shell_complete": click.Path().shell_complete}
VERSION: dict[str, Any] = {"type": click.IntRange(1), "metavar": "ID"}


def _moment(_context: object, _option: object, text: str | None) -> int | None:
    try:
        return None if text is None else when.parse_when(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not {when.FORMS}") from None


WHEN: dict[str, Any] = {"metavar": "WHEN", "callback": _moment}


def _author(_context: object, _option: object, name: str | None) -> str | None:
    if name == "":
        raise click.BadParameter("the name is empty")
    return name


AUTHOR: dict[str, Any] = {"metavar": "AUTHOR", "callback": _author}


def replies(place: Inside, command: str, **arguments: Any) -> Generator[Message, None, None]:
    """The daemon's messages about a path. The caller knows which is the last, and stops there."""
    with Client(place.mountpoint) as client:
        try:
            yield client.ask(command, wait=None, path=place.path, **arguments)
            while True:
                yield client.receive(None)
        except Failure as failure:
            raise Failure(f"{place.shown(place.path)}: {failure}") from None


def ask(place: Inside, command: str, **arguments: Any) -> Message:
    return next(replies(place, command, **arguments))


def content(place: Inside, kept: Sequence[int]) -> bytes | None:
    """The bytes of a content that the daemon has named, unless history lacks them."""
    if kept[0] < 0:
        return None
    pieces = itertools.takewhile(bool, replies(place, "content", content=kept))
    return b"".join(base64.b64decode(piece["data"]) for piece in pieces)


def _patch(place: Inside, pair: Sequence[Any]) -> Iterator[PatchLine]:
    def file(path: str, kept: Sequence[int], mode: Sequence[int] | None) -> File:
        return File(place.shown(path), content(place, kept), mode[0] if mode else 0o644)

    return patch(*(file(*side) if side else None for side in pair[:2]))


def _patches(place: Inside, pairs: Sequence[Sequence[Any]]) -> Iterator[PatchLine]:
    return (line for pair in pairs for line in _patch(place, pair))


def _by(pair: Sequence[Any]) -> str:
    return printable(f"by {', '.join(pair[2])}", 5000) if pair[2:] and pair[2] else ""


def _with_authors(place: Inside, pair: Sequence[Any]) -> list[PatchLine]:
    """They stand where `patch` and `git apply` pass over them: after a hunk's range, or last."""
    lines, by = list(_patch(place, pair)), _by(pair)
    if by and lines and all(line.role != "@" for line in lines):
        return [*lines, PatchLine(by, "@")]
    return [PatchLine(f"{t} {by}" if by and role == "@" else t, role) for t, role in lines]


def _stat(place: Inside, pairs: Sequence[Sequence[Any]]) -> Iterator[PatchLine]:
    total: Counter[str] = Counter()
    names = [printable(place.shown((pair[1] or pair[0])[0]), 5000) for pair in pairs]
    width = max(map(len, names), default=0)
    for name, pair in zip(names, pairs, strict=True):
        total += (lines := Counter(line.role for line in _patch(place, pair)))
        yield PatchLine(f"{name:<{width}} | +{lines['+']} -{lines['-']}  {_by(pair)}".rstrip())
    if pairs:
        yield PatchLine(f"{count(len(set(names)), 'file')} changed, +{total['+']} -{total['-']}")


def _pages(place: Inside, command: str, **arguments: Any) -> Iterator[Message]:
    for message in replies(place, command, **arguments):
        if "versions" not in message:
            _mention_problem(message)
            return
        yield message


def _mention_problem(reply: Message) -> None:
    if reply["problem"]:
        warn(reply["problem"])


def _as_json(place: Inside, version: Message) -> Iterator[PatchLine]:
    pairs = version.pop("pairs", None)
    version |= {key: place.shown(version[key]) for key in ("path", "from") if version[key]}
    if pairs is not None:
        version["patch"] = "".join(f"{line.text}\n" for line in _patches(place, pairs))
    yield PatchLine(json.dumps(version))


def byline(side: Message) -> str:
    """Who made a version, and why. This program's own reasons only repeat the action."""
    author, reason = side["author"], side["reason"]
    reason = None if reason and reason.startswith("brainfs: ") else reason
    return printable(": ".join(filter(None, (author, reason))))


def _as_text(place: Inside, version: Message) -> Iterator[PatchLine]:
    name = printable(place.shown(version["path"]), 5000)
    if version["action"] == "rename" and version["from"]:
        name = f"{printable(place.shown(version['from']), 5000)} -> {name}"
    origin = "" if version["action"] == "found" else version["origin"]
    time = when.local(when.parse_when(version["time"]))
    text = f"{version['version']:<5} {time}  {origin:<9}  {version['action']:<8}  {name}"
    text += f"  ({said})" if (said := byline(version)) else ""
    text += "" if version["kept"] else "  [bytes not kept]"
    if written := version.get("written"):
        text += f"  [as written: {', '.join(written)}]"
    yield PatchLine(text, "change" if "pairs" in version else "")
    if "pairs" in version:
        yield from _patches(place, version["pairs"])
        yield PatchLine("")


@click.command()
@click.argument("path", default=".", **PATH)
@click.option("--since", help="Only changes from then on.", **WHEN)
@click.option("--by", help="Only those of this author.", **AUTHOR)
@click.option("-n", "most", type=click.IntRange(0), metavar="N", help="Only the last N.")
@click.option("-p", "--patch", "with_patch", is_flag=True, help="Show each change as a patch.")
@click.option("--follow", is_flag=True, help="Print changes as they come, until interrupted.")
@click.option("--json", "as_json", is_flag=True, help="One object on each line.")
def log(
    path: str,
    since: int | None,
    by: str | None,
    most: int | None,
    with_patch: bool,
    follow: bool,
    as_json: bool,
) -> None:
    """List the changes to PATH, newest first.

    WHEN is a time such as 2h, '2 hours ago', yesterday, 'last monday', 14:30 or 2026-03-01.

    \b
    Examples:
      brainfs log ~/brain --since today
      brainfs log -p -n 3 plan.md
      brainfs log --by scout
      brainfs log --follow --json | jq -r .path
    """
    if follow and most is not None:
        raise click.UsageError("give either -n or --follow")
    place = inside(path)

    def lines(page: Message) -> Iterator[PatchLine]:
        for alert in page.get("alerts", ()):
            said = [
                alert["message"],
                *([f"To undo it: {alert['command']}"] * bool(alert["command"])),
            ]
            for text in said:
                if as_json:
                    warn(text)
                else:
                    yield PatchLine(printable(text, 20_000), "change")
        for version in page["versions"]:
            yield from (_as_json if as_json else _as_text)(place, version)

    pages = _pages(
        place, "follow" if follow else "log", since=since, patch=with_patch, by=by, most=most
    )
    if follow:
        for page in pages:
            show(lines(page), paged=False)
    else:
        show((line for page in pages for line in lines(page)), paged=not as_json)


@click.command()
@click.argument("path", default=".", **PATH)
@click.option("--since", help="From then until now.", **WHEN)
@click.option("--version", help="From that version until now.", **VERSION)
@click.option("--by", help="Each change of this author, and no others.", **AUTHOR)
@click.option("--stat", is_flag=True, help="Only count the lines, file by file.")
def diff(path: str, since: int | None, version: int | None, by: str | None, stat: bool) -> None:
    """Show the last change to PATH, or all since a time, as a patch.

    \b
    Examples:
      brainfs diff plan.md
      brainfs diff ~/brain --since yesterday
      brainfs diff --by scout --since 2h --stat
      brainfs diff --since 2h | patch -p1 -R
    """
    if since is not None and version is not None:
        raise click.UsageError("give either --since or --version")
    place = inside(path)
    reply = ask(place, "diff", since=since, version=version, by=by)
    _mention_problem(reply)
    if since is not None and since < reply["horizon"]:
        warn(f"history begins at {when.local(reply['horizon'])}")
    patches = (line for pair in reply["pairs"] for line in _with_authors(place, pair))
    show(_stat(place, reply["pairs"]) if stat else patches)


@click.command()
@click.argument("path", **PATH)
def forget(path: str) -> None:
    """Erase the past of PATH from this machine and from brainfs serve, for good.

    What the file holds now stays, so edit or delete it first. If a copy has to stay, under any
    name, it is listed and the exit code is 1.

    \b
    Example:
      rm keys.md && brainfs forget keys.md
    """
    if not path:
        raise click.UsageError("the path is empty")
    place = inside(path)
    reply = ask(place, "forget")
    say(f"forgot {count(reply['versions'], 'version')} of {place.shown(place.path)}")
    for other in reply["shared_with"]:
        warn(f"{place.shown(other)} has or had the same content, and keeps it")
    for note in reply["notes"]:
        warn(note)
    for remnant in reply["remains"]:
        warn(remnant)
    if reply["remains"]:
        raise Failure("some of its past remains, as listed above; see to that, and forget it again")
