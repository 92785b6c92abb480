"""`brainfs attach`: a plain folder in step with a brain."""

import dataclasses
import functools
from collections import Counter
from typing import TYPE_CHECKING, Any

import click

from brainfs.cli.alerts import warn_of
from brainfs.cli.launch import (
    brain_options,
    daemon_options,
    gathered,
    importing,
    launch,
    place_of,
    plan_of,
    remembering,
)
from brainfs.cli.shared import MOUNTPOINT, answer_options, on_branch, say

if TYPE_CHECKING:
    from brainfs.folder.decide import Verdict


@click.command()
@click.argument("brain")
@click.argument("folder", **MOUNTPOINT)
@click.option("--once", is_flag=True, help="Make one pass. Exit with 0 only if both sides agree.")
@click.option("--dry-run", is_flag=True, help="Show what would be done, and change nothing.")
@answer_options
@brain_options
@daemon_options
def attach(brain: str, folder: str, once: bool, dry_run: bool, **flags: Any) -> None:
    """Keep the ordinary FOLDER and BRAIN in step, without FUSE.

    It returns when the first pass is done, and goes on in the background until 'brainfs detach'.
    FOLDER may have files already. One that differs from the brain's is kept beside it. What
    FOLDER/.brainfsignore names, in gitignore's syntax, stays on its own side.

    -o takes the options of 'brainfs mount' that are not the kernel's.

    \b
    Examples:
      brainfs attach notes ~/notes --create --remember
      brainfs attach git@host:me/memory.git ~/memory --remember
      brainfs attach team ~/team --url https://brains.example --dry-run
      brainfs attach team ./memory --subdir memory/project/web --once
    """
    with importing():
        from brainfs.daemon.attaching import Errand, attach_brain, preview

    brain, given = on_branch(brain, flags["branch"]), gathered(flags)
    if unusable := sorted(given.kernel | given.settings.keys() & {"uid", "gid", "umask"}):
        raise click.UsageError(f"-o {unusable[0]} is only for a mount")
    if not folder:
        raise click.UsageError("the folder's name is empty")
    if flags["remember"] and (once or dry_run):
        raise click.UsageError("--remember is not for --once or --dry-run")
    given.settings["prefetch"] = False  # The folder asks for what it needs.
    plan = plan_of(brain, folder, given, flags["state_dir"], flags["foreground"])
    plan = dataclasses.replace(plan, is_attached=True, is_brief=once or dry_run)
    place, name = place_of(brain, given)
    if dry_run:
        _show(preview(place, name, plan))
        return
    main = functools.partial(attach_brain, place, name, plan, Errand(flags["answer"], warn_of))
    launch(main, plan, then=remembering(plan, given, place, name))


def _show(steps: list[tuple[str, "Verdict | str"]]) -> None:
    totals: Counter[str] = Counter()
    for path, step in steps:
        action, cause = ("skip", f": {step}") if isinstance(step, str) else (step.value, "")
        totals[action] += 1
        say(f"{action:<10} {path}{cause}")
    summary = ", ".join(f"{action}: {number}" for action, number in sorted(totals.items()))
    say(f"{summary or 'the folder and the brain agree'}; nothing was changed")
