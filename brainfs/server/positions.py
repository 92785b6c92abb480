"""Lets a client find out for certain that a brain has been put back from a backup.

A file has a line for each run of a server: when that began, and when it last wrote to the brain.
A *position* is such a line. A backup has only the start of the file, so it lacks each later one.
"""

import contextlib
import os
import re
import time
from pathlib import Path

from brainfs.stores.brain import extensions as ext

_LINE = re.compile(rb"(\d{19})\.(\d{19})")


class Positions:
    """One brain's. It never fails a request, which at worst gets no position."""

    def __init__(self, file: Path) -> None:
        self._file = file
        # This run's line, and where it is in the file.
        self._began = self._wrote = self._offset = 0

    def headers(self, known: str | None, *, has_written: bool) -> dict[str, str]:
        """For the reply to a client that last saw the position `known`."""
        with contextlib.suppress(OSError):
            self._keep(has_written=has_written)
            if known is not None:
                gap = self._gap(known)
                return {ext.POSITION_HEADER: f"{self._line().decode()} {gap}".strip()}
        return {}

    def _line(self) -> bytes:
        return b"%019d.%019d" % (self._began, self._wrote)

    def _keep(self, *, has_written: bool) -> None:
        """The file is looked at each time, since it may be put back while the server runs."""
        if not self._file.exists():
            self._file.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(self._file, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            if os.pread(descriptor, len(self._line()), self._offset) != self._line():
                self._began = self._wrote = time.time_ns()
                with self._file.open("ab", buffering=0) as file:
                    file.write(b"\n" + self._line())
                    self._offset = file.tell() - len(self._line())
                os.fsync(descriptor)
            elif has_written:
                self._wrote = max(self._wrote + 1, time.time_ns())
                os.pwrite(descriptor, self._line(), self._offset)
        finally:
            os.close(descriptor)

    def _gap(self, known: str) -> str:
        """If `known` has been lost, the two times between which the brain remembers nothing."""
        if not (match := _LINE.fullmatch(known.encode(errors="replace"))):
            return ""
        began, wrote = map(int, match.groups())
        if began == self._began:
            return ""
        runs = {int(one): int(two) for one, two in _LINE.findall(self._file.read_bytes())}
        if runs.get(began, -1) >= wrote:
            return ""
        since = max((last for first, last in runs.items() if first <= began), default=0)
        return f"{since} {min((first for first in runs if first > began), default=self._began)}"
