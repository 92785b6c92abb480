"""The commands for what `--remember` has saved."""

import fcntl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import click

from brainfs.cli import options
from brainfs.cli.control import own_mounts, stop
from brainfs.cli.shared import MOUNTPOINT, complain, say
from brainfs.daemon import mounts, remembered
from brainfs.daemon.failure import Failure, explain
from brainfs.daemon.remembered import RememberedEntry
from brainfs.daemon.sockets import private_socket_path


def _start(entry: RememberedEntry) -> tuple[str, str]:
    """Returns what there is to say, and the warnings. Two starts of one entry take turns."""
    try:
        options.parse(entry.options)
    except click.UsageError as error:
        raise Failure(f"{entry.where('options')}: {error.message}") from None
    with private_socket_path(entry.path).with_suffix(".up").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if entry.is_running():
            return f"{entry.path} is running already", ""
        result = subprocess.run(
            [sys.executable, "-P", "-m", "brainfs", *entry.arguments()],
            env=entry.environment(),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
    if result.returncode:
        last_line = result.stderr.strip().rpartition("\n")[2]
        cause = last_line.removeprefix("brainfs: ").removeprefix("Error: ") or "it was interrupted"
        raise Failure(f"{entry.where()}: {entry.path} did not start: {cause}")
    return result.stdout.strip(), result.stderr


@click.command()
def up() -> None:
    """Start each remembered mount and folder that is not running.

    They start side by side, and one that fails stops no other. The exit code is then 1. The list
    is ~/.config/brainfs/mounts.toml, which you may edit.

    \b
    Examples:
      brainfs mount notes ~/brain --remember
      brainfs up
      systemctl --user enable --now brainfs-up    (runs it at each login)
    """
    entries, failures = remembered.load()
    if not (entries or failures):
        say("nothing is remembered; add --remember to 'brainfs mount' or 'brainfs attach'")
    for mistake in failures:
        complain(mistake)
    with ThreadPoolExecutor(len(entries) or 1) as pool:
        for start in [pool.submit(_start, entry) for entry in entries]:
            try:
                line, warnings = start.result()
            except (Failure, OSError) as error:
                failures.append(explain(error))
                complain(failures[-1])
            else:
                click.echo(warnings, nl=False, err=True)
                say(line)
    sys.exit(bool(failures))


@click.command()
def down() -> None:
    """Unmount and detach all that is remembered, until the next 'brainfs up'.

    Each first sends what is pending. One that is busy stops no other, and the exit code is then 1.

    \b
    Example:
      brainfs down && brainfs up
    """
    entries, failures = remembered.load()
    started = own_mounts()
    for path in (entry.path for entry in reversed(entries) if entry.path in started):
        try:
            stop(path)
            say(f"stopped {path}")
        except (Failure, OSError) as error:
            failures.append(explain(error))
    for failure in failures:
        complain(failure)
    sys.exit(bool(failures))


@click.command()
@click.argument("path", **MOUNTPOINT)
def drop(path: str) -> None:
    """Stop remembering the mount or the folder at PATH.

    That changes only the list. If it is running it goes on, and its files and unsent changes stay.

    \b
    Example:
      brainfs drop ~/brain && brainfs unmount ~/brain
    """
    if not path:
        raise click.UsageError("the path is empty")
    remembered.drop(path := mounts.resolve(path))
    say(f"{path} is no longer remembered")
