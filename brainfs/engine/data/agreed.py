"""What the journal holds for an attached folder. Change these fields only with a migration."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import msgspec

from brainfs.engine.data.blobs import Blob
from brainfs.stores.base import Entry


class DiskStamp(NamedTuple):
    """What `lstat` says of a file. Any change to the file changes it."""

    inode: int
    size: int
    mtime_ns: int
    ctime_ns: int


class PathState(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """What a path holds: on the disk, in the brain, or when the two last agreed."""

    kind: Literal["file", "link", "folder"]
    # A hash of a file's content, a link's target, or for the root the name in its marker.
    digest: bytes = b""
    executable: bool = False
    blob: Blob | None = None
    # While the disk has this stamp, or the store this entry, that side has this content.
    stamp: DiskStamp | None = None
    entry: Entry | None = None
    # The contents that the file had before, oldest first, back to the last that a program may
    # have read. None stands for no file. Empty once the present one has been read.
    earlier: tuple[Blob | None, ...] = ()
    # Contents from before those, which a program may have read and may still be editing.
    seen: tuple[Blob, ...] = ()
    # It came from the brain after the first pass, and has not been saved here since.
    is_news: bool = False
    # A program holds the file open for appending.
    is_log: bool = False
    # Any reading of the file since it arrived would have been noticed.
    is_watched: bool = False
    # Another filesystem is mounted on this folder.
    is_volume: bool = False
    # For the root: the count in its marker, and whether the journal is back from a backup.
    passes: int = 0
    in_doubt: bool = False


class Swap(msgspec.Struct, frozen=True, omit_defaults=True):
    """`new` takes the place of `old` on the disk. It is journalled before the disk is touched.

    Once it is done, it stays for as long as the file that it displaced is kept.
    """

    path: str
    old: PathState | None
    new: PathState | None
    is_done: bool = False
    # For a move inside the folder, the path that `new` comes from. Nothing is staged then.
    source: str = ""


class FolderRows(NamedTuple):
    """Rows to store, by path and by a swap's name. None removes one."""

    agreed: Mapping[str, PathState | None] = {}
    swaps: Mapping[str, Swap | None] = {}
