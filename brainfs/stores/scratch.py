"""Hidden files on a store without conditional writes, with which a client makes up for them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence


class Scratch(ABC):
    """A place for files that mounts do not show. `Store.read` and `Store.stat` reach them."""

    # What the path of a file that is set aside starts with.
    prefix: str
    # A write or a rename can set aside the file that it replaces. A delete always can.
    can_replace: bool

    @abstractmethod
    async def names(self, prefix: str) -> dict[str, tuple[int, int]] | None:
        """The size and mtime of each scratch file whose path starts with `prefix`.

        None if the store does not list such files.
        """

    @abstractmethod
    async def append(self, path: str, data: bytes) -> None:
        """Add to a scratch file, creating it if need be."""

    @abstractmethod
    async def rename(self, source: str, target: str) -> None:
        """Give a scratch file another scratch name."""

    @abstractmethod
    async def remove(self, paths: Sequence[str]) -> None:
        """Delete scratch files. Those that are missing are passed over."""
