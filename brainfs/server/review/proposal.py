"""One author's net change to one path, and the file that holds it.

The file has a line of JSON, then the content that the author started from, and then what they
wrote. So an append to a proposal is an append to its file.
"""

import functools
import hashlib
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import msgspec

from brainfs.stores.base import Entry
from brainfs.stores.errors import ServerFault
from brainfs.stores.paths import is_reserved
from brainfs.stores.proposals import PROPOSED_TAG, Action, Proposed, Sides
from brainfs.text import when
from brainfs.text.credentials import added_credentials

FORMAT = 1


class _Versioned(msgspec.Struct):
    format: int


class _Header(_Versioned):
    author: str
    path: str
    kind: Literal["write", "append", "delete"]
    base_size: int | None
    origin: str | None
    since: int
    salt: str


@dataclass(frozen=True)
class Proposal:
    """`base` is what the brain had when the author first changed the path. None is no file."""

    author: str
    path: str
    base: bytes | None
    content: bytes | None
    # The author has only appended, so the new lines may follow whatever the brain has by then.
    is_append: bool
    # The path from which the file was moved here.
    origin: str | None
    since: int
    # The author never learns it, and so cannot prepare two contents with one id.
    salt: str
    # Its file, once it is stored.
    stored: Entry | None = None

    @classmethod
    def unchanged(
        cls, author: str, path: str, base: bytes | None, stored: Entry | None
    ) -> "Proposal":
        return cls(author, path, base, base, True, None, when.now(), secrets.token_hex(16), stored)

    def holding(self, content: bytes | None, origin: str | None = None) -> "Proposal":
        return replace(self, content=content, is_append=False, origin=origin or self.origin)

    def followed_by(self, data: bytes) -> "Proposal":
        return replace(self, content=(self.content or b"") + data)

    @property
    def name(self) -> str:
        return _digest(f"{self.author}\n{self.path}".encode(), 32)

    @property
    def size(self) -> int:
        return len(self.content or b"") + (0 if self.is_append else len(self.base or b""))

    @functools.cached_property
    def id(self) -> str:
        return _digest(self.encoded())

    @functools.cached_property
    def entry(self) -> Entry | None:
        """As its author sees the path."""
        assert self.stored
        if self.content is None:
            return None
        return Entry(self.path, len(self.content), self.stored.mtime_ns, tag=PROPOSED_TAG + self.id)

    def encoded(self) -> bytes:
        kind: Literal["write", "append", "delete"]
        kind = "delete" if self.content is None else "append" if self.is_append else "write"
        size = None if self.base is None else len(self.base)
        header = _Header(
            FORMAT, self.author, self.path, kind, size, self.origin, self.since, self.salt
        )
        base = b"" if kind == "append" else self.base or b""
        return b"%b\n%b%b" % (msgspec.json.encode(header), base, self.content or b"")

    @classmethod
    def decoded(cls, stored: Entry, data: bytes) -> "Proposal":
        """Raises `ValueError` for a damaged file."""
        line, _, rest = data.partition(b"\n")
        if msgspec.json.decode(line, type=_Versioned).format > FORMAT:
            raise ServerFault("the proposals are from a newer brainfs; upgrade brainfs")
        one = msgspec.json.decode(line, type=_Header)
        base = None if one.base_size is None else rest[: one.base_size]
        content = {"write": rest[one.base_size or 0 :], "append": rest, "delete": None}[one.kind]
        facts = one.kind == "append", one.origin, one.since, one.salt, stored
        return cls(one.author, one.path, base, content, *facts)


def _digest(data: bytes, length: int = 12) -> str:
    return hashlib.sha256(data).hexdigest()[:length]


class Change(NamedTuple):
    """What a reviewer decides on: a proposal, and for a rename the deletion of the old name."""

    proposal: Proposal
    source: Proposal | None = None

    @property
    def id(self) -> str:
        own = self.proposal.id
        return _digest(f"{own}{self.source.id}".encode()) if self.source else own

    @property
    def key(self) -> str:
        """Of the commit that approves it. No client's key begins with a line feed."""
        return f"\napprove {self.id}"

    @property
    def parts(self) -> list[Proposal]:
        return [one for one in self if one]

    @property
    def sides(self) -> Sides:
        """A rename onto a name in use shows what it does to the file that has the name."""
        one = self.proposal
        return Sides(
            self.id, (self.source or one).base if one.base is None else one.base, one.content
        )

    @property
    def action(self) -> Action:
        one = self.proposal
        if self.source or one.content is None:
            return "rename" if self.source else "delete"
        return "create" if one.base is None else "append" if one.is_append else "edit"

    def described(self) -> Proposed:
        """It looks for credentials, which can take long."""
        one, sides = self.proposal, self.sides
        assert one.stored
        old_name, new_name = (f"\n{part.path}".encode() for part in (self.source or one, one))
        old = b"" if sides.old is None else sides.old + old_name
        found = added_credentials(old, (sides.new or b"") + new_name)
        times = one.stored.mtime_ns // 1000, one.since
        source = self.source.path if self.source else None
        return Proposed(self.id, one.path, one.author, self.action, *times, found, source)


def changes_of(proposals: Mapping[str, Proposal]) -> list[Change]:
    """From one author's proposals by path. An upload that is not in its place yet is none."""
    deletions = {path: one for path, one in proposals.items() if one.content is None}
    changes = [
        Change(one, deletions.pop(one.origin or "", None))
        for path, one in sorted(proposals.items())
        if one.content is not None and not is_reserved(path)
    ]
    return changes + [Change(one) for one in deletions.values()]
