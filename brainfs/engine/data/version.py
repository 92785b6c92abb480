"""A file's content at one moment, and what the writer of a save knew of the file."""

from typing import Literal, NamedTuple

from brainfs.engine.replica.blobs import Version as Version


class Author(NamedTuple):
    """Who makes a change: a program's name, and any number that tells it from the others."""

    name: str = ""
    number: int = 0


class Knew(NamedTuple):
    """What the writer of a save knew of the file. By default that is nothing."""

    # The versions that it may have seen, oldest first.
    versions: tuple[Version, ...] = ()
    # Who read or wrote the last of them: the writer itself, a program that it started, another
    # one of its process group, or, in a folder, any program.
    through: Literal["itself", "child", "group", "anyone"] = "itself"
    # Whether the writer itself has read the file at any time.
    has_read: bool = True
    # The last version was written here, and not read.
    is_written: bool = False
    # The file changed while the writer was reading it, as it can under `sed -i`.
    is_overtaken: bool = False
    # What the last version grew to while it was open. The writer may have got any part of that.
    grown: Version | None = None
    # In a folder: the later versions that no program is known to have read. The disk had the last.
    unread: tuple[Version, ...] = ()
    # In a folder: what the disk had came from elsewhere, after the folder's first pass.
    is_news: bool = False

    @classmethod
    def reading(cls, version: Version | None) -> "Knew":
        """For a writer that has read `version` itself."""
        return cls((version,) if version else ())


class Saved(NamedTuple):
    """How a save has turned out on this machine. The store's changes are merged in later."""

    # What its writer's next save starts from.
    version: Version
    # The file now holds something else than was written.
    is_merged: bool = False
    # It has replaced words that its writer may not have seen.
    has_trace: bool = False
    # The conflict copy that holds what was written, if that could not be merged.
    copy: str | None = None


def is_tracked(path: str) -> bool:
    """git has locks of its own, and replaces its files on purpose without reading them again."""
    return ".git" not in path or ".git" not in path.split("/")[:-1]
