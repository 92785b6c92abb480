"""Hidden files on a store without conditional writes, with which a client makes up for them."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from brainfs.stores.base import Entry


class Reach(enum.Enum):
    """Which operations can set aside the file that they remove."""

    # The store takes no hidden files.
    NOTHING = enum.auto()
    DELETES = enum.auto()
    EVERYTHING = enum.auto()


class Scratch(ABC):
    """A place for files that mounts do not show. `Store.read` reaches them."""

    # What the path of each scratch file starts with.
    prefix: str
    reach: Reach

    @abstractmethod
    async def find(self, paths: Sequence[str]) -> "dict[str, Entry]":
        """Those of these scratch files that exist. A fault is never taken for an absence."""

    @abstractmethod
    async def starting_with(self, prefix: str) -> list[str]:
        """The scratch files whose path starts with `prefix`, if the store lists such files."""

    @abstractmethod
    async def append(self, path: str, data: bytes) -> None:
        """Add to a scratch file, creating it if need be."""

    @abstractmethod
    async def rename(self, source: str, target: str) -> None:
        """Give a scratch file another name."""

    @abstractmethod
    async def remove(self, paths: Sequence[str]) -> None:
        """Delete scratch files that are believed to exist. A missing one does no harm."""
