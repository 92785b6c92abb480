"""What the commands that start a daemon share: their options, and the start itself."""

import contextlib
import gc
import logging
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from brainfs.cli import options
from brainfs.cli.progress import Progress
from brainfs.cli.shared import F, absolute, branch_option, locate, place_options, say, warn
from brainfs.daemon import mounts
from brainfs.daemon.background import Main, detach

if TYPE_CHECKING:
    from brainfs.daemon.places import Place
    from brainfs.daemon.run import Launch


def _debug(context: click.Context, option: click.Parameter, is_given: bool) -> None:
    if is_given:
        logging.getLogger("brainfs").setLevel(logging.DEBUG)


def daemon_options(command: F) -> F:
    for option in (
        click.option("-o", "extra", multiple=True, metavar="OPTION,…", help="Mount options."),
        click.option(
            "--state-dir",
            type=click.Path(file_okay=False),
            metavar="DIR",
            callback=absolute,
            help="Keep the journal, the cache and the log here.",
        ),
        click.option("-f", "--foreground", is_flag=True, help="Do not go into the background."),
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


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """A daemon's modules are many objects and no garbage, so none is looked for among them."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def plan_of(
    name: str, mountpoint: str, given: options.Options, state_dir: Path | None, foreground: bool
) -> "Launch":
    with importing():
        from brainfs.daemon.repository import Repository
        from brainfs.daemon.run import Launch
        from brainfs.engine.data.settings import Settings

    if not mountpoint:
        raise click.UsageError("the mount point is empty")
    repository = Repository.named(name)
    return Launch(
        mounts.resolve(mountpoint),
        repository.name if repository else name,
        Settings(**given.settings),
        frozenset(given.kernel),
        state_dir or given.paths.get("state_dir"),
        nonempty="nonempty" in given.flags,
        adopt="adopt" in given.flags,
        foreground=foreground,
        lasting_options=tuple(given.lasting),
        create="create" in given.flags,
    )


def launch(
    main: Main, plan: "Launch", *, quiet: bool = False, then: Callable[[], None] | None = None
) -> None:
    """`then` is called once the daemon is ready."""
    bar = Progress("syncing")

    def announce(line: str, warnings: list[str]) -> None:
        bar.close()
        for warning in warnings:
            warn(warning)
        if line and not quiet:
            say(line)
        if then:
            then()

    with bar:
        if plan.foreground or plan.is_brief:
            main(announce, bar.count_down)
            return
        said = detach(main, bar.count_down)
    # Under automount, the folder is not ours to look at until mount(8) has returned.
    if not quiet:
        with contextlib.suppress(PermissionError):
            os.stat(plan.mountpoint)
    announce(*said)


def _subdir(text: str) -> str:
    try:
        return options.subdir_of(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a folder's path in a brain") from None


def brain_options(command: F) -> F:
    """`branch`, `create`, `subdir`, `read_only` and `remember`, after the options of the place."""
    for option in (
        click.option("--remember", is_flag=True, help="Have 'brainfs up' start it again."),
        click.option("--read-only", is_flag=True, help="Never change the brain."),
        click.option("--subdir", type=_subdir, metavar="PATH", help="Only this folder of BRAIN."),
        click.option("--create", is_flag=True, help="Make the brain if it does not exist."),
        branch_option,
    ):
        command = option(command)
    return place_options(command)


def gathered(flags: dict[str, Any]) -> options.Options:
    """The `-o` options, with those of `brain_options` laid over them."""
    given = options.parse(flags["extra"])
    given.urls[:0] = flags["urls"]
    given.region = flags["region"] or given.region
    if flags["token_file"]:
        given.paths["token_file"] = flags["token_file"]
    if flags["subdir"]:
        given.settings["subdir"] = flags["subdir"]
    if flags["create"]:
        given.flags.add("create")
    if flags["remember"]:
        given.flags.add("remember")
    if flags["read_only"]:
        given.settings["read_only"] = True
    return given


def place_of(name: str, given: options.Options) -> tuple["Place", str]:
    if home := given.paths.get("home"):
        os.environ["JB_HOME"] = str(home)
    return locate(name, tuple(given.urls), given.paths.get("token_file"), given.region)


def remembering(
    plan: "Launch", given: options.Options, place: "Place", brain: str
) -> Callable[[], None] | None:
    """The `then` for `launch`, if `--remember` was given."""
    if "remember" not in given.flags:
        return None
    from brainfs.cli.remember import prepare

    return prepare(plan, given, place, brain)
