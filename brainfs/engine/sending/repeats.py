"""Takes out of a change what the store has already, if the journal is back from a backup."""

from functools import partial

import trio
from msgspec.structs import replace

from brainfs.engine.data.blobs import EMPTY, Blob
from brainfs.engine.journal.records import Base, Change, Content
from brainfs.engine.journal.view import View
from brainfs.engine.replica.replica import Replica
from brainfs.text.ancestor import arrived, later_start
from brainfs.text.merge import MERGE_LIMIT


async def drop_what_was_sent(view: View, replica: Replica, path: str) -> None:
    """Afterwards the change is no longer in doubt, unless a program has added to it meanwhile."""
    overlay = view.overlay
    if (change := overlay.changes.get(path)) is None:
        return
    await replica.verify({path, change.origin or path})
    found = await replica.download(change.origin or path) if change.content else None
    rest = change
    if found:
        rest = await _without(view, change, found.blob)
    if overlay.changes.get(path) is change:
        overlay.apply({path: replace(rest, in_doubt=None)})
        overlay.followers.on_stale(path)


async def _without(view: View, change: Change, theirs: Blob) -> Change:
    pool, data, base = view.pool, change.data or EMPTY, change.base or Base(None, EMPTY)
    if change.action == "rename":
        moved = view.moved_bytes(change)
        if moved is None or moved.same_bytes(theirs):
            return change
        # Another file has the old name by now, and must stay there.
        return replace(change, content=Content(None, pool.concat(moved, data)))
    if change.action == "append":
        size = base.entry.size if base.entry else 0
        old = base.blob or theirs.head(size if size <= theirs.size else 0)
        skip = old.size if theirs.starts_with(old) else 0
        texts = data.read(0, change.in_doubt or 0), old.read(skip, old.size)
        sent = await trio.to_thread.run_sync(arrived, *texts, theirs.read(skip, theirs.size))
        rest = pool.concat(EMPTY, data, sent) if sent < data.size else None
        return replace(change, content=Content(change.path, rest))
    if base.blob is None or max(base.blob.size, data.size, theirs.size) > MERGE_LIMIT:
        return change
    if base.blob.same_bytes(theirs):
        return change
    start = await trio.to_thread.run_sync(
        partial(later_start, base.blob.whole(), data.whole(), theirs.whole())
    )
    # A new file that shares no line with the store's may have been replaced by that since.
    blob = pool.store(start) if start or base.blob.size else None
    return replace(change, content=Content(None, data), base=Base(None, blob))
