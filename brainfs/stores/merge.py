"""What becomes of a file that two writers changed: a merge, or a name for the second copy."""

import re
import time

from brainfs.stores.paths import MAX_PATH, SIDECAR, join, split
from brainfs.text.files import merge_files
from brainfs.text.merge import Collision, merge_sets

# Some servers add ".tmp" to a name while they write it.
_NAME_LIMIT = 250
_CONFLICT = re.compile(r"\.conflict-([A-Za-z0-9_-]+)-(\d{8}T\d{6}Z)(-[A-Za-z0-9_-]+)?")


def merge(base: bytes, ours: bytes, theirs: bytes, path: str = "") -> bytes | None:
    """Merge two edits of `base` by the rule for a file of this name. None if that fails."""
    if theirs in (base, ours) or ours == base:
        return theirs if ours == base else ours
    if path == SIDECAR:
        return merge_sets(base, ours, theirs)
    try:
        return merge_files(base, ours, theirs, path)
    except Collision:
        return None


def conflict_path(path: str, host: str, when: float, serial: str = "") -> str:
    """`name.conflict-HOST-TIME.ext` beside `path`, in UTC. `serial` tells equal times apart.

    Where that path would be too long, the copy goes into the nearest folder above that has room.
    """
    folder, name = split(path)
    stem, dot, extension = name.rpartition(".")
    if not stem or len(extension.encode()) > 32:
        stem, dot, extension = name, "", ""
    host = re.sub(r"[^A-Za-z0-9_-]", "_", host.split(".")[0])[:40] or "host"
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(when))
    suffix = f".conflict-{host}-{stamp}{'-' + serial if serial else ''}{dot}{extension}"
    room = _NAME_LIMIT - len(suffix.encode())
    name = stem.encode()[:room].decode(errors="ignore") + suffix
    while len(join(folder, name).encode()) > MAX_PATH:
        folder = split(folder)[0]
    return join(folder, name)


def is_conflict_copy(path: str) -> bool:
    return ".conflict-" in path and _CONFLICT.search(path) is not None


def conflict_mark(copy: str) -> re.Match[str] | None:
    """The last mark in a conflict copy's path. Its groups are the host and the time."""
    return next(reversed(list(_CONFLICT.finditer(copy))), None)


def note_of(copy: str) -> str:
    """The path that a conflict copy was meant for."""
    mark = conflict_mark(copy)
    return copy[: mark.start()] + copy[mark.end() :] if mark else copy
