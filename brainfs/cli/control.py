"""The commands that wait for a daemon, stop it, or settle its refused changes."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import click

from brainfs.cli.alerts import warn_after_sync
from brainfs.cli.inside import inside
from brainfs.cli.progress import Progress
from brainfs.cli.shared import MOUNTPOINT, answer_options, count, say, warn
from brainfs.cli.visit import visit
from brainfs.daemon import attached, mounts
from brainfs.daemon.client import Client, DeadMount, ask
from brainfs.daemon.failure import Failure
from brainfs.daemon.messages.sending import AnswerHalt, Discard, Export, Retry, Sync
from brainfs.daemon.messages.status import GetStatus, Leave, Status
from brainfs.daemon.remarks import remarks

# Longer than a daemon takes over its last changes.
_EXIT_WAIT = 90.0
_Answer = Literal["confirm", "undo"]


def _status(mountpoint: str) -> Status:
    return ask(mountpoint, GetStatus(), wait=10)


@contextlib.contextmanager
def _progress(mountpoint: str) -> Iterator[None]:
    """Show how the queue shrinks, on a terminal only."""
    if not sys.stderr.isatty():
        yield
        return
    done, bar = threading.Event(), Progress("sending")

    def show() -> None:
        with contextlib.suppress(Failure, OSError):
            while not done.wait(0.1):
                state = _status(mountpoint)
                if not done.is_set():
                    bar.count_down(state.pending + state.to_compare)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(1)
        bar.close()


def _sync(mountpoint: str, timeout: float | None, answer: _Answer | None = None) -> None:
    wait = None if timeout is None else timeout + 10
    with _progress(mountpoint):
        ask(mountpoint, AnswerHalt(answer) if answer else Sync(timeout), wait=wait)


@click.command()
@click.argument("mountpoint", default=".", metavar="[PATH]", **MOUNTPOINT)
@click.option("--timeout", type=click.FloatRange(0, 1e6), metavar="SECONDS", help="Give up then.")
@answer_options
def sync(mountpoint: str, timeout: float | None, answer: _Answer | None) -> None:
    """Wait until the server has every change.

    In an attached folder, it also waits until the folder has every change of the brain's. Warnings
    that 'brainfs status' has, as of replaced words, go to standard error.

    \b
    Example:
      cp -r notes ~/brain/ && brainfs sync ~/brain --timeout 60
    """
    mountpoint = inside(mountpoint, "syncs").mountpoint
    try:
        _sync(mountpoint, timeout, answer)
    except Failure as failure:
        state = _status(mountpoint)
        warn_after_sync(state)
        refusals = (f"{item.path!r} was refused: {item.reason}" for item in state.refused)
        queued = f", {count(state.pending, 'change')} still queued"
        queued = queued if state.pending or not state.attached else ""
        raise Failure(f"not synced{queued}: {next(refusals, failure)}") from None
    warn_after_sync(_status(mountpoint))


@click.command()
@click.argument("mountpoint", **MOUNTPOINT)
def unmount(mountpoint: str) -> None:
    """Send what is pending, then unmount.

    What cannot be sent stays in the journal, and goes out at the next mount.

    \b
    Example:
      brainfs unmount ~/brain
    """
    stop(mounts.resolve(mountpoint))


@click.command()
@click.argument("folder", **MOUNTPOINT)
def detach(folder: str) -> None:
    """Send what is pending, then stop keeping FOLDER in step. Its files stay.

    The next attach merges what has changed in the meantime.

    \b
    Example:
      brainfs detach ~/notes
    """
    stop(mounts.resolve(folder))


def stop(mountpoint: str) -> None:
    """Unmount or detach, after sending what can be sent."""
    is_attached = attached.is_listed(mountpoint) and not mounts.find_ours(mountpoint)
    start = "attach" if is_attached else "mount"
    try:
        before = _status(mountpoint)
    except DeadMount:
        if is_attached:
            attached.unlist(mountpoint)
        else:
            mounts.unmount(mountpoint, lazy=True)
        warn(f"the daemon of {mountpoint} had died; the next {start} sends what it had queued")
        return
    with contextlib.suppress(Failure):
        _sync(mountpoint, None if before.connected else 2)
    with Client(mountpoint) as client:
        updates = client.stream(Leave(), wait=_EXIT_WAIT)
        next(updates)
        if not is_attached:
            _unmount_when_idle(mountpoint)
        try:
            after = next(updates)
        except Failure as failure:  # As when a container still has the mount.
            warn(f"{failure}; anything unsent is kept in {before.state_dir}")
            return
    _wait_for_exit(Path(before.state_dir), mountpoint)
    for line in remarks(after):
        warn(line)
    if after.halted or after.problems:
        warn(after.halted or f"{count(len(after.problems), 'path')} could not be synced")
    if after.pending:
        paths = ", ".join(repr(item.path) for item in after.queue[:5])
        warn(
            f"{count(after.pending, 'change')} still queued ({paths}"
            f"{', …' if after.pending > 5 else ''}), kept in {after.state_dir}; "
            f"{start} the brain here again to send them, or see 'brainfs status'"
        )


def _wait_for_exit(folder: Path, mountpoint: str) -> None:
    """The daemon has gone once its state folder is free, or a new mount has taken it."""
    from brainfs.daemon.state import is_occupied

    deadline = time.monotonic() + 10
    while is_occupied(folder) and not mounts.find(mountpoint) and time.monotonic() < deadline:
        time.sleep(0.005)


def _unmount_when_idle(mountpoint: str) -> None:
    """A program that has just ended can keep the mount busy for a moment."""
    for _ in range(3):
        with contextlib.suppress(Failure):
            mounts.unmount(mountpoint)
            return
        time.sleep(0.1)
    mounts.unmount(mountpoint)


def own_mounts() -> list[str]:
    """This user's mounts and attached folders."""
    points = [mount.path for mount in mounts.ours() if os.getuid() in (0, mount.owner)]
    return points + attached.folders()


def _relative(mountpoint: str, paths: tuple[str, ...]) -> list[str]:
    return [path.removeprefix(mounts.resolve(mountpoint) + "/") for path in paths]


def _settle(mountpoint: str, request: Retry | Export | Discard, done: str) -> None:
    mountpoint = mounts.resolve(mountpoint)
    if mountpoint not in own_mounts() and attached.state_of(mountpoint):
        visit(mountpoint, "reads" if isinstance(request, Export) else "changes")
    paths = ask(mountpoint, request)
    for path in paths:
        say(f"{done} {path}")
    if not paths:
        say(f"nothing to {type(request).__name__.lower()}")


@click.command()
@click.argument("mountpoint", **MOUNTPOINT)
@click.argument("paths", nargs=-1)
def retry(mountpoint: str, paths: tuple[str, ...]) -> None:
    """Send refused changes again: those at PATHS, or all.

    \b
    Example:
      brainfs retry ~/brain wiki/plan.md
    """
    _settle(mountpoint, Retry(_relative(mountpoint, paths)), "sent")


@click.command()
@click.argument("mountpoint", **MOUNTPOINT)
@click.argument("folder", **MOUNTPOINT)
@click.argument("paths", nargs=-1)
def export(mountpoint: str, folder: str, paths: tuple[str, ...]) -> None:
    """Copy unsent files into FOLDER: those at PATHS, or all.

    \b
    Example:
      brainfs export ~/brain ~/rescued
    """
    target = Path(folder).resolve()
    if target.is_relative_to(mounts.resolve(mountpoint)):
        raise Failure("the folder is inside the mount; pick one outside it")
    _settle(mountpoint, Export(_relative(mountpoint, paths), str(target)), "exported")


@click.command()
@click.argument("mountpoint", **MOUNTPOINT)
@click.argument("paths", nargs=-1, required=True)
def discard(mountpoint: str, paths: tuple[str, ...]) -> None:
    """Give up the refused changes at PATHS, for good.

    \b
    Example:
      brainfs discard ~/brain wiki/plan.md
    """
    _settle(mountpoint, Discard(_relative(mountpoint, paths)), "discarded")
