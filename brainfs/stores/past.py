"""What a server that remembers says of a brain's past. It is also the form on the wire."""

import secrets
import time
from collections.abc import Callable
from typing import Annotated, Literal, NamedTuple

import msgspec
from msgspec.structs import replace

from brainfs.text.fingerprint import Fingerprint

# Beside `brains/`, the folder in which `brainfs serve` keeps the history of each.
SERVED_HISTORY = ".brainfs-history"
# How a server's refusal of a change ends, if the change would bring a forgotten text back.
TAKES_BACK = "would hold a text that has been forgotten"

_Number = Annotated[int, msgspec.Meta(ge=0, le=2**57)]
# The first half of a content's SHA-256, in hex. It is empty if the server lacks the bytes.
_Digest = Annotated[str, msgspec.Meta(pattern=r"\A([0-9a-f]{32})?\Z")]
# A rename is "moved" under the old name, and "rename" under the new one.
Happening = Literal["found", "create", "edit", "append", "rename", "moved", "delete"]


class Remembered(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """One version of one path. Times are microseconds since 1970."""

    version: _Number
    path: str
    time: _Number
    action: Happening
    size: _Number = 0
    digest: _Digest = ""
    # Of an append: the content that it was added to.
    onto: _Digest = ""
    # The other name of a rename.
    other: str | None = None
    author: str | None = None
    reason: str | None = None
    # What a listing, or the commit that made it, calls this version. It is empty if unknown.
    tag: str = ""
    # In a log that is known to have lost versions: whether this one came after that.
    follows_loss: bool | None = None

    @property
    def exists(self) -> bool:
        return self.action not in ("moved", "delete")

    def seen_from(self, inner: Callable[[str], str | None]) -> "Remembered":
        """With the paths of a part of the brain. A rename across its edge is no rename there."""
        path, other = inner(self.path) or "", self.other and inner(self.other)
        if self.other and not other:
            return replace(
                self, path=path, other=None, action="create" if self.exists else "delete"
            )
        return replace(self, path=path, other=other)


class PastPage(msgspec.Struct):
    """Versions, in the order of their numbers."""

    # Names the history. Numbers of one say nothing about another.
    id: _Number
    # The earliest moment that it knows.
    horizon: _Number
    items: list[Remembered]
    # The number to go on after, and whether more follows that now.
    last: _Number
    more: bool


class Stretch(NamedTuple):
    """A part of a version's content."""

    version: _Number
    offset: _Number
    length: _Number


class Erasure(msgspec.Struct):
    """The record of one `forget`. It has either a `path` whose past went, or a `text`."""

    versions: int
    # Of a path, the others whose past still has some of it. Of a text, sentences that say where.
    remains: list[str]
    id: str = ""
    time: _Number = 0
    author: str = ""
    path: str | None = None
    text: Fingerprint | None = None
    # Where the text was, in the present or the past, and in how many proposals.
    places: list[str] = []
    proposals: int = 0


class Erasures(msgspec.Struct):
    """All of a brain's, oldest first."""

    items: list[Erasure]


def begin_erasure(author: str, path: str | None, text: Fingerprint | None) -> Erasure:
    now = time.time_ns() // 1000
    return Erasure(0, [], f"{now}-{secrets.token_hex(4)}", now, author, path, text)
