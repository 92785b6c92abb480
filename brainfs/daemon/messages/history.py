"""The requests about a brain's past. Times are microseconds since 1970, unless they are text."""

from msgspec import Struct, field

from brainfs.daemon.messages import PathRequest, Request
from brainfs.daemon.messages.status import Alert
from brainfs.engine.data.past import Restored


class PastFile(Struct):
    """A file as it was at some time."""

    path: str
    # What `ReadContents` takes. None if history does not have the bytes.
    content: tuple[int, int] | None
    mode: int


class Difference(Struct):
    """A file before and after, with the authors of what lies between. None stands for no file."""

    old: PastFile | None
    new: PastFile | None
    by: list[str]


class Change(Struct):
    """The fields, but for the last, are the keys of `brainfs log --json`."""

    time: str
    path: str
    action: str
    version: str
    size: int
    origin: str
    author: str | None
    reason: str | None
    source: str | None = field(name="from")
    written: list[str]
    kept: bool
    # None unless a patch was asked for.
    differences: list[Difference] | None


class Page(Struct):
    """A part of a log."""

    changes: list[Change]
    alerts: list[Alert] = field(default_factory=list)


class Log(PathRequest[Page, str | None]):
    """Lists the changes at or below `path`. The reply says why some may be missing."""

    since: int | None = None
    patch: bool = False
    by: str | None = None
    # How many changes to give at most.
    most: int | None = None
    # Give the changes as they are recorded, after those since `since`, and never end.
    follow: bool = False


class Compared(Struct):
    """`horizon` is when history begins, and `problem` says why the answer may be incomplete."""

    differences: list[Difference]
    horizon: int
    problem: str | None


class Diff(PathRequest[None, Compared]):
    """Compares the present with the past. With no choice, it is the last change."""

    since: int | None = None
    version: int | None = None
    by: str | None = None


class BlamedLine(Struct):
    """The fields are the keys of `brainfs blame --json`."""

    line: int
    text: str
    author: str | None
    time: str
    version: str


class Blame(PathRequest[list[BlamedLine], str | None]):
    """Gives the lines of a file, in pages. The reply says why some authors may be wrong."""


class ReadContents(Request[bytes, None]):
    """Gives the bytes of some `PastFile`s, one after the other, in pieces."""

    contents: list[tuple[int, int]]


class Restore(PathRequest[Restored, None]):
    """Brings back what is at or below `path`. The fields are those of `RestoreRequest`."""

    at: int | None = None
    version: int | None = None
    wipe: int | None = None
    replaced: bool = False
    by: str | None = None
    since: int | None = None
    delete: bool = False
    dry_run: bool = False


class Forgot(Struct):
    """How many versions were erased. `remains` says what could not be, and why."""

    versions: int
    shared_with: list[str]
    remains: list[str]
    notes: list[str]


class Forget(PathRequest[None, Forgot]):
    """Erases the past of `path` from every part of the daemon."""
