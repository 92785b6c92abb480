"""The commands that talk to a running mount."""

import contextlib
import json
import os
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from brainfs.cli.fetch import describe_replica
from brainfs.cli.inside import inside
from brainfs.cli.shared import MOUNTPOINT, count, say, warn
from brainfs.daemon import mounts
from brainfs.daemon.client import Client, DeadMount
from brainfs.daemon.failure import Failure

_LISTED = 20
_BAR = 24
# Longer than a daemon takes over its last changes.
_EXIT_WAIT = 90.0


def _ask(mountpoint: str, command: str, **arguments: Any) -> dict[str, Any]:
    with Client(mountpoint) as client:
        return client.ask(command, **arguments)


@contextlib.contextmanager
def _progress(mountpoint: str) -> Iterator[None]:
    """Show how the queue shrinks, on a terminal only."""
    if not sys.stderr.isatty():
        yield
        return
    done = threading.Event()

    def show() -> None:
        most = 1
        with contextlib.suppress(Failure, OSError):
            while not done.wait(0.1):
                left = _ask(mountpoint, "status")["pending"]
                most = max(most, left)
                bar = ("#" * (_BAR * (most - left) // most)).ljust(_BAR, ".")
                click.echo(
                    f"\r\x1b[Ksending [{bar}] {count(left, 'change')} left", nl=False, err=True
                )

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(1)
        click.echo("\r\x1b[K", nl=False, err=True)


def _sync(mountpoint: str, timeout: float | None) -> None:
    with _progress(mountpoint):
        _ask(mountpoint, "sync", timeout=timeout, wait=None if timeout is None else timeout + 10)


@click.command()
@click.argument("mountpoint", **MOUNTPOINT)
@click.option("--timeout", type=click.FloatRange(0, 1e6), metavar="SECONDS", help="Give up then.")
def sync(mountpoint: str, timeout: float | None) -> None:
    """Wait until the server has every change.

    \b
    Example:
      cp -r notes ~/brain/ && brainfs sync ~/brain --timeout 60
    """
    mountpoint = inside(mountpoint).mountpoint
    _ask(mountpoint, "status")
    try:
        _sync(mountpoint, timeout)
    except Failure as failure:
        state = _ask(mountpoint, "status")
        refused = "".join(f"{item['path']!r} was refused: " for item in state["refused"][:1])
        reason = state["refused"][0]["reason"] if refused else failure
        raise Failure(
            f"not synced, {count(state['pending'], 'change')} still queued: {refused}{reason}"
        ) from None


@click.command()
@click.argument("mountpoint", **MOUNTPOINT)
def unmount(mountpoint: str) -> None:
    """Send what is pending, then unmount.

    What cannot be sent stays in the journal, and goes out at the next mount.

    \b
    Example:
      brainfs unmount ~/brain
    """
    mountpoint = mounts.resolve(mountpoint)
    try:
        before = _ask(mountpoint, "status")
    except DeadMount:
        mounts.unmount(mountpoint, lazy=True)
        warn(f"the daemon of {mountpoint} had died; the next mount sends what it had queued")
        return
    with contextlib.suppress(Failure):
        _sync(mountpoint, None if before["connected"] else 2)
    with Client(mountpoint) as client:
        client.ask("leave")
        _unmount_when_idle(mountpoint)
        try:
            after = client.receive(_EXIT_WAIT)
        except Failure as failure:  # As when a container still has the mount.
            warn(f"{failure}; anything unsent is kept in {before['state_dir']}")
            return
    _wait_for_exit(Path(before["state_dir"]), mountpoint)
    if after["pending"]:
        paths = ", ".join(repr(item["path"]) for item in after["queue"][:5])
        warn(
            f"{count(after['pending'], 'change')} still queued ({paths}"
            f"{', …' if after['pending'] > 5 else ''}), kept in {after['state_dir']}; "
            "mount the brain here again to send them, or see 'brainfs status'"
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
@click.argument("mountpoint", required=False, **MOUNTPOINT)
@click.option("--json", "as_json", is_flag=True, help="An object, or a list for all mounts.")
def status(mountpoint: str | None, as_json: bool) -> None:
    """Show the connection, pending changes, refusals and conflicts.

    \b
    Examples:
      brainfs status
      brainfs status ~/brain --json | jq .pending
    """
    if mountpoint is None:
        states = [_state_or_problem(path) for path in own_mounts()]
    else:
        states = [_ask(inside(mountpoint).mountpoint, "status")]
    others = _add_stranded(states)
    if as_json:
        click.echo(json.dumps(states if mountpoint is None else states[0], indent=2))
    elif not states:
        say("no brains are mounted")
    else:
        for state in states:
            for line in _describe(state):
                say(line)
    if mountpoint is None:
        for line in others:
            (warn if as_json else say)(line)


def _add_stranded(states: list[dict[str, Any]]) -> list[str]:
    """Give each mount an alert for the unsent changes that concern it, and describe the others."""
    from brainfs.daemon import stranded

    others = found = stranded.find()
    for state in (state for state in states if found and state["pid"] is not None):
        record = stranded.record_of(Path(state["state_dir"]))
        identity = record.identity if record else None
        own = [s for s in found if s.concerns(identity, state["mountpoint"])]
        state.setdefault("alerts", []).extend(
            {"kind": "stranded", "message": left.message, "command": left.command()} for left in own
        )
        others = [left for left in others if left not in own]
    return [left.line() for left in others]


def own_mounts() -> list[str]:
    return [
        mount.path
        for mount in mounts.table()
        if mount.fstype == mounts.FSTYPE and os.getuid() in (0, mount.owner)
    ]


def _state_or_problem(mountpoint: str) -> dict[str, Any]:
    try:
        return _ask(mountpoint, "status", wait=2)
    except Failure as failure:
        return {"mountpoint": mountpoint, "pid": None, "connected": False, "problem": str(failure)}


def _describe(state: dict[str, Any]) -> Iterator[str]:
    if state["pid"] is None:
        yield state["problem"]
        return
    yield f"{state['mountpoint']}: {state['brain']} from {state['server']} (pid {state['pid']})"
    connection = "connected" if state["connected"] else f"offline: {state['problem']}"
    yield f"  connection  {connection}{', following events' if state['events'] else ''}"
    age = f", the oldest for {state['oldest_pending_seconds']:.0f} s" if state["pending"] else ""
    yield f"  pending     {count(state['pending'], 'change')}{age}"
    alerts = state.get("alerts", ())
    if "replica" in state:
        wiped = any(alert["kind"] == "wipe" for alert in alerts)
        yield f"  here        {describe_replica(state['replica'], wiped=wiped)}"
    for alert in alerts:
        yield f"  warning     {alert['message']}"
        if alert["command"]:
            yield f"  to mend it  {alert['command']}"
    waiting = [item for item in state["queue"] if not item["refusal"]]
    for label, lines in (
        ("queued", [f"{q['action']} {q['path']} ({q['age']:.0f} s)" for q in waiting]),
        ("refused", [f"{item['path']}: {item['reason']}" for item in state["refused"]]),
        ("conflict", state["conflicts"]),
        (
            "raced",
            [
                f"{item['path']}: a write made just before {item['time']} may be lost"
                for item in state.get("possible_overwrites", ())
            ],
        ),
        ("damaged", [f"a journal was set aside in {path}" for path in state["damaged_journals"]]),
        ("history", list(filter(None, [(state.get("history") or {}).get("problem")]))),
        ("last error", [state["last_error"]] if state["last_error"] else []),
        ("state", [state["state_dir"]]),
    ):
        for line in lines[:_LISTED]:
            yield f"  {label:<11} {line}"
        if len(lines) > _LISTED:
            yield f"  {label:<11} and {len(lines) - _LISTED} more; see --json"
    if state["refused"]:
        yield "  For refused changes, see 'brainfs retry', 'brainfs export' and 'brainfs discard'."


def _settle(command: str, done: str, mountpoint: str, paths: tuple[str, ...], **extra: str) -> None:
    mountpoint = mounts.resolve(mountpoint)
    relative = [path.removeprefix(mountpoint + "/") for path in paths]
    reply = _ask(mountpoint, command, paths=relative, wait=None, **extra)
    for path in reply["paths"]:
        say(f"{done} {path}")
    if not reply["paths"]:
        say(f"nothing to {command}")


@click.command()
@click.argument("mountpoint", **MOUNTPOINT)
@click.argument("paths", nargs=-1)
def retry(mountpoint: str, paths: tuple[str, ...]) -> None:
    """Send refused changes again: those at PATHS, or all.

    \b
    Example:
      brainfs retry ~/brain wiki/plan.md
    """
    _settle("retry", "sent", mountpoint, paths)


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
    _settle("export", "exported", mountpoint, paths, folder=str(target))


@click.command()
@click.argument("mountpoint", **MOUNTPOINT)
@click.argument("paths", nargs=-1, required=True)
def discard(mountpoint: str, paths: tuple[str, ...]) -> None:
    """Give up the refused changes at PATHS, for good.

    \b
    Example:
      brainfs discard ~/brain wiki/plan.md
    """
    _settle("discard", "discarded", mountpoint, paths)
