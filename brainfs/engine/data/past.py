"""The brain as it was at any moment. Times are microseconds since 1970."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple, Protocol


class Mode(NamedTuple):
    """`st_mode`, with the file's type, and the owner."""

    bits: int
    uid: int
    gid: int


class OldFile(NamedTuple):
    """What a path held at some moment."""

    # The number of a file's version. None for a folder.
    number: int | None
    size: int
    time: int
    mode: Mode | None


class Past(Protocol):
    """Failures are `StoreError`."""

    async def reaches(self, moment: int) -> bool:
        """Whether history goes back as far as `moment`."""

    async def find(self, path: str, moment: int) -> OldFile | None: ...

    async def list(self, folder: str, moment: int) -> dict[str, OldFile]: ...

    async def open(self, number: int) -> Callable[[int, int], Awaitable[bytes]] | None:
        """What reads a version by offset and length, or None if its bytes are not kept."""
