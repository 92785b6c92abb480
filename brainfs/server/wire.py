"""How entries look on the wire."""

from brainfs.stores.base import Entry
from brainfs.stores.brain.extensions import MTIME_HEADER, etag, timestamp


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


def version_headers(entry: Entry) -> dict[str, str]:
    return {"etag": etag(entry.tag), MTIME_HEADER: timestamp(entry.mtime_ns)}
