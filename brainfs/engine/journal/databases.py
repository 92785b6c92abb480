"""Keeps a mount from harming a SQLite database that another machine is writing.

Locks hold on one mount only. So SQLite here would take the other side's log for the remains of a
crash, fold it into the database and delete it. While such a log exists, the database is read-only
here, which SQLite notices and respects.
"""

from brainfs.engine.data.blobs import Draft
from brainfs.engine.data.version import Version
from brainfs.engine.journal.overlay import Overlay
from brainfs.engine.replica.replica import Replica

_MAGIC = b"SQLite format 3\0"


def is_written_elsewhere(
    path: str, content: Version | Draft | None, overlay: Overlay, replica: Replica
) -> bool:
    for log in (path + "-wal", path + "-journal"):
        entry = replica.file(log)
        is_ours = log in overlay.drafts or (
            overlay.attr(log).is_written and not overlay.is_empty_log(log)
        )
        change = overlay.changes.get(log)
        if entry and entry.size and not is_ours and not (change and change.content is None):
            return content is not None and content.read(0, len(_MAGIC)) == _MAGIC
    return False
