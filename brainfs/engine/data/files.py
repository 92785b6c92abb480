"""What a path is apart from its content: its type, mode, owner and times."""

import stat
from dataclasses import dataclass
from typing import Literal, NamedTuple

import msgspec

Kind = Literal["file", "dir", "link", "special"]


class Info(msgspec.Struct, frozen=True):
    """What `stat` says of a path. `mode` includes the type."""

    mode: int
    size: int
    mtime_ns: int
    atime_ns: int
    uid: int
    gid: int
    # The trio time until which this may be reused.
    valid_until: float
    ctime_ns: int = 0
    rdev: int = 0


class Symlink(NamedTuple):
    """Where a link leads, and whether it can be trusted."""

    target: bytes
    # This machine made it, so it may lead anywhere.
    is_own: bool


class Owner(NamedTuple):
    """The user and group that make a file."""

    uid: int
    gid: int


class NewFile(NamedTuple):
    """A file, a folder, a link or a special file that is to be made. `mode` includes the type."""

    mode: int
    owner: Owner | None = None
    rdev: int = 0
    target: bytes | None = None
    # A number that the front end knows it by, and wants back after a restart.
    inode: int | None = None
    # A link that is held to the rules for links from elsewhere.
    is_foreign: bool = False


@dataclass
class NewAttributes:
    """What to change. None leaves a value as it is."""

    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    mtime_ns: int | None = None
    atime_ns: int | None = None

    def owners_and_times(self) -> dict[str, int]:
        fields = {name: getattr(self, name) for name in ("uid", "gid", "mtime_ns", "atime_ns")}
        return {name: value for name, value in fields.items() if value is not None}


def with_execute(mode: int) -> int:
    return mode | stat.S_IXUSR | (mode & 0o044) >> 2
