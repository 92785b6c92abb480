"""A version of a file as a writer knows it, which is what a write starts from."""

import dataclasses
from dataclasses import dataclass

from brainfs.engine.replica.blobs import Body
from brainfs.stores.base import Entry


@dataclass(eq=False, slots=True)
class Version:
    """A file's content as a writer read it, or left it. `View.version` makes one."""

    # None if it was too large to keep.
    body: Body | None
    # Tells equal contents from different ones, also without `body`.
    fingerprint: object
    # The store's entry for it, unless it held unsent changes.
    entry: Entry | None
    # How many bytes had been appended to its path on this machine by then.
    appended: int
    # What it grew to while it was being read. The writer may have got any part of that.
    grown: "Version | None" = None
    # The writer wrote it, so writing it again overrides a merge.
    is_written: bool = False
    # The writer may not know it at all, so a text that keeps nothing of it is no edit of it.
    is_borrowed: bool = False
    # The file changed during the reading, so writing this back puts nothing back.
    is_overtaken: bool = False
    # For the front end, to tell which of two it got later.
    order: int = 0

    def without_bytes(self) -> "Version":
        return dataclasses.replace(self, body=None, grown=None)


def is_tracked(path: str) -> bool:
    """git has locks of its own, and replaces its files on purpose without reading them again."""
    return ".git" not in path or ".git" not in path.split("/")[:-1]
