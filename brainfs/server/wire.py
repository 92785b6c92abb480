"""How entries look on the wire."""

from brainfs.stores.base import Entry
from brainfs.stores.brain.extensions import etag, timestamp

__all__ = ["describe", "timestamp"]


def describe(entry: Entry, *, tagged: bool = False) -> dict[str, object]:
    described: dict[str, object] = {
        "path": entry.path,
        "size": entry.size,
        "mtime": timestamp(entry.mtime_ns),
        "is_dir": entry.is_dir,
    }
    if tagged and entry.tag:
        described["etag"] = etag(entry.tag)
    return described
