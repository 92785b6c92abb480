"""A file's content at one moment, and what the writer of a save knew of the file."""

from collections import Counter
from typing import Literal, NamedTuple

from brainfs.engine.data.blobs import EMPTY, Blob, BlobPool, Draft, agree, checksum
from brainfs.stores.base import Entry
from brainfs.text.merge import MERGE_LIMIT


class Version:
    """A file's content at one moment: the store's part, then what was appended on this machine."""

    __slots__ = ("appended", "entry", "head", "hold", "size", "tail")

    def __init__(
        self,
        head: Blob,
        tail: Blob = EMPTY,
        entry: Entry | None = None,
        appended: int = 0,
        hold: object = None,
    ) -> None:
        self.head = head
        self.tail = tail
        self.size = head.size + tail.size
        # The store's entry for `head`, where that is known.
        self.entry = entry
        # How many bytes had been appended to its path on this machine by then.
        self.appended = appended
        # Keeps the content in the cache.
        self.hold = hold

    @property
    def key(self) -> object:
        return (self.head.key, self.tail.key) if self.tail.size else self.head.key

    @property
    def fingerprint(self) -> tuple[int, int]:
        """The size and the checksum, which tell equal contents from different ones."""
        crc = checksum(self.tail, 0, self.head.crc) if self.tail.size else self.head.crc
        return self.size, crc

    @property
    def has_bytes(self) -> bool:
        return self.head.file is not None or not self.head.size

    @property
    def is_spoilt(self) -> bool:
        return self.head.is_spoilt or self.tail.is_spoilt

    def without_bytes(self) -> "Version":
        """It can still be told from other versions, but nothing can be merged from it."""
        entry = None if self.tail.size else self.entry
        return Version(Blob(None, *self.fingerprint), EMPTY, entry, self.appended)

    def let_go(self) -> "Version":
        """The same content, which no longer takes a place in the cache."""
        return Version(self.head, self.tail, self.entry, self.appended)

    def extended(self, pool: BlobPool, data: bytes) -> "Version":
        """What it is after `data` has been appended on this machine."""
        return Version(self.head, pool.extend(self.tail, data), None, self.appended + len(data))

    def starts_with(self, other: "Version", size: int | None = None) -> bool:
        """Whether it starts with `other`, or with the first `size` bytes of that."""
        if self.head == other.head and self.tail.starts_with(other.tail):
            return True
        if not other.tail.size and size is None and self.head.size >= other.size:
            return self.head.starts_with(other.head)
        return agree(self, other, other.size if size is None else size)

    def read(self, offset: int, length: int) -> bytes:
        data = self.head.read(offset, length)
        return data + self.tail.read(max(offset - self.head.size, 0), length - len(data))

    def whole(self) -> bytes:
        return self.read(0, self.size)

    def lines(self) -> Counter[bytes]:
        """Its lines that are not blank. One that is too large to merge has none."""
        text = self.whole() if self.size <= MERGE_LIMIT else b""
        return Counter(filter(bytes.strip, text.splitlines()))


def flatten(pool: BlobPool, content: Version | Draft) -> Blob:
    """The content as one blob."""
    if isinstance(content, Draft):
        return content.freeze()
    return pool.concat(content.head, content.tail)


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
