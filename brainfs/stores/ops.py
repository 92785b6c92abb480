"""The operations that make up a commit, and what each may expect of its path."""

import enum
from collections.abc import Sequence
from typing import TypeAlias

import msgspec

from brainfs.stores.base import (
    Entry,
    Payload,
)
from brainfs.stores.disk import Meta
from brainfs.stores.errors import Conflict, Invalid
from brainfs.stores.paths import check_path, is_off_limits


class Unchecked(enum.Enum):
    """The type of `ANY`, which says that a change expects nothing of its path."""

    ANY = enum.auto()


ANY = Unchecked.ANY
# What the caller last saw at a path: a file, no file (None), or ANY if it did not look. A store
# that can tell that this no longer holds raises `Conflict`, or keeps both versions by itself.
Expected: TypeAlias = Entry | Unchecked | None


class Mismatch(Conflict):
    """`path` does not hold what the commit expected."""

    def __init__(self, path: str) -> None:
        super().__init__(f"{path!r} has changed")
        self.path = path


def holds(expect: Expected, present: Entry | None) -> bool:
    """Whether `present` is as expected. Without a tag, size and mtime decide, to a microsecond."""
    if expect is ANY:
        return True
    if expect is None or present is None:
        return expect is present
    if expect.tag:
        return expect.tag == present.tag
    return (expect.size, expect.mtime_ns // 1000) == (present.size, present.mtime_ns // 1000)


class Write(msgspec.Struct, frozen=True):
    """Replace or create a file. Readers never see a part of it."""

    path: str
    data: Payload
    expect: Expected = ANY
    # For a store with a `disk`: what the file gets beyond the attributes of the one it replaces.
    meta: Meta | None = None


class Append(msgspec.Struct, frozen=True):
    """Add to the end of whatever is there, creating the file if need be.

    `onto` is no condition. If it is given, the commit's result names the new version only when
    that is exactly `onto` followed by `data`.
    """

    path: str
    data: Payload
    onto: Expected = ANY
    # As for a `Write`, if this makes the file.
    meta: Meta | None = None


class Delete(msgspec.Struct, frozen=True):
    """Remove a file. A missing one may raise `NotFound`."""

    path: str
    expect: Expected = ANY
    # The caller has the bytes of `expect`, and can give them to `Guard.review`.
    is_known: bool = False


class Rename(msgspec.Struct, frozen=True):
    """Move the file `source` to `path`. `expect` is about `path`, which is replaced.

    Only with `expect_source` does the caller know which bytes the new version has.
    """

    path: str
    source: str
    expect: Expected = ANY
    expect_source: Expected = ANY


Op: TypeAlias = Write | Append | Delete | Rename


def size_of(op: Op) -> int:
    """The bytes of content that it carries."""
    return op.data.size if isinstance(op, Write | Append) else 0


def named_paths(ops: Sequence[Op]) -> list[str]:
    """Every path that `ops` change."""
    return [op.path for op in ops] + [op.source for op in ops if isinstance(op, Rename)]


def removed_paths(ops: Sequence[Op]) -> list[str]:
    """The paths that `ops` leave without a file."""
    deleted = [op.path for op in ops if isinstance(op, Delete)]
    return deleted + [op.source for op in ops if isinstance(op, Rename)]


def expectations(op: Op) -> list[tuple[str, Entry | None]]:
    """Each path that `op` expects something of, and what."""
    pairs = [] if isinstance(op, Append) else [(op.path, op.expect)]
    if isinstance(op, Rename):
        pairs.append((op.source, op.expect_source))
    return [(path, expect) for path, expect in pairs if expect is not ANY]


def checked(ops: Sequence[Op]) -> list[Op]:
    """Validate a commit. A rename onto itself, which some servers take as a delete, is dropped."""
    ops = [op for op in ops if not (isinstance(op, Rename) and op.source == op.path)]
    paths = named_paths(ops)
    for path in paths:
        check_path(path)
        if is_off_limits(path):
            raise Invalid(f"{path!r} has a name that brain servers keep for themselves")
    if len(set(paths)) < len(paths):
        raise Invalid("a commit may name each path only once")
    return list(ops)
