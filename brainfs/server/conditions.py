"""Conditions on a version, from headers and from the operations of a batch."""

from collections.abc import Mapping
from datetime import datetime
from typing import TypeAlias

import msgspec

from brainfs.server.problems import Refusal
from brainfs.stores.base import Entry
from brainfs.stores.brain import extensions as ext
from brainfs.stores.errors import Invalid, NotFound
from brainfs.stores.interface import Store
from brainfs.stores.ops import ANY, Expected


class Untagged(msgspec.Struct):
    """A version that the client met without an ETag."""

    size: int
    mtime: datetime


Condition: TypeAlias = str | Untagged | None


def failed(path: str) -> Refusal:
    return Refusal(412, f"{path!r} is not as the request expects", path=path)


def _is_etag(text: str) -> bool:
    return len(text) > 2 and text[0] == text[-1] == '"' and '"' not in text[1:-1]


def expected(path: str, condition: Condition) -> Expected:
    if condition is None:
        return ANY
    if isinstance(condition, Untagged):
        return Entry(path, condition.size, ext.nanoseconds(condition.mtime))
    if condition == ext.ABSENT:
        return None
    if not _is_etag(condition):
        raise Invalid(f"a condition must be an ETag, with its quotes, or {ext.ABSENT!r}")
    return Entry(path, tag=condition[1:-1])


def names_version(header: str, entry: Entry | None, *, weak: bool = False) -> bool:
    """Whether the list in an If-Match or an If-None-Match covers `entry`."""
    listed = {name.strip().removeprefix("W/" if weak else "") for name in header.split(",")}
    return entry is not None and (
        "*" in listed or bool(entry.tag and ext.etag(entry.tag) in listed)
    )


async def file_at(store: Store, path: str) -> Entry | None:
    try:
        entry = await store.stat(path)
    except NotFound:
        return None
    return None if entry.is_dir else entry


async def from_headers(store: Store, path: str, headers: Mapping[str, str]) -> Expected:
    match, none_match = headers.get("if-match"), headers.get("if-none-match")
    if match is None and none_match in (None, "*"):
        return ANY if none_match is None else None
    if none_match is None and match and _is_etag(match):
        return expected(path, match)
    # The store takes one version, so a list or a star is narrowed to the one that is there.
    entry = await file_at(store, path)
    if match is not None and not names_version(match, entry):
        raise failed(path)
    if names_version(none_match or "", entry, weak=True):
        raise failed(path)
    return entry
