"""The state of a brain on this machine, as `brainfs status` gives it, and how far a wait goes."""

import enum

from msgspec import Struct, field


class Queued(Struct, frozen=True):
    """One piece of unsent work. `age` is in seconds, and `refusal` is the store's reason."""

    path: str
    action: str
    age: float
    refusal: str | None


class Report(Struct, frozen=True):
    """Whether the store is there, and what is unsent or needs a person's attention."""

    connected: bool
    problem: str | None = None
    last_error: str | None = None
    events: bool = False
    queue: list[Queued] = field(default_factory=list)
    conflicts: list[str] = field(default_factory=list)
    # For each path where a commit may have overwritten somebody's write, when that was.
    overwrites: dict[str, float] = field(default_factory=dict)


class Until(enum.IntEnum):
    """How far a wait goes."""

    # The store has the changes. If it is away, this disk has them.
    SAVED = enum.auto()
    STORED = enum.auto()
    # What their commits overwrote is back.
    CHECKED = enum.auto()
    # No scratch file is left.
    TIDY = enum.auto()
