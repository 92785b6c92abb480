"""The commands that show a brain's past."""

import io
import itertools
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import click
import msgspec

from brainfs.cli.inside import Inside, check_can_follow, inside
from brainfs.cli.patch import show
from brainfs.cli.shared import count, warn
from brainfs.daemon.messages.history import (
    Change,
    Diff,
    Difference,
    Log,
    Page,
    PastFile,
    ReadContents,
)
from brainfs.stores.base import MIB, in_groups
from brainfs.stores.errors import printable
from brainfs.text import when
from brainfs.text.patch import File, PatchLine, patch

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


def _patches(place: Inside, pairs: Iterable[Difference]) -> Iterator[Iterator[PatchLine]]:
    """That of each pair. One request brings the bytes for many, and those of a log only once."""

    def contents(*some: Difference) -> list[tuple[int, int]]:
        sides = (side for one in some for side in (one.old, one.new))
        return [side.content for side in sides if side and side.content]

    def file(past: PastFile | None) -> File | None:
        if past is None:
            return None
        data = past.content and streams[past.content[0]][: past.content[1]]
        return File(place.shown(past.path), data, past.mode)

    for group in in_groups(pairs, 500, 16 * MIB, lambda pair: sum(n for _, n in contents(pair))):
        longest = dict(sorted(contents(*group)))
        with place.daemon() as client:
            received = io.BytesIO(b"".join(client.stream(ReadContents([*longest.items()]))))
        streams = {stream: received.read(size) for stream, size in longest.items()}
        yield from (patch(file(one.old), file(one.new)) for one in group)


def _by(pair: Difference) -> str:
    return printable(f"by {', '.join(pair.by)}", 5000) if pair.by else ""


def _with_authors(pair: Difference, patch: Iterable[PatchLine]) -> list[PatchLine]:
    """They stand where `patch` and `git apply` pass over them: after a hunk's range, or last."""
    lines, by = list(patch), _by(pair)
    if by and lines and all(line.role != "@" for line in lines):
        return [*lines, PatchLine(by, "@")]
    return [PatchLine(f"{t} {by}" if by and role == "@" else t, role) for t, role in lines]


def _stat(place: Inside, pairs: Sequence[Difference]) -> Iterator[PatchLine]:
    total: Counter[str] = Counter()
    files = filter(None, (pair.new or pair.old for pair in pairs))
    names = [printable(place.shown(file.path), 5000) for file in files]
    width = max(map(len, names), default=0)
    for name, pair, own in zip(names, pairs, _patches(place, pairs), strict=True):
        total += (lines := Counter(line.role for line in own))
        yield PatchLine(f"{name:<{width}} | +{lines['+']} -{lines['-']}  {_by(pair)}".rstrip())
    if pairs:
        yield PatchLine(f"{count(len(set(names)), 'file')} changed, +{total['+']} -{total['-']}")


def _pages(place: Inside, request: Log) -> Iterator[Page]:
    with place.daemon() as client:
        problem = yield from client.stream(request)
    if problem:
        warn(problem)


def _as_json(place: Inside, change: Change, patch: Iterable[PatchLine]) -> Iterator[PatchLine]:
    fields = msgspec.to_builtins(change)
    del fields["differences"]
    fields |= {key: place.shown(fields[key]) for key in ("path", "from") if fields[key]}
    if change.differences is not None:
        fields["patch"] = "".join(f"{line.text}\n" for line in patch)
    yield PatchLine(json.dumps(fields))


def byline(author: str | None, reason: str | None) -> str:
    """Who made a version, and why. This program's own reasons only repeat the action."""
    reason = None if reason and reason.startswith("brainfs: ") else reason
    return printable(": ".join(filter(None, (author, reason))))


def _as_text(place: Inside, change: Change, patch: Iterable[PatchLine]) -> Iterator[PatchLine]:
    name = printable(place.shown(change.path), 5000)
    if change.action == "rename" and change.source:
        name = f"{printable(place.shown(change.source), 5000)} -> {name}"
    origin = "" if change.action == "found" else change.origin
    time = when.local(when.parse_when(change.time))
    text = f"{change.version:<5} {time}  {origin:<9}  {change.action:<8}  {name}"
    text += f"  ({said})" if (said := byline(change.author, change.reason)) else ""
    text += "" if change.kept else "  [bytes not kept]"
    if change.written:
        text += f"  [as written: {', '.join(change.written)}]"
    yield PatchLine(text, "" if change.differences is None else "change")
    if change.differences is not None:
        yield from patch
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
    if follow:
        check_can_follow(path)
    place = inside(path)

    def lines(page: Page) -> Iterator[PatchLine]:
        for alert in page.alerts:
            undo = alert.command and f"To undo it: {alert.command}"
            for text in filter(None, (alert.message, undo)):
                if as_json:
                    warn(text)
                else:
                    yield PatchLine(printable(text, 20_000), "change")
        patches = _patches(place, (pair for one in page.changes for pair in one.differences or ()))
        for change in page.changes:
            own = itertools.chain(*itertools.islice(patches, len(change.differences or ())))
            yield from (_as_json if as_json else _as_text)(place, change, own)

    pages = _pages(place, Log(place.path, since, with_patch, by, most, follow))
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
    with place.daemon() as client:
        reply = client.ask(Diff(place.path, since, version, by))
    if reply.problem:
        warn(reply.problem)
    if since is not None and since < reply.horizon:
        warn(f"history begins at {when.local(reply.horizon)}")
    patches = map(_with_authors, pairs := reply.differences, _patches(place, pairs))
    show(_stat(place, pairs) if stat else itertools.chain.from_iterable(patches))
