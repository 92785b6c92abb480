"""What history is told, and what it holds."""

import enum
from typing import NamedTuple

import msgspec

from brainfs.engine.data.past import Mode
from brainfs.stores.base import Entry, Payload

# In place of a stream's number: there was no file, its bytes never came to this machine, or they
# were let go for their size.
ABSENT, UNSEEN, DROPPED = 0, -1, -2


class ContentRef(NamedTuple):
    """The first `size` bytes of a stream. Kept contents are equal if their bytes are."""

    stream: int
    size: int

    @property
    def exists(self) -> bool:
        return self.stream != ABSENT

    @property
    def is_kept(self) -> bool:
        return self.stream > 0

    @property
    def is_missing(self) -> bool:
        """Whether there was a file, and history does not have its bytes."""
        return self.stream < 0

    def extends(self, head: "ContentRef") -> bool:
        """Whether it is known to be `head`, with or without more at its end."""
        return self.is_kept and self.stream == head.stream and self.size >= head.size


NO_FILE = ContentRef(ABSENT, 0)


class Action(enum.IntEnum):
    """The numbers are part of the format."""

    # The oldest known version of a file, which is no change.
    FOUND = 0
    CREATE = 1
    EDIT = 2
    APPEND = 3
    # A rename has two versions: one under the new name, and `MOVED` under the old one.
    RENAME = 4
    MOVED = 5
    DELETE = 6
    MERGE = 7
    CONFLICT = 8
    # Traces, which have a version's number but no place in the file's line of versions: what a
    # program wrote before that was merged, what a save replaced though its writer may not have
    # seen it, and the version which that writer knew.
    WRITTEN = 9
    REPLACED = 10
    KNOWN = 11


class PastVersion(NamedTuple):
    """One state of one path in history, with the change that led to it."""

    id: int
    path: str
    time: int
    action: Action
    here: bool
    content: ContentRef
    replaced: ContentRef
    # The other name of a rename, or the note of a conflict copy.
    other: str | None
    author: str | None
    reason: str | None
    # Of a change made here: the author as the server has it, which is the name of the token.
    alias: str | None
    # The server's own history has it too.
    is_logged: bool

    @property
    def may_be_unsent(self) -> bool:
        """Whether it is a save here that the store may never have had."""
        is_save = self.action in (Action.EDIT, Action.APPEND, Action.MERGE)
        return self.here and is_save and not self.is_logged

    @property
    def may_be_merged(self) -> bool:
        """Whether it may join the unsent saves before it with lines that they did not have."""
        return self.here and (self.is_logged or self.action is Action.MERGE)

    def is_by(self, name: str) -> bool:
        """A change made here, by "ann (vim)", is also by "ann", by "vim" and by its alias."""
        author = self.author or ""
        parts = author.removesuffix(")").split(" (", 1) if self.here else ()
        return name in (author, self.alias, *parts)


class Kind(enum.IntEnum):
    """What has become of a link or an empty folder. The numbers are part of the format."""

    DELETED = 0
    # It has moved, or its name is that of a file or of a folder with something in it.
    SUPERSEDED = 1
    FOLDER = 2
    OWN_LINK = 3
    # It was made elsewhere, so it may never lead out of the mount.
    FOREIGN_LINK = 4

    @property
    def makes_path_exist(self) -> bool:
        return self >= Kind.FOLDER


class NonFile(NamedTuple):
    """The state of a link or an empty folder from a time on."""

    path: str
    time: int
    kind: Kind
    target: bytes
    here: bool


class Source(enum.Enum):
    """How a version came to be known. The values are part of the spool's format."""

    FIRST_LISTING = "found"
    ELSEWHERE = "elsewhere"
    SENT = "sent"
    # It was appended here, perhaps among the appends of others. The file's bytes will tell.
    APPENDED = "appended"
    # It is in the journal, and the store does not have it yet.
    UNSENT = "unsent"
    # What was unsent has left the journal, so the store's version shows again.
    WITHDRAWN = "withdrawn"
    # A save has left a trace, whose kind is the observation's action.
    TRACE = "trace"
    # It has been observed before, and now its author is known.
    BYLINE = "byline"


class Observation(msgspec.Struct, omit_defaults=True):
    """A version on its way into history."""

    source: Source
    path: str
    time: int
    # None for a deletion.
    entry: Entry | None
    # The content is the stored one of `onto`, if given, and then `data`. With neither, it is
    # unknown.
    data: Payload | None = None
    onto: str | None = None
    # The store's name for this version, where it has one.
    tag: str | None = None
    # A later change is unsent, and may have been recorded already.
    overtaken: bool = False
    # Given where the contents cannot tell.
    action: Action | None = None
    other: str | None = None
    # Who made it elsewhere, and why. Of a change made here, only the program is given.
    author: str | None = None
    reason: str | None = None
    program: str = ""

    @property
    def is_foreign(self) -> bool:
        return self.source in (Source.FIRST_LISTING, Source.ELSEWHERE)


class ModeObservation(NamedTuple):
    """A mode on its way into history."""

    path: str
    time: int
    mode: Mode


Record = Observation | ModeObservation | NonFile


class Trace(NamedTuple):
    """Words that a save has replaced: the change from `known` to `replaced`."""

    id: int
    path: str
    time: int
    replaced: ContentRef
    known: ContentRef


class Unsent(NamedTuple):
    """A change in the journal. Without `onto` and `data`, it is a deletion."""

    path: str
    onto: str | None
    data: Payload | None
    renamed_from: str | None
    # When its oldest part was made, in seconds since 1970.
    since: float
    program: str = ""


class HistoryError(Exception):
    """History cannot do what was asked. The message says why."""
