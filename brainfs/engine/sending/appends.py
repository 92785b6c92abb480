"""A write that is sent as an append to a vacant path lands on top of whatever got there first."""

from brainfs.engine.replica.blobs import Blob
from brainfs.stores.base import MIB
from brainfs.text.merge import is_text

_MOST_SEARCHED = 32 * MIB


def offset_of(data: Blob, now: Blob) -> int | None:
    """Where `data` last occurs in `now`."""
    if now.ends_with(data):
        return now.size - data.size
    if now.size > _MOST_SEARCHED:
        return 0 if now.starts_with(data) else None
    found = now.whole().rfind(data.whole())
    return None if found < 0 else found


def is_version_of(old: Blob, new: Blob) -> bool:
    """Whether `new` is a text with most of the lines of `old`, rather than a few appended ones."""
    if max(old.size, new.size) > _MOST_SEARCHED:
        return False
    one, two = old.whole(), new.whole()
    lines = set(filter(bytes.strip, one.splitlines()))
    return is_text(one, two) and 2 * len(lines.intersection(two.splitlines())) >= len(lines)
