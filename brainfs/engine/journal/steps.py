"""The batch in flight, as the journal holds it. Change these fields only with a migration."""

from typing import Literal

import msgspec

from brainfs.engine.data.blobs import Blob
from brainfs.engine.journal.records import Change
from brainfs.stores.base import Entry


class Step(msgspec.Struct, frozen=True, omit_defaults=True):
    """What is being done about one change. Journalled before it is sent."""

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
    # The key of the `Displacement` that has the change, if that is not in the overlay.
    displacement: str = ""
    # No check was made, since the store holds to `before` and `source`.
    assumed: bool = False
    # The store cannot hold to `before`, so its guard has to review the commit.
    guarded: bool = False
    # The batch's key, by which a store that is idempotent or guarded knows it.
    key: str = ""

    @property
    def paths(self) -> set[str]:
        return {self.change.path, self.target} | ({self.source.path} if self.source else set())
