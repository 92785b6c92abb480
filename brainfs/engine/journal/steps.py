"""The batch in flight, as the journal holds it. Change these fields only with a migration."""

from typing import Literal

import msgspec

from brainfs.engine.journal.records import Change
from brainfs.engine.replica.blobs import Blob
from brainfs.stores.base import Entry


class Step(msgspec.Struct, frozen=True, omit_defaults=True):
    """What is being done about one change. Journalled before it is sent.

    Each stage of sending fills in one group of its fields, and leaves the others alone.
    """

    # From `Planner` or `Rescuer`: what to send.
    change: Change
    # "keep" sends nothing: the store's state stands, and is or replaces ours.
    action: Literal["write", "append", "rename", "delete", "keep"]
    # The change's path, or the name of a conflict copy.
    target: str
    # What the store had at `target`.
    before: Entry | None = None
    # The bytes sent, which are a merge if they are not the change's own.
    data: Blob | None = None
    # The bytes of `before`, if they were here. They tell afterwards whether it landed.
    prior: Blob | None = None
    # For a rename, the file that moves.
    source: Entry | None = None
    # It brings back a file that may have been renamed elsewhere.
    revives: bool = False
    # The key of the `Rescue` that it carries out in place of a change, and how many led to it.
    rescue: str = ""
    depth: int = 0

    # From `guarded`, for a store without conditional commits: what keeps a write that comes
    # between the check and the commit.
    # The scratch file that takes what it replaces. It is `exposed` if that leaves a gap.
    aside: str = ""
    exposed: bool = False
    # It goes by requests of its own, and not in the batch.
    apart: bool = False
    # Its bytes are appended to the vacant path, and so follow any that got there first.
    appends: bool = False
    # A scratch file that the batch writes last, which shows afterwards that it ran to its end.
    receipt: str = ""

    # From `Committer` and `Flight`, for a store that holds to `before` or knows keys.
    # No check was made, since the store holds to `source` as well.
    assumed: bool = False
    # The batch's idempotency key, if the store takes one.
    key: str = ""

    @property
    def paths(self) -> set[str]:
        return {self.change.path, self.target} | ({self.source.path} if self.source else set())
