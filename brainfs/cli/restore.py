"""`brainfs restore`, which has the daemon bring things back, and says what came of that."""

import contextlib
import itertools
import sys
from collections.abc import Iterable

import click

from brainfs.cli.history import PATH, VERSION, WHEN, Message, replies
from brainfs.cli.inside import Inside, inside
from brainfs.cli.shared import count, say
from brainfs.stores.errors import printable

_LISTED = 20


@click.command()
@click.argument("path", **PATH)
@click.option("--at", help="As it was then.", **WHEN)
@click.option("--version", help="As it was in that version.", **VERSION)
@click.option("--wipe", help="Only what that wipe took; 'brainfs status' names it.", **VERSION)
@click.option("--delete", is_flag=True, help="Also remove the files that did not exist then.")
@click.option("-n", "--dry-run", is_flag=True, help="Only say what would be done.")
def restore(
    path: str, at: int | None, version: int | None, wipe: int | None, delete: bool, dry_run: bool
) -> None:
    """Bring back a file, a folder or the whole brain.

    Without an option, a file gets the content that it had before its last change, and a folder
    gets its deleted files, links and empty folders. A restore is a change like any other, so it can
    be undone too.

    \b
    Examples:
      brainfs restore plan.md
      brainfs restore deleted-folder
      brainfs restore ~/brain --at yesterday --dry-run
    """
    if sum(option is not None for option in (at, version, wipe)) > 1:
        raise click.UsageError("give either --at, --version or --wipe")
    if delete and at is None and version is None:
        raise click.UsageError("--delete needs --at or --version")
    if not path:
        raise click.UsageError("the path is empty")
    place = inside(path)
    choice = {"at": at, "version": version, "wipe": wipe}
    results = replies(place, "bring_back", delete=delete, dry_run=dry_run, **choice)
    sys.exit(_report(place, itertools.takewhile(bool, results), dry_run=dry_run))


def _say(line: str) -> None:
    with contextlib.suppress(BrokenPipeError):  # `| head` must not end it half-way.
        say(line)


def _report(place: Inside, results: Iterable[Message], *, dry_run: bool) -> int:
    """Returns the exit code."""
    newer, outcomes = [], set()
    for result in results:
        name, outcome, detail = place.shown(result["path"]), result["outcome"], result["detail"]
        outcomes.add(outcome)
        if outcome == "kept":
            newer.append(name)
        elif outcome == "left":
            line = f"{name} was left as it is: {detail}"
            click.echo(f"brainfs: {printable(line, 5000)}", err=True)
        else:
            verb = f"would {outcome.removesuffix('d')}" if dry_run else outcome
            _say(f"{verb} {name}{detail and ' '}{detail}")
    if outcomes <= {"kept"}:
        _say("nothing to restore")
    if newer:
        _say(f"kept {count(len(newer), 'newer file')}, which --delete would remove:")
        for name in newer[:_LISTED]:
            _say(f"  {name}")
        if len(newer) > _LISTED:
            _say(f"  and {len(newer) - _LISTED} more")
    return int("left" in outcomes)
