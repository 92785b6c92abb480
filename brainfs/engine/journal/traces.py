"""Keeps the words that a save has replaced, where its writer may not have seen them."""

from brainfs.engine.journal.merging import drops_words
from brainfs.engine.journal.records import Change
from brainfs.engine.journal.version import is_tracked
from brainfs.engine.replica.blobs import EMPTY, Blob
from brainfs.engine.replica.follower import Follower


def wants_replaced_bytes(change: Change) -> bool:
    """Whether the store's bytes must be here before `change` goes out, for a trace of them."""
    is_unread = change.base is not None and change.base.unread and not change.base.blob
    return is_unread and change.action in ("write", "rename") and is_tracked(change.path)


def leave_traces(follower: Follower, change: Change, prior: Blob | None, sent: Blob | None) -> None:
    """`change` has landed at its own path as `sent`, in the place of the bytes `prior`."""
    if change.action in ("append", "delete"):
        return
    if change.action == "write" and change.data and sent != change.data:
        follower.on_merged(change.path, change.data)
    elif prior and change.base and change.base.unread and drops_words(prior, sent or EMPTY):
        follower.on_replaced_unread(change.path, prior, None)
