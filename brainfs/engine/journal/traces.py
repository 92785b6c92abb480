"""Keeps the words that a save has replaced, where its writer may not have seen them."""

from brainfs.engine.data.blobs import EMPTY, Blob
from brainfs.engine.data.version import Version
from brainfs.engine.journal.records import Change, Replaced
from brainfs.engine.replica.follower import Follower


def drops_words(replaced: Replaced, text: Blob | None) -> bool:
    """Whether `text` lacks a line that the writer may not have seen, as far as is known."""
    if replaced.text is None:
        return True
    if replaced.text.is_spoilt or replaced.text.is_binary():
        return False
    seen, old, new = (Version(b or EMPTY).lines() for b in (replaced.seen, replaced.text, text))
    return any(new[line] < old[line] for line in old - seen)


def wants_replaced_bytes(change: Change) -> bool:
    """Whether the store's bytes must be here before `change` goes out, for a trace of them."""
    return any(replaced.text is None for replaced in change.replaced)


def leave_traces(follower: Follower, change: Change, prior: Blob | None, sent: Blob | None) -> None:
    """`change` has landed, and its path holds `sent` in the place of `prior`."""
    for seen, text in ((one.seen, one.text or prior) for one in change.replaced):
        if text and drops_words(Replaced(seen, text), sent):
            follower.on_replaced_unread(change.path, text, seen)
