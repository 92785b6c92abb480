"""The commands that talk to a running daemon."""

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
from brainfs.cli.shared import MOUNTPOINT, ProgressBar, answer_options, count, say, warn
from brainfs.daemon import attached, mounts
from brainfs.daemon.client import Client, DeadMount, named_version
from brainfs.daemon.failure import Failure

_LISTED = 20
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
    done, bar = threading.Event(), ProgressBar("sending")

    def show() -> None:
        with contextlib.suppress(Failure, OSError):
            while not done.wait(0.1):
                state = _ask(mountpoint, "status")
                bar.show(state["pending"] + state.get("to_compare", 0))

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(1)
        bar.clear()


def _sync(mountpoint: str, timeout: float | None, answer: str | None = None) -> None:
    wait = None if timeout is None else timeout + 10
    with _progress(mountpoint):
        _ask(mountpoint, "answer" if answer else "sync", timeout=timeout, answer=answer, wait=wait)


@click.command()
@click.argument("mountpoint", default=".", metavar="[PATH]", **MOUNTPOINT)
@click.option("--timeout", type=click.FloatRange(0, 1e6), metavar="SECONDS", help="Give up then.")
@answer_options
def sync(mountpoint: str, timeout: float | None, answer: str | None) -> None:
    """Wait until the server has every change.

    In an attached folder, it also waits until the folder has every change of the brain's.

    \b
    Example:
      cp -r notes ~/brain/ && brainfs sync ~/brain --timeout 60
    """
    mountpoint = inside(mountpoint).mountpoint
    is_attached = _ask(mountpoint, "status").get("attached")
    if answer and not is_attached:
        raise Failure(f"--{answer}-deletes is for an attached folder, and {mountpoint} is a mount")
    try:
        _sync(mountpoint, timeout, answer)
    except Failure as failure:
        state = _ask(mountpoint, "status")
        refused = "".join(f"{item['path']!r} was refused: " for item in state["refused"][:1])
        reason = state["refused"][0]["reason"] if refused else failure
        queued = f", {count(state['pending'], 'change')} still queued"
        queued = queued if state["pending"] or not is_attached else ""
        raise Failure(f"not synced{queued}: {refused}{reason}") from None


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
    is_attached = attached.is_listed(mountpoint) and not _is_mounted(mountpoint)
    start = "attach" if is_attached else "mount"
    try:
        before = _ask(mountpoint, "status")
    except DeadMount:
        if is_attached:
            attached.unlist(mountpoint)
        else:
            mounts.unmount(mountpoint, lazy=True)
        warn(f"the daemon of {mountpoint} had died; the next {start} sends what it had queued")
        return
    with contextlib.suppress(Failure):
        _sync(mountpoint, None if before["connected"] else 2)
    with Client(mountpoint) as client:
        client.ask("leave")
        if not is_attached:
            _unmount_when_idle(mountpoint)
        try:
            after = client.receive(_EXIT_WAIT)
        except Failure as failure:  # As when a container still has the mount.
            warn(f"{failure}; anything unsent is kept in {before['state_dir']}")
            return
    _wait_for_exit(Path(before["state_dir"]), mountpoint)
    if after.get("halted") or after.get("problems"):
        warn(after["halted"] or f"{count(len(after['problems']), 'path')} could not be synced")
    if after["pending"]:
        paths = ", ".join(repr(item["path"]) for item in after["queue"][:5])
        warn(
            f"{count(after['pending'], 'change')} still queued ({paths}"
            f"{', …' if after['pending'] > 5 else ''}), kept in {after['state_dir']}; "
            f"{start} the brain here again to send them, or see 'brainfs status'"
        )


def _is_mounted(path: str) -> bool:
    return (mount := mounts.find(path)) is not None and mount.fstype == mounts.FSTYPE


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
    if mountpoint is None:
        states = [_state_or_problem(path) for path in own_mounts()]
        _add_remembered(states)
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


def _add_remembered(states: list[dict[str, Any]]) -> None:
    """Mark those that `up` starts, and add the ones that are not running."""
    from brainfs.daemon import remembered

    entries, mistakes = remembered.load()
    for mistake in mistakes:
        warn(mistake)
    paths = {entry.path for entry in entries}
    stopped = [entry for entry in entries if not entry.is_running()]
    states[:] = [s for s in states if all(s["mountpoint"] != entry.path for entry in stopped)]
    states += [_without_a_daemon(entry.path, entry.not_running) for entry in stopped]
    for state in states:
        state["remembered"] = state["mountpoint"] in paths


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
    """This user's mounts and attached folders."""
    return [
        mount.path
        for mount in mounts.table()
        if mount.fstype == mounts.FSTYPE and os.getuid() in (0, mount.owner)
    ] + attached.folders()


def _state_or_problem(mountpoint: str) -> dict[str, Any]:
    try:
        return _ask(mountpoint, "status", wait=2)
    except Failure as failure:
        return _without_a_daemon(mountpoint, str(failure))


def _without_a_daemon(mountpoint: str, problem: str) -> dict[str, Any]:
    return {"mountpoint": mountpoint, "pid": None, "connected": False, "problem": problem}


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
    if state.get("halted"):
        yield f"  halted      {state['halted']}"
    elif state.get("to_compare"):
        yield f"  comparing   {count(state['to_compare'], 'path')}"
    if "replica" in state and not state.get("attached"):
        wiped = any(alert["kind"] == "wipe" for alert in alerts)
        yield f"  here        {describe_replica(state['replica'], wiped=wiped)}"
    if embedding := state.get("embedding"):
        done = f"{embedding['embedded']:,} of {count(embedding['files'], 'file')}"
        remark = embedding["problem"] or f"the model is {embedding['model']}"
        yield f"  embedded    {done}; {remark}"
    for alert in alerts:
        yield f"  warning     {alert['message']}"
        if alert["command"]:
            yield f"  to mend it  {alert['command']}"
    waiting = [item for item in state["queue"] if not item["refusal"]]
    for label, lines in (
        ("queued", [f"{q['action']} {q['path']} ({q['age']:.0f} s)" for q in waiting]),
        ("refused", [f"{item['path']}: {item['reason']}" for item in state["refused"]]),
        ("not synced", [f"{one['path']}: {one['cause']}" for one in state.get("problems", ())]),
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
        ("remembered", ["'brainfs up' starts it"] if state.get("remembered") else []),
        ("state", [state["state_dir"]]),
        ("version", [named_version(state.get("version"))]),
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
