"""The commands that mount."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from brainfs.cli import options
from brainfs.cli.launch import (
    brain_options,
    daemon_options,
    gathered,
    launch,
    place_of,
    plan_of,
    remembering,
)
from brainfs.cli.shared import (
    MOUNTPOINT,
    helper_source,
    on_branch,
    warn,
)
from brainfs.daemon import mounts
from brainfs.daemon.background import Countdown, Ready
from brainfs.daemon.client import ask
from brainfs.daemon.failure import Failure
from brainfs.daemon.messages.status import GetStatus

if TYPE_CHECKING:
    from brainfs.daemon.run import Launch


def _uncounted(main: Callable[[Ready], None], ready: Ready, countdown: Countdown) -> None:
    """A mount's start has no changes to wait for."""
    main(ready)


def _mount_brain(name: str, plan: "Launch", given: options.Options, *, quiet: bool = False) -> None:
    from brainfs.daemon.mounting import mount_brain

    place, brain = place_of(name, given)
    then = remembering(plan, given, place, brain)
    launch(
        partial(_uncounted, partial(mount_brain, place, brain, plan)), plan, quiet=quiet, then=then
    )


@click.command()
@click.argument("brain")
@click.argument("mountpoint", **MOUNTPOINT)
@brain_options
@daemon_options
def mount(brain: str, mountpoint: str, **flags: Any) -> None:
    """Mount BRAIN as the folder MOUNTPOINT.

    A BRAIN with a slash in it is the path of a folder on this machine. git+URL is a git
    repository.

    \b
    Options for -o:
      ro, allow_other, uid=USER, gid=GROUP, umask=MASK, noexec, sync, nosymfollow, nonempty
      cache_ttl=SECONDS   how long a listing is trusted without an event (1)
      cache_size=SIZE     the content cache's limit (512M)
      history=DAYS        how long earlier versions are kept (30); 0 keeps none
      history_size=SIZE   the history's limit (512M)
      local_only=GLOB:…   names that stay on this machine (.*.sw?:.#*)
      editors=NAME:…      programs that may save while offline (vim, emacs, code, …)
      noprefetch          fetch only what is opened
      noshare             keep new links, executable bits and empty folders on this mount
      adopt               the brain in --state-dir has moved to this URL
      url=, token_file=, region=, subdir=, state_dir=, home=, create   for fstab

    \b
    Examples:
      brainfs mount notes ~/brain --create --remember
      brainfs mount ./notes ~/notes
      brainfs mount git+ssh://git@host/me/memory.git ~/memory --branch notes
      brainfs mount team ~/team --url https://brains.example --token-file ~/.brain-token
      brainfs mount k2v://brains/team ~/team --url http://node1:3904 --url http://node2:3904
    """
    brain, given = on_branch(brain, flags["branch"]), gathered(flags)
    plan = plan_of(brain, mountpoint, given, flags["state_dir"], flags["foreground"])
    _mount_brain(brain, plan, given)


@click.command("mount-helper", hidden=True)
@click.argument("brain")
@click.argument("mountpoint")
@click.option("-o", "extra", multiple=True)
@click.option("-s", "sloppy", is_flag=True)
@click.option("-f", "fake", is_flag=True)
@click.option("-v", "verbose", is_flag=True)
@click.option("-n", is_flag=True, expose_value=False)
@click.option("-t", expose_value=False)
@click.option("-N", "namespace")
def mount_helper(
    brain: str,
    mountpoint: str,
    extra: tuple[str, ...],
    sloppy: bool,
    fake: bool,
    verbose: bool,
    namespace: str | None,
) -> None:
    """What mount(8) runs, with its arguments."""
    from brainfs.system.mounting import enter_namespace

    items = options.items_of(extra)
    given = options.parse((item for item in items if item != "remount"), sloppy=sloppy)
    brain = helper_source(brain, has_server=bool(given.urls))
    if fake:
        return
    if namespace:
        enter_namespace(namespace)
    if "remount" in items:
        _remount(mounts.resolve(mountpoint), given)
    else:
        plan = plan_of(brain, mountpoint, given, None, False)
        _mount_brain(brain, plan, given, quiet=not verbose)


def _remount(mountpoint: str, given: options.Options) -> None:
    """Only the kernel's flags can change. A daemon that is made read-only still sends its queue."""
    from brainfs.system.mounting import remount

    read_only = given.settings.pop("read_only", False)
    if not mounts.find_ours(mountpoint):
        raise Failure(f"{mountpoint} is not a brainfs mount")
    if not read_only and ask(mountpoint, GetStatus(), wait=10).read_only:
        raise Failure(f"{mountpoint} was mounted read-only; unmount it, and mount it again")
    remount(mountpoint, given.kernel | {"ro" if read_only else "rw"})
    if given.settings or given.urls or given.paths or given.region:
        warn("a remount changes only the kernel's flags; other options stay as they were mounted")


def from_httpfs_form(arguments: list[str]) -> list[str]:
    """Rewrite `httpfs -mount MOUNTPOINT COMMAND…`, which is how httpfs itself is called."""
    if arguments[:1] != ["httpfs"] or len(arguments) < 2:
        return arguments
    flag, has_value, value = arguments[1].partition("=")
    rest = [value, *arguments[2:]] if has_value else arguments[2:]
    if flag not in ("-mount", "--mount") or not rest:
        return arguments
    command = rest[2:] if rest[1:2] == ["--"] else rest[1:]
    return ["httpfs", "--foreground", "--", rest[0], *command]


@click.command()
@click.argument("mountpoint", **MOUNTPOINT)
@click.argument("command", nargs=-1)
@click.option("--url", metavar="URL", help="An application that is already running.")
@daemon_options
def httpfs(
    mountpoint: str,
    command: tuple[str, ...],
    url: str | None,
    foreground: bool,
    state_dir: Path | None,
    extra: tuple[str, ...],
) -> None:
    """Mount an httpfs application, read-only.

    COMMAND is started with a free port in $PORT, and ends with the mount.

    \b
    Examples:
      brainfs httpfs ~/app -- python3 app.py
      brainfs httpfs ~/app --url http://127.0.0.1:5000
      brainfs httpfs -mount ~/app python3 app.py    (stays in the foreground)
    """
    if bool(command) == (url is not None):
        raise click.UsageError("give either --url URL or -- COMMAND")
    from brainfs.daemon.application import mount_httpfs

    plan = plan_of("httpfs", mountpoint, options.parse(extra), state_dir, foreground)
    launch(partial(_uncounted, partial(mount_httpfs, url, command, plan)), plan)
