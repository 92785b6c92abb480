"""Approving is an ordinary merge into the present file, under the proposer's name."""

from dataclasses import replace

import trio

from brainfs.server.conditions import file_at
from brainfs.server.review.proposal import Change
from brainfs.stores.base import Bytes
from brainfs.stores.errors import Conflict
from brainfs.stores.interface import Committer, Store
from brainfs.stores.merge import merge
from brainfs.stores.ops import Append, Delete, Op, Rename, Write
from brainfs.stores.paths import SIDECAR


async def approve(
    store: Store, committer: Committer, change: Change, edited: bytes | None, approver: str
) -> None:
    """Raises `Conflict`, with the cause, if it cannot be merged. It lands once, however often."""
    key, one = change.key, change.proposal
    if await store.receipt(key) is not None:
        return
    if edited is not None:
        is_append = one.is_append and edited.startswith(one.base or b"")
        change = change._replace(proposal=replace(one, content=edited, is_append=is_append))
    how = "edited and approved" if edited not in (None, one.content) else "approved"
    ops = await _effects(store, change)
    await committer.commit(ops, reason=f"{how} by {approver}", author=one.author, key=key)


async def _effects(store: Store, change: Change) -> list[Op]:
    one, source = change.proposal, change.source or change.proposal
    base, new = source.base, one.content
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
