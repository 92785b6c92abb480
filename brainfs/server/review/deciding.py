"""Approving is an ordinary merge into the present file, under the proposer's name."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import trio

from brainfs.engine.history.reader import Reader
from brainfs.engine.history.records import Action, HistoryError
from brainfs.server.call import Call
from brainfs.server.conditions import file_at
from brainfs.server.recording import Recording
from brainfs.server.review.proposal import Change
from brainfs.stores.base import Bytes
from brainfs.stores.errors import Conflict
from brainfs.stores.interface import Store
from brainfs.stores.local.receipts import BETWEEN_KEYS
from brainfs.stores.merge import merge
from brainfs.stores.ops import Append, Delete, Op, Rename, Write
from brainfs.stores.paths import SIDECAR


async def approve(call: Call, changes: Sequence[Change], edited: bytes | None) -> None:
    """In one commit, so several must be of one author and unedited, and the brain on a disk.

    Raises `Conflict`, with the cause, if one cannot be merged. Each lands once, however often.
    """
    store, how, keys = call.store, "approved", []
    ops: list[Op] = []
    for change in changes:
        if await store.receipt(change.key) is not None:
            continue
        keys.append(change.key)
        change = await _followed(store, call.brain.recording, change)
        call.grant.check_path((one := change.proposal).path)
        if edited is not None:
            is_append = one.is_append and edited.startswith(one.base or b"")
            change = change._replace(proposal=replace(one, content=edited, is_append=is_append))
            how = how if edited == one.content else "edited and approved"
        ops += await _effects(store, change)
    if keys:
        reason, key = f"{how} by {call.grant.author or 'the owner'}", BETWEEN_KEYS.join(keys)
        await call.brain.committer.commit(ops, reason=reason, author=one.author, key=key)


async def _followed(store: Store, recording: Recording | None, change: Change) -> Change:
    """An edit follows its file, if history knows that it has been renamed since."""
    one = change.proposal
    if not recording or change.action not in ("edit", "append") or await file_at(store, one.path):
        return change

    def present_name(reader: Reader) -> str:
        path, seen = one.path, set()
        while path not in seen and (last := reader.last(path)) and last.action is Action.MOVED:
            seen.add(path)
            path = last.other or path
        return path

    with contextlib.suppress(HistoryError):
        async with recording.archive() as archive:
            return Change(replace(one, path=await archive.ask(present_name)))
    return change


async def _replacing(store: Store, change: Change, new: bytes) -> list[Op]:
    """One file was moved onto another, so an edit of either cannot be merged into the result."""
    ops: list[Op] = []
    for part in change.parts:
        entry = await file_at(store, part.path)
        if entry is None or await store.read_bytes(part.path) != part.base:
            raise Conflict(f"it moves one file onto another, and {part.path!r} has changed since")
        is_source = part is change.source
        ops.append(Delete(part.path, entry) if is_source else Write(part.path, Bytes(new), entry))
    return ops


async def _effects(store: Store, change: Change) -> list[Op]:
    one, source = change.proposal, change.source or change.proposal
    base, new = source.base, one.content
    if one.origin not in (None, one.path) and one.base is not None and new is not None:
        return await _replacing(store, change, new)
    entry = await file_at(store, source.path)
    if entry is None and base is not None and one.path != SIDECAR:
        if new is None:
            return []
        raise Conflict(f"{source.path!r} has been deleted or renamed since")
    if one.is_append and new is not None:
        return [Append(one.path, Bytes(new[len(base or b"") :]))]
    present = await store.read_bytes(source.path) if entry else b""
    if new is None and present == base:
        return [Delete(one.path, entry)]
    if one.path != SIDECAR:
        if new is None:
            raise Conflict("it has been changed since, and the deletion would take that along")
        if base is None and new and present and new != present:
            raise Conflict("another file of that name has been made since")
    merged: bytes | None = new or b""
    if present != (base or b""):
        merged = await trio.to_thread.run_sync(merge, base or b"", new or b"", present, one.path)
    if merged is None:
        raise Conflict("it cannot be merged with what has been written since")
    if not change.source:
        return [] if entry and merged == present else [Write(one.path, Bytes(merged), entry)]
    if await file_at(store, one.path):
        raise Conflict("another file of that name has been made since")
    if merged == present:
        return [Rename(one.path, source.path, None, entry)]
    return [Write(one.path, Bytes(merged), None), Delete(source.path, entry)]
