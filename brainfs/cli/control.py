"""The commands that talk to a running daemon."""

import contextlib
import json
import os
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

import click
import msgspec

from brainfs.cli.alerts import warn_of
from brainfs.cli.fetch import describe_replica
from brainfs.cli.inside import inside
from brainfs.cli.progress import Progress
from brainfs.cli.shared import MOUNTPOINT, answer_options, count, say, warn
from brainfs.daemon import attached, mounts
from brainfs.daemon.client import Client, DeadMount, ask
from brainfs.daemon.failure import Failure
from brainfs.daemon.messages.sending import AnswerHalt, Discard, Export, Retry, Sync
from brainfs.daemon.messages.status import Alert, GetStatus, Leave, Status

_LISTED = 20
# Longer than a daemon takes over its last changes.
_EXIT_WAIT = 90.0
_Answer = Literal["confirm", "undo"]


class _NoStatus(NamedTuple):
    """A mount or a folder whose daemon does not say how it is."""

    mountpoint: str
    problem: str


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
    mountpoint = inside(mountpoint).mountpoint
    if answer and not _status(mountpoint).attached:
        raise Failure(f"--{answer}-deletes is for an attached folder, and {mountpoint} is a mount")
    try:
        _sync(mountpoint, timeout, answer)
    except Failure as failure:
        state = _status(mountpoint)
        warn_of(state.alerts)
        refusals = (f"{item.path!r} was refused: {item.reason}" for item in state.refused)
        queued = f", {count(state.pending, 'change')} still queued"
        queued = queued if state.pending or not state.attached else ""
        raise Failure(f"not synced{queued}: {next(refusals, failure)}") from None
    warn_of(_status(mountpoint).alerts)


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


@click.command()
@click.argument("mountpoint", required=False, metavar="[PATH]", **MOUNTPOINT)
@click.option("--json", "as_json", is_flag=True, help="An object, or a list for all mounts.")
def status(mountpoint: str | None, as_json: bool) -> None:
    """Show the connection, pending changes, refusals and conflicts.

    Without a path it shows each mount and folder, also the remembered ones that are not running.

    \b
    Examples:
      brainfs status
      brainfs status ~/brain --json | jq .pending
    """
    states: list[Status | _NoStatus]
    if mountpoint is None:
        states, remembered = _all_states()
    else:
        states, remembered = [_status(inside(mountpoint).mountpoint)], set()
    others = _add_stranded([state for state in states if isinstance(state, Status)])
    if as_json and mountpoint is None:
        marked = [_as_json(s) | {"remembered": s.mountpoint in remembered} for s in states]
        click.echo(json.dumps(marked, indent=2))
    elif as_json:
        click.echo(json.dumps(_as_json(states[0]), indent=2))
    elif not states:
        say("no brains are mounted")
    else:
        for state in states:
            for line in _describe(state, is_remembered=state.mountpoint in remembered):
                say(line)
    if mountpoint is None:
        for line in others:
            (warn if as_json else say)(line)


def _all_states() -> tuple[list[Status | _NoStatus], set[str]]:
    """Also of those that `up` would start. The set has the paths that are remembered."""
    from brainfs.daemon import remembered

    entries, mistakes = remembered.load()
    for mistake in mistakes:
        warn(mistake)
    stopped = {entry.path: entry.not_running for entry in entries if not entry.is_running()}
    states = [_state_or_problem(path) for path in own_mounts() if path not in stopped]
    return states + [_NoStatus(*one) for one in stopped.items()], {entry.path for entry in entries}


def _add_stranded(states: list[Status]) -> list[str]:
    """Give each mount an alert for the unsent changes that concern it, and describe the others."""
    from brainfs.daemon import stranded

    others = found = stranded.find()
    for state in states if found else ():
        record = stranded.record_of(Path(state.state_dir))
        identity = record.identity if record else None
        own = [s for s in found if s.concerns(identity, state.mountpoint)]
        state.alerts += [Alert("stranded", left.message, left.command()) for left in own]
        others = [left for left in others if left not in own]
    return [left.line() for left in others]


def own_mounts() -> list[str]:
    """This user's mounts and attached folders."""
    points = [mount.path for mount in mounts.ours() if os.getuid() in (0, mount.owner)]
    return points + attached.folders()


def _state_or_problem(mountpoint: str) -> Status | _NoStatus:
    try:
        return ask(mountpoint, GetStatus(), wait=2)
    except Failure as failure:
        return _NoStatus(mountpoint, str(failure))


def _as_json(state: Status | _NoStatus) -> dict[str, Any]:
    if isinstance(state, _NoStatus):
        return state._asdict() | {"pid": None, "connected": False}
    left_out = () if state.attached else ("halted", "to_compare", "problems")
    return {key: value for key, value in msgspec.to_builtins(state).items() if key not in left_out}


def _describe(state: Status | _NoStatus, *, is_remembered: bool) -> Iterator[str]:
    if isinstance(state, _NoStatus):
        yield state.problem
        return
    yield f"{state.mountpoint}: {state.brain} from {state.server} (pid {state.pid})"
    connection = "connected" if state.connected else f"offline: {state.problem}"
    yield f"  connection  {connection}{', following events' if state.events else ''}"
    age = f", the oldest for {state.oldest_pending_seconds:.0f} s" if state.pending else ""
    yield f"  pending     {count(state.pending, 'change')}{age}"
    if state.halted:
        yield f"  halted      {state.halted}"
    elif state.to_compare:
        yield f"  comparing   {count(state.to_compare, 'path')}"
    if state.replica and not state.attached:
        wiped = any(alert.kind == "wipe" for alert in state.alerts)
        yield f"  here        {describe_replica(state.replica, wiped=wiped)}"
    if embedding := state.embedding:
        done = f"{embedding.embedded:,} of {count(embedding.files, 'file')}"
        remark = embedding.problem or f"the model is {embedding.model}"
        yield f"  embedded    {done}; {remark}"
    for alert in state.alerts:
        yield f"  warning     {alert.message}"
        if alert.command:
            yield f"  to mend it  {alert.command}"
    waiting = [item for item in state.queue if not item.refusal]
    for label, lines in (
        ("queued", [f"{q.action} {q.path} ({q.age:.0f} s)" for q in waiting]),
        ("refused", [f"{item.path}: {item.reason}" for item in state.refused]),
        ("not synced", [f"{one.path}: {one.cause}" for one in state.problems]),
        ("conflict", state.conflicts),
        (
            "raced",
            [
                f"{item.path}: a write made just before {item.time} may be lost"
                for item in state.possible_overwrites
            ],
        ),
        ("damaged", [f"a journal was set aside in {path}" for path in state.damaged_journals]),
        ("history", [state.history.problem] if state.history and state.history.problem else []),
        ("last error", [state.last_error] if state.last_error else []),
        ("remembered", ["'brainfs up' starts it"] if is_remembered else []),
        ("state", [state.state_dir]),
        ("version", [state.version]),
    ):
        for line in lines[:_LISTED]:
            yield f"  {label:<11} {line}"
        if len(lines) > _LISTED:
            yield f"  {label:<11} and {len(lines) - _LISTED} more; see --json"
    if state.refused:
        yield "  For refused changes, see 'brainfs retry', 'brainfs export' and 'brainfs discard'."


def _relative(mountpoint: str, paths: tuple[str, ...]) -> list[str]:
    return [path.removeprefix(mounts.resolve(mountpoint) + "/") for path in paths]


def _settle(mountpoint: str, request: Retry | Export | Discard, done: str) -> None:
    paths = ask(mounts.resolve(mountpoint), request)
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
