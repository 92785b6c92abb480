"""The requests that list and settle conflicts."""

from typing import Literal

from msgspec import Struct

from brainfs.daemon.messages import PathRequest, Request


class Writer(Struct, kw_only=True):
    """Who wrote one side of a conflict, as far as that is known."""

    origin: str | None = None
    author: str | None = None
    reason: str | None = None
    host: str | None = None
    time: str


class Conflict(Struct):
    """The fields are the keys of `brainfs conflicts --json`."""

    kind: Literal["copy", "revived"]
    path: str
    copy: str | None
    current_by: Writer | None
    copy_by: Writer | None


class ListConflicts(PathRequest[None, list[Conflict]]):
    """Asks for those at or below `path`."""


class Settled(Struct):
    """A note whose conflict is over, and the copies that were removed."""

    note: str
    copies: list[str]


class Resolve(PathRequest[None, Settled]):
    """`path` is the note, which stands for all its copies, or one copy."""

    take: Literal["current", "copy", "both"]


class Marked(Struct):
    """A note with conflict markers. `edit` names it in `ResolveAsEdited`."""

    edit: str
    note: str
    text: bytes


class EditConflict(PathRequest[Marked, None]):
    """Gives one update, and keeps what that was made from until the client hangs up."""


class ResolveAsEdited(Request[None, Settled]):
    """Settles a conflict with the text that the user has made of it."""

    edit: str
    text: bytes
