"""Versions on their way into the server's history, in a file, so that a kill loses none.

Adding to a file costs a write far less than hashing, compressing and SQLite do. Each record is a
line of JSON, followed by as many bytes of content as it says.
"""

import contextlib
import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import msgspec

from brainfs.engine.history.records import Observation, Source
from brainfs.server.batch import FilePart
from brainfs.stores.base import Entry

# The format's number is in each file's name.
_PREFIX = "spool-1-"


class SpoolRecord(msgspec.Struct, omit_defaults=True):
    """A version as an `Observation` describes it. Without an entry, it is a deletion."""

    path: str
    time: int
    entry: Entry | None
    # How many bytes follow, or None if no content does.
    length: int | None = None
    onto: str | None = None
    other: str | None = None
    author: str = ""
    reason: str = ""
    is_found: bool = False


class Spool:
    """One file, which is made with the first record. Failures are `OSError`."""

    def __init__(self, folder: Path, number: int) -> None:
        self.number = number
        self.size = 0
        self._records = 0
        self._path = folder / f"{_PREFIX}{number}"
        self._descriptor: int | None = None

    @classmethod
    def left_in(cls, folder: Path) -> list["Spool"]:
        """Those of an earlier run, oldest first."""
        numbers = (path.name.removeprefix(_PREFIX) for path in folder.glob(f"{_PREFIX}*"))
        return [cls(folder, number) for number in sorted(map(int, filter(str.isdigit, numbers)))]

    @property
    def weight(self) -> int:
        """Its bytes, and a share for each record, since all of those are read into memory."""
        return self.size + 2048 * self._records

    @contextlib.contextmanager
    def adding(self, record: SpoolRecord) -> Iterator[None]:
        """Pass the content to `write` inside. Unless that is whole, the record is taken back."""
        start, head = self.size, msgspec.json.encode(record) + b"\n"
        try:
            self.write(head)
            yield
            if self.size != start + len(head) + (record.length or 0):
                raise OSError("the file changed while it was read")
        except BaseException:
            if self._descriptor is not None:
                os.ftruncate(self._descriptor, start)
            self.size = start
            raise
        self._records += 1

    def write(self, data: bytes) -> None:
        if self._descriptor is None:
            self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
        self.size += os.write(self._descriptor, data)

    @contextlib.contextmanager
    def observations(self) -> Iterator[list[Observation]]:
        """All records up to one that was cut short. Their contents can be read inside."""
        found = []
        with self._path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            with contextlib.suppress(msgspec.DecodeError, UnicodeError):
                for line in itertools.takewhile(lambda line: line.endswith(b"\n"), file):
                    record = msgspec.json.decode(line, type=SpoolRecord)
                    part = FilePart(file.fileno(), file.tell(), record.length or 0)
                    if file.seek(part.size, os.SEEK_CUR) > size:
                        break
                    found.append(_observation(record, None if record.length is None else part))
            yield found

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def remove(self) -> None:
        self.close()
        self._path.unlink(missing_ok=True)


def _observation(record: SpoolRecord, data: FilePart | None) -> Observation:
    source = Source.FIRST_LISTING if record.is_found else Source.ELSEWHERE
    observation = Observation(source, record.path, record.time, record.entry, data, record.onto)
    observation.other = record.other
    observation.author, observation.reason = record.author, record.reason
    return observation
