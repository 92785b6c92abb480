"""Asks a daemon without the time that a command takes to start, also one of an earlier release."""

import json
import os
import socket

import msgspec

from brainfs.daemon import client
from brainfs.daemon.failure import Failure
from brainfs.daemon.messages.history import Forget, Log
from brainfs.daemon.messages.search import ChooseModel
from brainfs.daemon.messages.sending import Sync
from brainfs.daemon.messages.status import GetStatus
from brainfs.daemon.sockets import private_socket_path

_REQUESTS = {"status": GetStatus, "sync": Sync, "forget": Forget, "search-model": ChooseModel}


def ask(path, command, wait, /, **arguments):
    """The reply as JSON."""
    try:
        return msgspec.to_builtins(
            client.ask(str(path), _REQUESTS[command](**arguments), wait=wait)
        )
    except client.OtherVersion:
        return _ask_an_earlier_release(path, command, wait, **arguments)[-1]


def log(path, below, wait=60):
    """The changes as `brainfs log --json` has them, with paths from the brain's root."""
    try:
        with client.Client(str(path)) as daemon:
            pages = list(daemon.stream(Log(below), wait=wait))
    except client.OtherVersion:
        lines = _ask_an_earlier_release(path, "log", wait, path=below)
        return [change for line in lines for change in line.get("versions", ())]
    changes = msgspec.to_builtins([change for page in pages for change in page.changes])
    return [{key: one[key] for key in one if key != "differences"} for one in changes]


def exchange(path, data, wait=60):
    """Send bytes to the daemon of `path`, and return its lines."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(wait)
        connection.connect(os.fspath(private_socket_path(str(path))))
        connection.sendall(data + b"\n")
        with connection.makefile("rb") as lines:
            return [json.loads(line) for line in lines]


def _ask_an_earlier_release(where, command, wait, **arguments):
    lines = exchange(where, json.dumps({"command": command, **arguments}).encode(), wait)
    if "error" in lines[-1]:
        raise Failure(lines[-1]["error"])
    return lines
