"""What the journal holds. These fields are its format: change them only with a migration."""

from typing import Literal

import msgspec

from brainfs.engine.data.blobs import Blob
from brainfs.stores.base import Entry


class Base(msgspec.Struct, frozen=True, omit_defaults=True):
    """The version that an edit started from. Its entry, its bytes or both may be unknown."""

    entry: Entry | None
    blob: Blob | None = None
    # The same entry in a listing is proof enough that nobody has changed the file.
    trusted: bool = False


class Content(msgspec.Struct, frozen=True, omit_defaults=True):
    """The store's file at `origin`, if any, followed by `data`.

    Without an origin it is a whole file. With the change's own path it is an append, and with
    another path a move.
    """

    origin: str | None = None
    data: Blob | None = None
    # In a whole file: everything from this offset on came through O_APPEND.
    appended_at: int | None = None


class Attempt(msgspec.Struct, frozen=True, omit_defaults=True):
    """A write of `data` over `prior` that was sent for `content`, and was not seen to land."""

    content: Content
    data: Blob
    prior: Blob | None = None


class Replaced(msgspec.Struct, frozen=True, omit_defaults=True):
    """A save has replaced `text`, and its writer may not have seen what that added to `seen`."""

    seen: Blob | None
    # None stands for the store's version, whose bytes were not here.
    text: Blob | None


class Change(msgspec.Struct, frozen=True, omit_defaults=True):
    """The net effect of all unsent work on one path."""

    path: str
    # None for a delete.
    content: Content | None
    # What the store held at `path`, or None for nothing. An append needs it only if that file goes.
    base: Base | None
    # The path this was renamed from. Its delete waits for this change.
    came_from: str | None = None
    # When the oldest unsent part was made, by the clock and in order.
    since: float = 0.0
    sequence: int = msgspec.field(default=0, name="ticket")
    # The path from which an editor has moved the file for a moment, while it writes the new one.
    backup_of: str | None = None
    unconfirmed: Attempt | None = None
    # The name of the program that made its latest part, where the front end knows it.
    program: str = ""
    # Each becomes a trace once the change has landed, unless a later save has the words again.
    replaced: tuple[Replaced, ...] = ()
    # The journal is back from a backup, so this many bytes of its data may have been sent already.
    in_doubt: int | None = None

    @property
    def origin(self) -> str | None:
        return self.content.origin if self.content else None

    @property
    def data(self) -> Blob | None:
        return self.content.data if self.content else None

    @property
    def action(self) -> Literal["write", "append", "rename", "delete"]:
        if self.content is None:
            return "delete"
        if self.content.origin is None:
            return "write"
        return "append" if self.content.origin == self.path else "rename"

    @property
    def is_noop(self) -> bool:
        if self.content is None:
            return self.base is None
        return self.content.origin == self.path and self.content.data is None


class Attr(msgspec.Struct, frozen=True, omit_defaults=True):
    """What this machine knows of a path beyond its content, since the protocol cannot carry it.

    Each field is unset unless somebody here has set it. The store's word then counts.
    """

    # Who may do what.
    mode: int | None = None
    uid: int | None = None
    gid: int | None = None

    # The times. A file's hold while it has a change pending, or the store has this `version`.
    mtime_ns: int | None = None
    atime_ns: int | None = None
    ctime_ns: int | None = None
    version: Entry | None = None
    # A program on this mount has written to the file.
    is_written: bool = False

    # What it is, if not a file. A folder shows without files, unless the store has taken it over.
    folder: bool = False
    # A symlink's target, and whether the link was made elsewhere.
    target: bytes | None = None
    foreign: bool = False
    # For a FIFO, a socket or a device: the type bits of its mode, and its device number.
    special: int = 0
    rdev: int = 0
    # It was removed here, and hides what the store still has.
    gone: bool = False
    # Only in format 1, where a symlink was a local change whose content is its target.
    symlink: bool = False

    # What a move has left: a folder's old path, and an inode number that is not the path's own.
    like: str | None = None
    inode: int | None = None

    # Whether the store has been told of the link, the folder or the mode. With "private" it never
    # will be, and with "" there was nothing to tell.
    sharing: Literal["", "unshared", "shared", "private"] = ""

    @property
    def overrides_store(self) -> bool:
        """Whether this counts, and not what the store says of the path."""
        return self.sharing in ("unshared", "private")

    @property
    def makes_path_exist(self) -> bool:
        """Whether it makes its path exist."""
        return bool(self.folder or self.target or self.special) and self.sharing != "shared"
