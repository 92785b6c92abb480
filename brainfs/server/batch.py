"""Turns a sequence of the protocol's operations into the net effects that a Store takes."""

import contextlib
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from brainfs.server.conditions import file_at
from brainfs.stores.base import Bytes, Entry, FilePart
from brainfs.stores.disk import Meta
from brainfs.stores.errors import NotFound
from brainfs.stores.interface import Store
from brainfs.stores.ops import ANY, Append, Delete, Expected, Mismatch, Op, Rename, Write, holds
from brainfs.stores.tasks import gather


@dataclass(frozen=True)
class BatchOp:
    """One operation. What it expects is about the brain before the whole batch."""

    type: Literal["write", "append", "delete", "rename"]
    path: str
    data: bytes = b""
    to: str = ""
    expect: Expected = ANY
    expect_to: Expected = ANY
    onto: Expected = ANY
    # In place of `data`, for a write that is alone in its request.
    spooled: FilePart | None = None

    @property
    def conditions(self) -> list[tuple[str, Entry | None]]:
        pairs = (self.path, self.expect), (self.to, self.expect_to)
        return [(path, expect) for path, expect in pairs if expect is not ANY]


class _NetContent(NamedTuple):
    """The stored file at `origin`, if any, followed by `pieces`."""

    origin: str | None
    pieces: tuple[bytes, ...] = ()


async def net_effects(
    store: Store, steps: Sequence[BatchOp], resources: contextlib.ExitStack
) -> list[Op]:
    """Whatever the effects were worked out from, they expect. So they are right or refused."""
    paths = [path for step in steps for path in (step.path, step.to) if path]
    guarded_append = any(step.type == "append" and step.conditions for step in steps)
    if len(set(paths)) == len(paths) and not guarded_append:
        return [_as_op(step) for step in steps]
    conditions = [pair for step in steps for pair in step.conditions]
    guarded = {path for path, _ in conditions}
    asked = list({step.path for step in steps if step.type in ("delete", "rename")} | guarded)
    stored = dict(zip(asked, await gather(lambda p: file_at(store, p), asked, 16), strict=True))
    for path, expect in conditions:
        if not holds(expect, stored[path]):
            raise Mismatch(path)
    files = _outcome(steps, {path: None for path in asked if stored[path] is None})
    deleted = dict.fromkeys(path for path, now in files.items() if now is None and stored[path])
    # A file that is copied, or taken for missing, must stay as it was. One that moves need not.
    relied_on = guarded | {path for path in asked if stored[path] is None}
    moves: dict[str, str] = {}
    for path, now in files.items():
        if now and now.origin in deleted and not any(now.pieces):
            del deleted[now.origin]
            moves[path] = now.origin
        elif now and now.origin and now.origin != path:
            relied_on.add(now.origin)

    def expect_at(path: str) -> Expected:
        return stored[path] if path in relied_on else ANY

    effects: list[Op] = [Delete(path, expect_at(path)) for path in deleted]
    spool = None
    for path, now in files.items():
        if now is None:
            continue
        data = b"".join(now.pieces)
        if path in moves:
            effects.append(Rename(path, moves[path], expect_at(path), expect_at(moves[path])))
        elif now.origin is None:
            effects.append(Write(path, Bytes(data), expect_at(path)))
        elif now.origin == path and not (data and path in guarded):
            effects += [Append(path, Bytes(data))] if data or not stored.get(path) else []
        else:
            spool = spool or resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            start = spool.tell()
            read = await store.read(now.origin, spool.write)
            spool.write(data)
            spool.flush()
            copy = FilePart(spool.fileno(), start, spool.tell() - start)
            meta = _as_moved(store, read) if read and not data else None
            effects.append(Write(path, copy, expect_at(path), meta=meta))
    return effects


def _as_moved(store: Store, source: Entry) -> Meta:
    """What a copy needs to pass for the file `source`, moved. It gets no set-id bits."""
    shape = store.disk.lstat(source.path) if store.disk else None
    return Meta(shape.mode & 0o777 if shape else 0o600, mtime_ns=source.mtime_ns, like=source.path)


def _as_op(step: BatchOp) -> Op:
    if step.type == "write":
        return Write(step.path, step.spooled or Bytes(step.data), step.expect)
    if step.type == "append":
        return Append(step.path, Bytes(step.data), step.onto)
    if step.type == "delete":
        return Delete(step.path, step.expect)
    return Rename(step.to, step.path, step.expect_to, expect_source=step.expect)


def _outcome(
    steps: Sequence[BatchOp], files: dict[str, _NetContent | None]
) -> dict[str, _NetContent | None]:
    """What each path holds after `steps`. `files` has None for those known to be missing."""
    for step in steps:
        now = files.get(step.path, _NetContent(step.path))
        if step.type == "write":
            files[step.path] = _NetContent(None, (step.data,))
        elif step.type == "append":
            now = now or _NetContent(None)
            files[step.path] = _NetContent(now.origin, (*now.pieces, step.data))
        elif now is None:
            raise NotFound(f"there is no file {step.path!r}")
        else:
            files[step.path] = None
            if step.type == "rename":
                files[step.to] = now
    return files
