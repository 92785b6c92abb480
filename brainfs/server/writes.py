"""The routes that change files."""

import contextlib
import dataclasses
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, Literal, TypeVar

import msgspec

from brainfs.server import conditions
from brainfs.server.batch import BatchOp, net_effects
from brainfs.server.bodies import read_body, read_json, spool_body
from brainfs.server.call import Call
from brainfs.server.conditions import Condition, expected
from brainfs.server.grants import Grant
from brainfs.server.limits import Limits
from brainfs.server.messages import Response, json_response
from brainfs.server.problems import Refusal
from brainfs.server.wire import describe, version_headers
from brainfs.stores.base import MAX_FILE_SIZE, MIB, Entry
from brainfs.stores.brain import extensions as ext
from brainfs.stores.brain.api import BATCH_BYTES, BATCH_OPS, BODY_LIMIT
from brainfs.stores.brain.session import BINARY
from brainfs.stores.errors import Conflict, Invalid, NotFound, TooLarge
from brainfs.stores.interface import Store
from brainfs.stores.ops import ANY, Expected, Mismatch
from brainfs.stores.paths import SIDECAR, ancestors, check_path, is_below, is_upload, split
from brainfs.stores.sidecar import Sidecar, read_sidecar
from brainfs.text.fingerprint import name_without

# Base64, plus two long paths for each operation.
_BATCH_BODY_LIMIT = BATCH_BYTES * 4 // 3 + 7 * MIB
# Every event repeats the reason and the author.
_LONGEST_REASON = 1000
_LONGEST_AUTHOR = 256
_LONGEST_KEY = 255
# How often effects are worked out afresh when a writer beside this server changes their files.
_ATTEMPTS = 20


class _RenameBody(msgspec.Struct):
    source: str = msgspec.field(name="from")
    to: str = ""


class _Op(msgspec.Struct):
    type: Literal["write", "append", "delete", "rename"]
    path: str
    content_base64: bytes | None = None
    to: str | None = None

    def step(self) -> BatchOp:
        if self.type in ("write", "append") and self.content_base64 is None:
            raise Invalid(f"the {self.type} of {self.path!r} has no content_base64")
        to = (self.to or "") if self.type == "rename" else ""
        return BatchOp(self.type, self.path, self.content_base64 or b"", to)


class _ConditionalOp(_Op):
    expect: Condition = None
    expect_to: Condition = None
    onto: Condition = None

    def step(self) -> BatchOp:
        plain = super().step()
        if self.expect_to is not None and self.type != "rename":
            raise Invalid("only a rename takes expect_to")
        expect, expect_to = expected(self.path, self.expect), expected(plain.to, self.expect_to)
        onto = expected(self.path, self.onto)
        return BatchOp(self.type, self.path, plain.data, plain.to, expect, expect_to, onto)


OpT = TypeVar("OpT", bound=_Op)


class _Batch(msgspec.Struct, Generic[OpT]):
    ops: list[OpT]
    reason: str | None = None
    author: str | None = None


def _check(steps: Sequence[BatchOp], limits: Limits, *, is_batch: bool) -> None:
    made: set[str] = set()
    for step in steps:
        check_path(step.path)
        target = step.to if step.type == "rename" else step.path
        check_path(target)
        if step.type != "delete":
            if target.count("/") > limits.path_depth:
                raise Invalid(f"a path may be at most {limits.path_depth} folders deep")
            if split(target)[0] not in made:
                made.update(ancestors(target))
        if is_batch and len(made) > limits.folders_in_batch:
            raise TooLarge(f"a batch writes below at most {limits.folders_in_batch} folders")


def _as_meant(step: BatchOp, grant: Grant) -> BatchOp:
    if grant.writable is None:
        return step
    return dataclasses.replace(step, path=grant.own(step.path), to=grant.own(step.to))


def _key(call: Call) -> str:
    key = call.request.headers.get(ext.KEY_HEADER, "") if ext.KEYS in call.uses else ""
    if len(key) > _LONGEST_KEY:
        raise Invalid(f"an Idempotency-Key has at most {_LONGEST_KEY} characters")
    # No header holds a line feed, so nobody can spell another token's key.
    return f"{call.grant.author}\n{key}" if key and call.grant.author else key


async def apply(
    call: Call,
    plan: Callable[[], Awaitable[Sequence[BatchOp]]],
    reason: str = "",
    author: str = "",
    *,
    is_batch: bool = False,
) -> dict[str, Entry]:
    """The one way in which a route changes files: within the token's limits, and recorded.

    `plan` runs while no other request writes, and again if another program gets in between.
    """
    store, key, grant = call.store, _key(call), call.grant
    author = author[:_LONGEST_AUTHOR] if grant.author is None else grant.author
    reason = reason[:_LONGEST_REASON]
    async with call.brain.writing:
        for _ in range(_ATTEMPTS):
            steps: Sequence[BatchOp] = ()
            try:
                with contextlib.ExitStack() as resources:
                    steps = [_as_meant(step, grant) for step in await plan()]
                    _check(steps, call.shared.limits, is_batch=is_batch)
                    await grant.check_steps(store, steps)
                    effects = await net_effects(store, steps, resources)
                    await call.brain.erasures.check(store, effects)
                    reason = name_without(reason, call.brain.erasures.texts)
                    commit = call.brain.committer.commit
                    return await commit(effects, reason=reason, author=author, key=key)
            except (Conflict, NotFound, Refusal) as error:
                # A repeated request meets what it has done itself.
                if key and (result := await store.receipt(key)) is not None:
                    return result
                if not isinstance(error, Mismatch):
                    raise
                if any(path == error.path for step in steps for path, _ in step.conditions):
                    raise conditions.failed(error.path) from None
    raise Conflict("the files keep changing under this request")


async def _expected(call: Call, path: str) -> Expected:
    if ext.VERSIONS not in call.uses:
        return ANY
    return await conditions.from_headers(call.store, path, call.request.headers)


def _done(call: Call, entry: Entry | None) -> Response:
    if entry is None or ext.VERSIONS not in call.uses:
        return Response(204)
    return Response(204, b"", version_headers(entry))


async def _single(call: Call, kind: Literal["write", "append", "delete"]) -> Response:
    data, spooled = b"", None
    is_large = int(call.request.headers.get("content-length", "0")) > BODY_LIMIT
    if kind == "write" and is_large and ext.UPLOADS in call.uses and is_upload(call.path):
        spooled = await spool_body(call.request, call.shared.uploads, BINARY, MAX_FILE_SIZE)
    elif kind != "delete":
        data = await read_body(call.request, call.shared.memory, BINARY, BODY_LIMIT)

    async def plan() -> list[BatchOp]:
        expect = await _expected(call, call.path)
        return [BatchOp(kind, call.path, data, expect=expect, spooled=spooled)]

    return _done(call, (await apply(call, plan)).get(call.path))


async def put(call: Call) -> Response:
    return await _single(call, "write")


async def append(call: Call) -> Response:
    return await _single(call, "append")


async def delete(call: Call) -> Response:
    return await _single(call, "delete")


async def _moves_in_the_sidecar(store: Store, source: str, target: str) -> list[BatchOp]:
    """Mounts hear only of the files of a renamed folder, so the server moves its links."""
    sidecar = Sidecar()
    sidecar.load(await read_sidecar(store) or b"")
    moved = sidecar.moved(source, target)
    return [BatchOp("append", SIDECAR, sidecar.lines_for(moved))] if moved else []


async def rename(call: Call) -> Response:
    body = await read_json(call.request, call.shared.memory, _RenameBody)
    store, source, target = call.store, call.grant.own(body.source), call.grant.own(body.to)

    async def plan() -> list[BatchOp]:
        check_path(target)
        expect = await _expected(call, source)
        if expect is not ANY or not (await store.stat(source)).is_dir:
            return [BatchOp("rename", source, to=target, expect=expect)]
        # The protocol promises no folder rename, but the other servers have one.
        if source == target:
            return []
        if is_below(target, source) or await store.walk(target):
            raise Conflict(f"{target!r} is a folder with files, or is inside {source!r}")
        files = (entry.path for entry in await store.walk(source))
        moves = [BatchOp("rename", path, to=target + path[len(source) :]) for path in files]
        return moves + await _moves_in_the_sidecar(store, source, target)

    return _done(call, (await apply(call, plan)).get(target))


async def batch(call: Call) -> Response:
    request, memory, tagged = call.request, call.shared.memory, ext.VERSIONS in call.uses
    body: _Batch[_Op] | _Batch[_ConditionalOp]
    if tagged:
        body = await read_json(request, memory, _Batch[_ConditionalOp], _BATCH_BODY_LIMIT)
    else:
        body = await read_json(request, memory, _Batch[_Op], _BATCH_BODY_LIMIT)
    if len(body.ops) > BATCH_OPS:
        raise TooLarge(f"a batch holds at most {BATCH_OPS} operations")
    steps = [op.step() for op in body.ops]
    if sum(len(step.data) for step in steps) > BATCH_BYTES:
        raise TooLarge(f"a batch holds at most {BATCH_BYTES} bytes after decoding")

    async def plan() -> list[BatchOp]:
        return steps

    result = await apply(call, plan, body.reason or "", body.author or "", is_batch=True)
    reply: dict[str, object] = {"committed": len(steps)}
    if tagged:
        reply["items"] = [describe(result[path], tagged=True) for path in sorted(result)]
    return json_response(reply)
