"""The commands that mount."""

import contextlib
import functools
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from brainfs.cli import options
from brainfs.cli.shared import (
    MOUNTPOINT,
    F,
    absolute,
    helper_source,
    locate,
    place_options,
    say,
    warn,
)
from brainfs.daemon import mounts
from brainfs.daemon.background import Ready, detach

if TYPE_CHECKING:
    from brainfs.daemon.run import Launch


def _debug(context: click.Context, option: click.Parameter, is_given: bool) -> None:
    if is_given:
        logging.getLogger("brainfs").setLevel(logging.DEBUG)


def _mount_options(command: F) -> F:
    for option in (
        click.option("-o", "extra", multiple=True, metavar="OPTION,…", help="Mount options."),
        click.option(
            "--state-dir",
            type=click.Path(file_okay=False),
            metavar="DIR",
            callback=absolute,
            help="Keep the journal, the cache and the log here.",
        ),
        click.option("-f", "--foreground", is_flag=True, help="Run until unmounted."),
        click.option(
            "--debug",
            is_flag=True,
            expose_value=False,
            callback=_debug,
            help="Log each operation and request.",
        ),
    ):
        command = option(command)
    return command


def _plan(
    name: str, mountpoint: str, given: options.Options, state_dir: Path | None, foreground: bool
) -> "Launch":
    from brainfs.daemon.run import Launch
    from brainfs.engine.settings import Settings

    if not mountpoint:
        raise click.UsageError("the mount point is empty")
    return Launch(
        mounts.resolve(mountpoint),
        name,
        Settings(**given.settings),
        frozenset(given.kernel),
        state_dir or given.paths.get("state_dir"),
        nonempty="nonempty" in given.flags,
        adopt="adopt" in given.flags,
        foreground=foreground,
        lasting_options=tuple(given.lasting),
        create="create" in given.flags,
    )


def _launch(main: Callable[[Ready], None], plan: "Launch", *, quiet: bool = False) -> None:
    def announce(line: str, warnings: list[str]) -> None:
        for warning in warnings:
            warn(warning)
        if not quiet:
            say(line)

    if plan.foreground:
        main(announce)
        return
    said = detach(main)
    # Under automount, the folder is not ours to look at until mount(8) has returned.
    if not quiet:
        with contextlib.suppress(PermissionError):
            os.stat(plan.mountpoint)
    announce(*said)


def _mount_brain(
    name: str,
    plan: "Launch",
    given: options.Options,
    token_file: Path | None = None,
    *,
    quiet: bool = False,
) -> None:
    from brainfs.daemon.mounting import mount_brain

    if home := given.paths.get("home"):
        os.environ["JB_HOME"] = str(home)
    token_file = token_file or given.paths.get("token_file")
    place, brain = locate(name, tuple(given.urls), token_file, given.region)
    main = functools.partial(mount_brain, place, brain, plan)
    _launch(main, plan, quiet=quiet)


@click.command()
@click.argument("brain")
@click.argument("mountpoint", **MOUNTPOINT)
@place_options
@click.option("--create", is_flag=True, help="Make the brain if it does not exist.")
@click.option("--read-only", is_flag=True, help="Refuse every write.")
@_mount_options
def mount(
    brain: str,
    mountpoint: str,
    urls: tuple[str, ...],
    token_file: Path | None,
    region: str | None,
    create: bool,
    read_only: bool,
    foreground: bool,
    state_dir: Path | None,
    extra: tuple[str, ...],
) -> None:
    """Mount BRAIN as the folder MOUNTPOINT.

    A BRAIN with a slash in it is the path of a folder on this machine.

    \b
    Options for -o:
      ro, allow_other, uid=USER, gid=GROUP, umask=MASK, noexec, nonempty
      cache_ttl=SECONDS   how long a listing is trusted without an event (1)
      cache_size=SIZE     the content cache's limit (512M)
      history=DAYS        how long earlier versions are kept (30); 0 keeps none
      history_size=SIZE   the history's limit (512M)
      local_only=GLOB:…   names that stay on this machine (.*.sw?:.#*)
      editors=NAME:…      programs that may save while offline (vim, emacs, code, …)
      noprefetch          fetch only what is opened
      noshare             keep new links, executable bits and empty folders on this mount
      adopt               the brain in --state-dir has moved to this URL
      url=, token_file=, region=, state_dir=, home=, create   for fstab

    \b
    Examples:
      brainfs mount notes ~/brain --create
      brainfs mount ./notes ~/notes
      brainfs mount team ~/team --url https://brains.example --token-file ~/.brain-token
      brainfs mount k2v://brains/team ~/team --url http://node1:3904 --url http://node2:3904
    """
    given = options.parse(extra)
    given.urls[:0] = urls
    given.region = region or given.region
    if create:
        given.flags.add("create")
    if read_only:
        given.settings["read_only"] = True
    _mount_brain(brain, _plan(brain, mountpoint, given, state_dir, foreground), given, token_file)


@click.command("mount-helper", hidden=True)
@click.argument("brain")
@click.argument("mountpoint")
@click.option("-o", "extra", multiple=True)
@click.option("-s", "sloppy", is_flag=True)
@click.option("-f", "fake", is_flag=True)
@click.option("-v", "verbose", is_flag=True)
@click.option("-n", is_flag=True, expose_value=False)
@click.option("-t", expose_value=False)
def mount_helper(
    brain: str, mountpoint: str, extra: tuple[str, ...], sloppy: bool, fake: bool, verbose: bool
) -> None:
    """What mount(8) runs, with its arguments."""
    given = options.parse(extra, sloppy=sloppy)
    brain = helper_source(brain, has_server=bool(given.urls))
    if not fake:
        _mount_brain(brain, _plan(brain, mountpoint, given, None, False), given, quiet=not verbose)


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
@_mount_options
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

    plan = _plan("httpfs", mountpoint, options.parse(extra), state_dir, foreground)
    _launch(functools.partial(mount_httpfs, url, command, plan), plan)
