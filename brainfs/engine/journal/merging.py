"""Merging contents that are on this disk, and naming the copy of one that cannot be merged."""

import itertools
import socket
import time

from brainfs.engine.data.blobs import Blob, BlobPool
from brainfs.engine.journal.overlay import Overlay
from brainfs.engine.journal.view import View
from brainfs.stores.merge import conflict_path, merge
from brainfs.stores.patience import worked_out
from brainfs.text.kinds import is_note
from brainfs.text.merge import MERGE_LIMIT


def merge_blobs(
    pool: BlobPool, path: str, base: Blob | None, ours: Blob, theirs: Blob
) -> Blob | None:
    """None if the edits overlap, are not text, or started from content that is not here.

    It changes nothing that is shared, so it may run in a thread.
    """
    if ours.same_bytes(theirs):
        return ours
    if base is None:
        return None
    if max(base.size, ours.size, theirs.size) <= MERGE_LIMIT:
        merged = worked_out(merge, base.whole(), ours.whole(), theirs.whole(), path)
        return None if merged is None else pool.store(merged)
    for grown, other in ((theirs, ours), (ours, theirs)):
        if grown.same_bytes(base):
            return other
        # Too large to compare line by line, but what one side added to the end can still follow.
        if is_note(path) and grown.starts_with(base) and base.ends_line() and other.ends_line():
            return pool.join(other, grown, base.size)
    return None


def conflict_name(
    view: View, overlay: Overlay, pool: BlobPool, path: str, contested: str = "", when: float = 0
) -> str:
    """A free conflict name for `path`, or for the folder `contested` above it."""
    contested = contested or path
    for number in itertools.count(1):
        # Two mounts on one host must not pick the same name in the same second.
        serial = pool.run_id[:4] + (f"-{number}" if number > 1 else "")
        name = conflict_path(contested, socket.gethostname(), when or time.time(), serial)
        name += path[len(contested) :]
        if view.kind(name) is None and name not in overlay.changes:
            break
    return name
