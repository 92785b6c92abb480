"""The access log: one line of JSON for each request. It never holds a header."""

import contextlib
import os
import sys
import time
from pathlib import Path
from urllib.parse import quote_from_bytes

import msgspec

from brainfs.server.messages import Request
from brainfs.stores.brain.extensions import timestamp

_AS_SENT = "%/?&=+:,;@!$'()*[]"


class AccessLog:
    """Keeps no log."""

    def record(self, peer: str, request: Request, status: int, sent: int, began: float) -> None:
        """`began` is on the monotonic clock."""

    def reopen(self) -> None:
        """Start a new file, after the old one has been rotated away."""


class AccessFile(AccessLog):
    """Appends to `path`, or writes to standard output if that is `-`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor = self._open()

    def _open(self) -> int:
        if self._path == Path("-"):
            return os.dup(sys.stdout.fileno())
        return os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)

    def reopen(self) -> None:
        with contextlib.suppress(OSError):
            self._descriptor, old = self._open(), self._descriptor
            os.close(old)

    def record(self, peer: str, request: Request, status: int, sent: int, began: float) -> None:
        line = {
            "time": timestamp(time.time_ns()),
            "client": peer,
            "method": request.method,
            "target": quote_from_bytes(request.target, _AS_SENT),
            "status": status,
            "bytes": sent,
            "ms": round((time.monotonic() - began) * 1000, 1),
        }
        with contextlib.suppress(OSError):  # A full disk must not stop reads.
            os.write(self._descriptor, msgspec.json.encode(line) + b"\n")
