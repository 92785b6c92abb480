"""`brainfs restore`, which has the daemon bring things back, and says what came of that."""

import contextlib
import sys
from collections.abc import Iterable

import click

from brainfs.cli.history import AUTHOR, PATH, VERSION, WHEN
from brainfs.cli.inside import Inside, inside
from brainfs.cli.patch import show
from brainfs.cli.shared import complain, count, say
from brainfs.daemon.messages.history import Restore
from brainfs.engine.data.past import Restored
from brainfs.text.patch import patch

_LISTED = 20


@click.command()
@click.argument("path", **PATH)
@click.option("--at", help="As it was then.", **WHEN)
@click.option("--version", help="As it was in that version.", **VERSION)
@click.option("--wipe", help="Only what that wipe took; 'brainfs status' names it.", **VERSION)
@click.option("--replaced", is_flag=True, help="Merge back in the words that saves have replaced.")
@click.option("--by", help="Take back only this author's changes.", **AUTHOR)
@click.option("--since", help="With --by, only those from then on.", **WHEN)
@click.option("--delete", is_flag=True, help="Also remove the files that did not exist then.")
@click.option("-n", "--dry-run", is_flag=True, help="Only say what would be done.")
def restore(
    path: str,
    at: int | None,
    version: int | None,
    wipe: int | None,
    replaced: bool,
    by: str | None,
    since: int | None,
    delete: bool,
    dry_run: bool,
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
      brainfs restore ~/brain --by scout --since 2h
      brainfs restore ~/brain --replaced
    """
    if sum(option is not None for option in (at, version, wipe, by)) + replaced > 1:
        raise click.UsageError("give either --at, --version, --wipe, --replaced or --by")
    if since is not None and by is None:
        raise click.UsageError("--since needs --by; to go back to a time, give --at")
    if delete and at is None and version is None:
        raise click.UsageError("--delete needs --at or --version")
    if not path:
        raise click.UsageError("the path is empty")
    place = inside(path, "reads" if dry_run else "changes")
    request = Restore(place.path, at, version, wipe, replaced, by, since, delete, dry_run)
    with place.daemon() as client:
        sys.exit(_report(place, client.stream(request), dry_run=dry_run))


def _say(line: str) -> None:
    with contextlib.suppress(BrokenPipeError):  # `| head` must not end it half-way.
        say(line)


def _report(place: Inside, results: Iterable[Restored], *, dry_run: bool) -> int:
    """Returns the exit code."""
    newer, outcomes = [], set()
    for result in results:
        name, outcome, detail = place.shown(result.path), result.outcome, result.detail
        outcomes.add(outcome)
        if outcome == "kept":
            newer.append(name)
        elif outcome == "left":
            line = f":{result.line}" if result.line else ""
            complain(f"{name}{line} was left as it is: {detail}")
        else:
            verb = f"would {outcome.removesuffix('d')}" if dry_run else outcome
            detail = f"from {place.shown(source)}" if (source := result.moved_from) else detail
            _say(f"{verb} {name}{detail and ' '}{detail}")
            old, new = (
                s and s._replace(name=place.shown(s.name)) for s in (result.old, result.new)
            )
            if old or new:
                show(patch(old, new), paged=False)
    if outcomes <= {"kept"}:
        _say("nothing to restore")
    if newer:
        _say(f"kept {count(len(newer), 'newer file')}, which --delete would remove:")
        for name in newer[:_LISTED]:
            _say(f"  {name}")
        if len(newer) > _LISTED:
            _say(f"  and {len(newer) - _LISTED} more")
    return int("left" in outcomes)
