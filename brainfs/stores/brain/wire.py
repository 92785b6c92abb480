"""Entries and operations as JSON."""

import re
from datetime import UTC, datetime
from typing import Annotated

import msgspec

from brainfs.stores.base import Entry
from brainfs.stores.brain import extensions as ext
from brainfs.stores.ops import ANY, Append, Delete, Expected, Op, Rename, Write

# A gateway that compresses a reply marks its ETag as weak. It still names the same version.
_ETAG = re.compile(r'(?:W/)?"([!#-~]{1,200})"')


def tag_in(etag: str) -> str:
    """Nothing if `etag` is malformed."""
    match = _ETAG.fullmatch(etag)
    return match[1] if match else ""


class ListingItem(msgspec.Struct, gc=False):
    """A file or a folder as a server describes it."""

    path: str
    size: Annotated[int, msgspec.Meta(ge=0, le=2**62)] = 0
    mtime: datetime = datetime(1970, 1, 1, tzinfo=UTC)
    is_dir: bool = False
    etag: object = None

    def entry(self, *, tagged: bool) -> Entry:
        """Only a server that offers versions vouches for its ETags."""
        if self.is_dir:
            return Entry(self.path, is_dir=True)
        tag = tag_in(self.etag) if tagged and isinstance(self.etag, str) else ""
        return Entry(self.path, self.size, ext.nanoseconds(self.mtime), tag=tag)


def plain_op(op: Op) -> dict[str, object]:
    if isinstance(op, Delete):
        return {"type": "delete", "path": op.path}
    if isinstance(op, Rename):
        return {"type": "rename", "path": op.source, "to": op.path}
    return {
        "type": "write" if isinstance(op, Write) else "append",
        "path": op.path,
        "content_base64": op.data.read(0, op.data.size),  # msgspec encodes bytes so.
    }


def conditional_op(op: Op) -> dict[str, object]:
    fields: dict[str, Expected]
    if isinstance(op, Append):
        fields = {"onto": op.onto}
    elif isinstance(op, Rename):
        fields = {"expect": op.expect_source, "expect_to": op.expect}
    else:
        fields = {"expect": op.expect}
    given = {name: _condition(value) for name, value in fields.items() if value is not ANY}
    return plain_op(op) | given


def _condition(entry: Entry | None) -> object:
    if entry is None:
        return ext.ABSENT
    if entry.tag:
        return ext.etag(entry.tag)
    return {"size": entry.size, "mtime": ext.timestamp(entry.mtime_ns)}
