"""Lets a client find out for certain that a brain has been put back from a backup.

A file has a line for each run of a server: when that began, and when it last wrote to the brain.
A *position* is such a line. A backup has only the start of the file, so it lacks each later one.
The file is inside the brain, since nothing else goes along with every kind of copy of that.
"""

import contextlib
import os
import re
import time
from pathlib import Path

from brainfs.stores.brain import extensions as ext
from brainfs.stores.paths import POSITIONS_FOLDER

_LINE = re.compile(rb"(\d{19})\.(\d{19})")


class Positions:
    """One brain's. It never fails a request, which at worst gets no position."""

    def __init__(self, brain: Path) -> None:
        self._file = brain / POSITIONS_FOLDER / "positions-1"
        # This run's line, and where it is in the file.
        self._began = self._wrote = self._offset = 0

    def headers(self, known: str | None, *, has_written: bool) -> dict[str, str]:
        """For the reply to a client that last saw the position `known`."""
        with contextlib.suppress(OSError):
            if known is not None or self._file.exists():
                self._keep(has_written=has_written)
            if known is not None:
                gap = self._gap(known)
                return {ext.POSITION_HEADER: f"{self._line().decode()} {gap}".strip()}
        return {}

    def run(self) -> int:
        """When this run began, or 0 if the file has lost its line."""
        with contextlib.suppress(OSError), self._file.open("rb", buffering=0) as file:
            if os.pread(file.fileno(), len(self._line()), self._offset) == self._line():
                return self._began
        return 0

    def _line(self) -> bytes:
        return b"%019d.%019d" % (self._began, self._wrote)

    def _keep(self, *, has_written: bool) -> None:
        """The file is looked at each time, since it may be put back while the server runs."""
        if (is_running := self.run()) and not has_written:
            return
        with contextlib.suppress(FileExistsError):
            self._file.parent.mkdir()
            self._file.with_name(".gitignore").write_text("*\n")
        if self._file.resolve() != self._file.parents[1].resolve().joinpath(*self._file.parts[-2:]):
            raise OSError("a link leads out of the brain")
        with self._file.open("r+b" if is_running else "ab", buffering=0) as file:
            if is_running:
                self._wrote = max(self._wrote + 1, time.time_ns())
                os.pwrite(file.fileno(), self._line(), self._offset)
            else:
                self._began = self._wrote = time.time_ns()
                file.write(b"\n" + self._line())
                self._offset = file.tell() - len(self._line())
                os.fsync(file.fileno())
            # rsync skips a file of the same size and second, so each write gets another second.
            os.utime(file.fileno(), (self._wrote % 10**9,) * 2)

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
