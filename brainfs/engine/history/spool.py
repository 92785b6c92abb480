"""The file through which everything enters history, so that a kill loses nothing.

Adding to a file costs a save far less than hashing, compressing and SQLite do. Each record is a
line of JSON, followed by as many bytes of content as it says.
"""

import contextlib
import itertools
import os
import re
from pathlib import Path

import msgspec
from msgspec.structs import replace

from brainfs.engine.history.records import ModeObservation, NonFile, Observation, Record, Source
from brainfs.stores.base import Entry, FilePart, pieces
from brainfs.system.files import write_all

FORMAT = 2
_NAME = re.compile(r"spool-([12])-(\d+)")


class _Line(msgspec.Struct, omit_defaults=True):
    """It has one of the three records."""

    version: Observation | None = None
    mode: ModeObservation | None = None
    nonfile: NonFile | None = None
    # How many bytes follow, or None if no content does.
    length: int | None = None


class _LineOfFormat1(msgspec.Struct):
    path: str
    time: int
    entry: Entry | None
    length: int | None = None
    onto: str | None = None
    other: str | None = None
    author: str = ""
    reason: str = ""
    is_found: bool = False


def _decode(text: bytes, format_: int) -> _Line:
    if format_ == FORMAT:
        return msgspec.json.decode(text, type=_Line)
    fields = msgspec.structs.asdict(msgspec.json.decode(text, type=_LineOfFormat1))
    source = Source.FIRST_LISTING if fields.pop("is_found") else Source.ELSEWHERE
    length = fields.pop("length")
    return _Line(Observation(source, **fields), length=length)


def spools_in(folder: Path) -> list[tuple[int, int]]:
    """The number and the format of each that is there, oldest first."""
    names = filter(None, (_NAME.fullmatch(path.name) for path in folder.glob("spool-*")))
    return sorted((int(name[2]), int(name[1])) for name in names)


class Spool:
    """One file, and its `records`, whose contents are read from it. Failures are `OSError`."""

    def __init__(self, folder: Path, number: int, format_: int = FORMAT) -> None:
        """Make it, or read what an earlier run left, up to a record that was cut short."""
        self.number = number
        self.records: list[Record] = []
        self.size = 0
        self.path = folder / f"spool-{format_}-{number}"
        self._descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o600)
        end = os.fstat(self._descriptor).st_size
        with (
            open(self._descriptor, "rb", closefd=False) as file,
            contextlib.suppress(msgspec.DecodeError, UnicodeError),
        ):
            for text in itertools.takewhile(lambda text: text.endswith(b"\n"), file):
                line = _decode(text, format_)
                if file.seek(line.length or 0, os.SEEK_CUR) > end:
                    break
                self._take(line, len(text))

    def add(self, record: Record) -> None:
        """After a failure, nothing more may be added."""
        data = None
        if isinstance(record, Observation):
            data = record.data
            line = _Line(replace(record, data=None), length=data.size if data else None)
        else:
            line = _Line(nonfile=record) if isinstance(record, NonFile) else _Line(mode=record)
        text, offset = msgspec.json.encode(line) + b"\n", self.size
        parts = pieces(data) if data else iter(())
        for piece in itertools.chain([text + next(parts, b"")], parts):
            write_all(self._descriptor, offset, piece)
            offset += len(piece)
        self._take(line, len(text))

    def _take(self, line: _Line, length: int) -> None:
        self.size += length
        if line.version and line.length is not None:
            line.version.data = FilePart(self._descriptor, self.size, line.length)
            self.size += line.length
        self.records += filter(None, (line.version, line.mode, line.nonfile))

    def close(self) -> None:
        os.close(self._descriptor)

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)
        self.close()
