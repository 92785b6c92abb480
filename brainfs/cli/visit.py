"""A command's stay in an attached folder that has no daemon. `daemon/visiting.py` is its host."""

import contextlib
import functools
import os
import sys
import time
from typing import Literal

import click

from brainfs.cli.shared import warn
from brainfs.daemon import attached, client
from brainfs.daemon.client import Client, ask
from brainfs.daemon.failure import Failure
from brainfs.daemon.messages.sending import Sync
from brainfs.daemon.messages.status import GetStatus
from brainfs.daemon.messages.visiting import Depart, Stay

# What a command does. One that `changes` the brain gets a pass before it and after it, and one that
# `syncs` asks for its own. One that `reports` only reads, and shows the warnings itself.
# One that `erases` a text gets no pass before it, and none after it if it fails.
Does = Literal["reads", "reports", "changes", "syncs", "erases"]


def visit(folder: str, does: Does) -> None:
    """Have the folder answer as if it had a daemon, until the command ends."""
    stay = Stay(
        os.urandom(8).hex(), only_reads=does in ("reads", "reports"), erases=does == "erases"
    )
    client.visited.add(folder)
    if (arrived := _arrive(folder, stay)) is None:
        return
    connection, warnings = arrived
    context = click.get_current_context()
    context.with_resource(connection)
    context.call_on_close(functools.partial(_depart, folder, stay))
    for warning in warnings if does == "reads" else ():
        warn(warning)
    if does == "changes":
        with contextlib.suppress(Failure):  # The pass after the command reports it.
            ask(folder, Sync())
    if does in ("changes", "erases"):
        context.call_on_close(functools.partial(_send, folder, does))


def _arrive(folder: str, stay: Stay) -> tuple[Client, list[str]] | None:
    """Join a visit or start one. None if a daemon has come meanwhile."""
    began, has_said, is_started = time.monotonic(), False, False
    while not attached.is_listed(folder):
        if not attached.is_running(folder):
            _start(folder, stay)
            is_started = True
        if is_started or stay.only_reads:
            with contextlib.suppress(Failure), contextlib.ExitStack() as stack:
                connection = stack.enter_context(Client(folder))
                warnings = next(connection.stream(stay))
                stack.pop_all()
                return connection, warnings
        if (waited := time.monotonic() - began) > attached.WAIT:
            raise Failure(f"another brainfs command is still at work in {folder}")
        if waited > 2 and not has_said and sys.stderr.isatty():
            warn(f"waiting for another brainfs command in {folder}")
            has_said = True
        time.sleep(0.05)
    return None


def _start(folder: str, stay: Stay) -> None:
    from brainfs.cli.launch import importing

    with importing():
        from brainfs.daemon import background, visiting

    try:
        background.detach(functools.partial(visiting.visit, folder, stay), lambda left: None)
    except Failure:
        if not attached.is_listed(folder):
            raise


def _send(folder: str, does: Does) -> None:
    """No daemon will send the command's changes later, so it fails if they stay here."""
    ending = sys.exc_info()[1]
    if isinstance(ending, KeyboardInterrupt) or (ending and does == "erases"):
        return
    try:
        ask(folder, Sync())
    except Failure as failure:
        state = ask(folder, GetStatus())
        if isinstance(ending, Failure) or (state.connected and not (state.pending or state.halted)):
            warn(str(failure))
        else:
            raise Failure(f"not synced until the next 'brainfs sync': {failure}") from None


def _depart(folder: str, stay: Stay) -> None:
    with contextlib.suppress(Failure):
        ask(folder, Depart(stay.ticket), wait=attached.WAIT)
