"""The requests that list proposals, and approve or reject them.

Paths start at the mount or the folder. With `--subdir`, one that lies outside starts with `../`.
"""

from typing import Literal, TypeAlias

from msgspec import Struct, field

from brainfs.daemon.messages import PathRequest, Request
from brainfs.stores.proposals import Decision, Proposed, Sides

Verb: TypeAlias = Literal["approve", "reject"]

GONE = "no such proposal is waiting; it was changed or decided on, so see 'brainfs review' again"


class Statement(Struct):
    """A link, an executable or an empty folder that a change to the sidecar adds or removes."""

    is_added: bool
    kind: str
    path: str
    target: bytes


class Proposal(Struct):
    """A proposal as the commands show it."""

    about: Proposed
    sides: Sides | None = None
    # What it means, if it changes the sidecar, and whether some of its lines are left unexplained.
    statements: list[Statement] = field(default_factory=list)
    is_explained: bool = False


class ListProposals(PathRequest[list[Proposal] | str, None]):
    """Asks for those that concern `path` or what is below it, oldest first.

    With `follow` it goes on with each new one, and an update that is a string warns of an outage.
    """

    by: str | None = None
    ids: list[str] | None = None
    rejected: bool = False
    with_sides: bool = False
    follow: bool = False


class Answer(Struct):
    """What became of one decision. With a `problem`, nothing was done."""

    id: str
    about: Proposed | None
    problem: str | None


class Decide(Request[list[Answer], None]):
    """Ends once the mount or the folder shows the outcome.

    It fails if this mount may not decide, even without decisions.
    """

    verb: Verb
    decisions: list[Decision]
