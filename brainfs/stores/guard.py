"""What a store without conditional commits offers in their place.

Somebody can write between a caller's check and its commit. Such a store keeps what each commit
replaces, and hands back the bytes that the caller did not expect, for it to merge.
"""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple, TypeAlias, TypeVar

from brainfs.stores.base import Entry, Payload

T = TypeVar("T")

# Lists the files among some paths as they are now. The caller has a use for that listing too.
Look: TypeAlias = Callable[[Sequence[str]], Awaitable[dict[str, Entry]]]


class Sent(NamedTuple):
    """One operation of a commit, as the caller has recorded it."""

    path: str
    # "write", "append", "rename" or "delete".
    action: str
    # The commit's key. Later commits have keys that sort later, by the store's clock.
    key: str
    # What the check found at `path`, and its bytes if the caller has them.
    before: Entry | None
    prior: Payload | None
    # What was written or appended, if the caller has it.
    data: Payload | None
    landed: bool = False


class Displaced(NamedTuple):
    """A file holds `ours`, and lacks the change from `base` to `theirs`."""

    path: str
    # None if it is not known, and then the two cannot be merged.
    base: bytes | None
    theirs: bytes
    # None if there is no file.
    ours: bytes | None


class Review(NamedTuple):
    """What a commit did beyond its operations."""

    # In the order in which to merge them.
    displaced: list[Displaced]
    # What the store still keeps for the commit, each with the path whose merges it must outlast.
    leftovers: dict[str, str]
    # Where nothing could be kept, and somebody else wrote at the same time.
    uncertain: list[str]
    # The paths of operations of which there was no sign. If they land late, review them again.
    unseen: list[str]


class Guard(ABC):
    """A caller goes through `begin`, `Store.commit` with a key, and `review`, while `at_work`.

    It records the commit first, so that it can go on after a crash. While the store has
    conditional commits, none of this does anything.
    """

    @property
    @abstractmethod
    def writes_whole(self) -> bool:
        """False if a write can stop half-way, so that its record has to survive a power cut."""

    @abstractmethod
    async def run(self) -> None:
        """Background work, which has to go on for as long as the caller commits."""

    @abstractmethod
    def at_work(self) -> AbstractContextManager[None]:
        """Other mounts wait from the first call inside this block until shortly after it."""

    @abstractmethod
    async def begin(self, paths: Sequence[str], check: Callable[[], Awaitable[T]]) -> T:
        """The result of a `check` of `paths` after which no other mount has committed."""

    @abstractmethod
    async def can_move(self, source: Entry, *, replaces: bool) -> bool:
        """False if a write and a delete would be safer than a rename."""

    @abstractmethod
    async def landed(self, sent: Sequence[Sent], look: Look) -> list[bool | None]:
        """After a commit without a clear answer. None where only the file's content can tell."""

    @abstractmethod
    async def review(self, sent: Sequence[Sent], look: Look, *, confirmed: bool) -> Review:
        """Undo what has half landed, and hand back what the rest has displaced.

        `confirmed` says that the commit succeeded. After a failure or a crash, call it again.
        """

    @abstractmethod
    async def discard(self, leftovers: Sequence[str]) -> None:
        """Remove these. One that is missing does no harm."""
