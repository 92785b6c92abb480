"""What the `review` extension sends: changes that wait for a person, and their answers."""

from typing import Literal, TypeAlias

import msgspec

# How many proposals one request may read or decide on.
AT_ONCE = 100
# How the tag of a version begins that only its author sees, and that a rejection can take back.
PROPOSED_TAG = "proposed-"

Action: TypeAlias = Literal["create", "edit", "append", "delete", "rename"]


class Proposed(msgspec.Struct, frozen=True):
    """One author's net change to one path."""

    # It names exactly this content, so a later change has another.
    id: str
    path: str
    author: str
    action: Action
    # In microseconds since 1970: its last change, and since when it has waited.
    time: int
    since: int
    # The kinds of credential that it seems to add.
    secrets: list[str]
    # For a rename, the old name.
    source: str | None = None


class Sides(msgspec.Struct, frozen=True):
    """What the author started from, and what they propose. None is no file."""

    id: str
    old: bytes | None
    new: bytes | None


class Waiting(msgspec.Struct, frozen=True):
    """How many proposals wait, and since when the oldest has."""

    count: int
    since: int | None
    # Whether these credentials may approve and reject. Otherwise they see only their own.
    may_decide: bool


class Decision(msgspec.Struct, frozen=True):
    id: str
    # For an approval: the reviewer's edit, which takes the place of the proposed content.
    content: bytes | None = None


class Decided(msgspec.Struct, frozen=True):
    id: str
    # Empty if no proposal has that id any more.
    path: str
    # Why it was not done. The proposal then keeps waiting.
    problem: str | None = None
