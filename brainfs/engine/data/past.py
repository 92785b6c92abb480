"""The brain as it was at any moment. Times are microseconds since 1970."""

from collections.abc import Awaitable, Callable
from typing import Literal, NamedTuple, Protocol

from brainfs.text.patch import File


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


class Restored(NamedTuple):
    """What became of one path, or would in a dry run."""

    path: str
    # "kept" is for what is newer than the time, and "left" for what could not be restored.
    outcome: Literal["restored", "removed", "kept", "left"]
    # What it was restored to, or why it was left.
    detail: str = ""
    moved_from: str | None = None
    # In a dry run of a merge, the two sides of the patch.
    old: File | None = None
    new: File | None = None
    # The line, if only one place in the file was left.
    line: int | None = None


class Past(Protocol):
    """Failures are `StoreError`."""

    async def reaches(self, moment: int) -> bool:
        """Whether history goes back as far as `moment`."""

    async def find(self, path: str, moment: int) -> OldFile | None: ...

    async def list(self, folder: str, moment: int) -> dict[str, OldFile]: ...

    async def open(self, number: int) -> Callable[[int, int], Awaitable[bytes]] | None:
        """What reads a version by offset and length, or None if its bytes are not kept."""
