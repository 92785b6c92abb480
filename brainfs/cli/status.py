"""`brainfs status`, in words and as JSON."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import click
import msgspec

from brainfs.cli.alerts import brief
from brainfs.cli.control import own_mounts
from brainfs.cli.fetch import describe_replica
from brainfs.cli.inside import find, inside
from brainfs.cli.shared import MOUNTPOINT, count, say, warn
from brainfs.daemon.client import ask
from brainfs.daemon.failure import Failure
from brainfs.daemon.messages.status import Alert, GetStatus, ReviewStatus, Status

_LISTED = 20
_UNITS = ((86400, "days"), (3600, "hours"), (60, "minutes"))


class _NoStatus(NamedTuple):
    """A mount or a folder whose daemon does not say how it is."""

    mountpoint: str
    problem: str


@click.command()
@click.argument("mountpoint", required=False, metavar="[PATH]", **MOUNTPOINT)
@click.option("--json", "as_json", is_flag=True, help="An object, or a list for all mounts.")
def status(mountpoint: str | None, as_json: bool) -> None:
    """Show the connection, pending changes, proposals, refusals and conflicts.

    Without a path it shows each mount and folder, also the remembered ones that are not running.
    A folder that has no daemon is shown if you are in it.

    \b
    Examples:
      brainfs status
      brainfs status ~/brain --json | jq .pending
    """
    states: list[Status | _NoStatus]
    if mountpoint is None:
        states, remembered = _all_states()
    else:
        states = [ask(inside(mountpoint, "reports").mountpoint, GetStatus(), wait=10)]
        remembered = set()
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
    with contextlib.suppress(Failure):
        if not (here := find(".")).has_daemon and here.mountpoint not in stopped:
            states.append(_state_or_problem(here.mountpoint, has_daemon=False))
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


def _state_or_problem(mountpoint: str, *, has_daemon: bool = True) -> Status | _NoStatus:
    try:
        if not has_daemon:
            inside(mountpoint, "reports")
        return ask(mountpoint, GetStatus(), wait=2 if has_daemon else 10)
    except Failure as failure:
        return _NoStatus(mountpoint, str(failure))


def _as_json(state: Status | _NoStatus) -> dict[str, Any]:
    if isinstance(state, _NoStatus):
        return state._asdict() | {"pid": None, "connected": False}
    left_out = () if state.attached else ("halted", "to_compare", "problems", "passed_over")
    return {key: value for key, value in msgspec.to_builtins(state).items() if key not in left_out}


def _describe_review(review: ReviewStatus) -> str:
    seconds = review.oldest_waiting_seconds or 0
    unit, name = next((pair for pair in _UNITS if seconds >= 2 * pair[0]), (1, "s"))
    whose = "" if review.may_decide else " of this token"
    age = f"the oldest for {seconds // unit:.0f} {name}"
    return f"{count(review.waiting, 'proposal')}{whose} waiting, {age}; see 'brainfs review'"


def _describe(state: Status | _NoStatus, *, is_remembered: bool) -> Iterator[str]:
    if isinstance(state, _NoStatus):
        yield state.problem
        return
    daemon = f"pid {state.pid}" if state.pid else "no daemon"
    address = state.brain.removeprefix("git+").partition("#")[0]
    name = "" if ":" in address and state.server.startswith(address) else f"{state.brain} from "
    yield f"{state.mountpoint}: {name}{state.server} ({daemon})"
    connected = "connected, following events" if state.events else "connected"
    yield f"  connection  {connected if state.connected else f'offline: {state.problem}'}"
    age = f", the oldest for {state.oldest_pending_seconds:.0f} s" if state.pending else ""
    yield f"  pending     {count(state.pending, 'change')}{age}"
    if state.review and state.review.waiting:
        yield f"  review      {_describe_review(state.review)}"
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
    for alert in brief(state.alerts):
        yield f"  warning     {alert.message}"
        if alert.command:
            yield f"  to mend it  {alert.command}"
    waiting = [item for item in state.queue if not item.refusal]
    for label, lines in (
        ("queued", [f"{q.action} {q.path} ({q.age:.0f} s)" for q in waiting]),
        ("refused", [f"{item.path}: {item.reason}" for item in state.refused]),
        ("not synced", [f"{one.path}: {one.cause}" for one in state.problems]),
        ("passed over", [f"{one.path}: {one.cause}" for one in state.passed_over]),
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
