"""Hidden files on a store without conditional writes, with which a client makes up for them."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from brainfs.stores.base import Entry


# An unbatched `Write` of up to this many bytes goes as an append. A larger one does if the link
# carries it in one request, and is otherwise uploaded and renamed.
ALWAYS_APPENDED = 256 * 1024


class SetAsideBy(enum.Enum):
    """How a file that is replaced can be set aside."""

    # The store takes no scratch files.
    NOTHING = enum.auto()
    # By a request of its own. A batch would lose something.
    ROUTES = enum.auto()
    # Also within a batch.
    BATCHES = enum.auto()


class Scratch(ABC):
    """A place for files that mounts do not show. `Store.read` reaches them."""

    # What the path of each scratch file starts with.
    prefix: str
    set_aside_by: SetAsideBy
    # Whether `starting_with` finds anything, so that mounts see each other's files.
    is_listed: bool

    @abstractmethod
    async def sends_together(self) -> bool:
        """Whether the two steps of an unbatched change reach the store at once."""

    @abstractmethod
    async def find(self, paths: Sequence[str]) -> "dict[str, Entry]":
        """Those of these scratch files that exist. A fault is never taken for an absence."""

    @abstractmethod
    async def starting_with(self, prefix: str) -> list[str]:
        """The scratch files whose path starts with `prefix`."""

    @abstractmethod
    async def append(self, path: str, data: bytes) -> None:
        """Add to a scratch file, creating it if need be."""

    @abstractmethod
    async def rename(self, source: str, target: str) -> None:
        """Give a scratch file another name."""

    @abstractmethod
    async def remove(self, paths: Sequence[str]) -> None:
        """Delete scratch files that are believed to exist. A missing one does no harm."""
