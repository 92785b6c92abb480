"""Turns a sequence of the protocol's operations into the net effects that a Store takes."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import msgspec

from brainfs.stores.base import Append, Bytes, Delete, Op, Rename, Store, Write
from brainfs.stores.errors import Invalid, NotFound
from brainfs.stores.paths import check_path
from brainfs.stores.tasks import gather


class WireOp(msgspec.Struct):
    type: Literal["write", "append", "delete", "rename"]
    path: str
    content_base64: bytes | None = None
    to: str | None = None


class _Content(NamedTuple):
    """The stored file at `origin`, if any, followed by `data`."""

    origin: str | None
    data: bytes = b""


async def net_effects(store: Store, ops: Sequence[WireOp]) -> list[Op]:
    for op in ops:
        check_path(op.path)
        if op.type == "rename":
            check_path(op.to or "")
        elif op.type != "delete" and op.content_base64 is None:
            raise Invalid(f"the {op.type} of {op.path!r} has no content_base64")

    async def is_file(path: str) -> bool:
        try:
            return not (await store.stat(path)).is_dir
        except NotFound:
            return False

    leaving = list({op.path for op in ops if op.type in ("delete", "rename")})
    stored = dict(zip(leaving, await gather(is_file, leaving, 16), strict=True))
    files: dict[str, _Content | None] = {path: None for path in leaving if not stored[path]}
    for op in ops:
        now = files.get(op.path, _Content(op.path))
        data = op.content_base64 or b""
        if op.type == "write":
            files[op.path] = _Content(None, data)
        elif op.type == "append":
            files[op.path] = _Content(now.origin, now.data + data) if now else _Content(None, data)
        elif now is None:
            raise NotFound(f"there is no file {op.path!r}")
        else:
            files[op.path] = None
            if op.type == "rename" and op.to:
                files[op.to] = now

    effects: list[Op] = []
    deleted = dict.fromkeys(path for path, now in files.items() if now is None and stored[path])
    for path, now in files.items():
        if now is None:
            continue
        if now.origin == path:
            effects += [Append(path, Bytes(now.data))] if now.data or not stored.get(path) else []
        elif now.origin in deleted and not now.data:
            del deleted[now.origin]
            effects.append(Rename(path, now.origin))
        else:
            head = b"" if now.origin is None else await store.read_bytes(now.origin)
            effects.append(Write(path, Bytes(head + now.data)))
    return effects + [Delete(path) for path in deleted]
