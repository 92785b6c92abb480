"""Compares changes with what the store has now, and decides what to send."""

import logging
import socket
import time
from collections.abc import Sequence

import trio
from msgspec.structs import replace

from brainfs.stores.base import MIB, Entry
from brainfs.stores.errors import Conflict, Forbidden, ServerFault
from brainfs.stores.merge import MERGE_LIMIT, conflict_path, merge
from brainfs.stores.paths import ancestors
from brainfs.stores.tasks import gather, together
from brainfs.vfs.edits.overlay import Overlay
from brainfs.vfs.edits.records import Base, Change, Content, Step
from brainfs.vfs.edits.view import View
from brainfs.vfs.replica.blobs import EMPTY, Blob, BlobPool
from brainfs.vfs.replica.replica import Replica
from brainfs.vfs.replica.versions import RACY_SIZE, is_exact, same_version

log = logging.getLogger(__name__)

# Up to this many small files are compared byte by byte. Larger batches go by the listing.
_FEW = 8
_SMALL = MIB


class Planner:
    def __init__(self, view: View, overlay: Overlay, replica: Replica, pool: BlobPool) -> None:
        self._view = view
        self._overlay = overlay
        self._replica = replica
        self._pool = pool

    def dependents(self, changes: Sequence[Change], batch_bytes: int) -> set[str]:
        """The changes that need `make_whole` before this batch can go.

        A rename needs its source left alone, and a batch must not overwrite or delete what a
        move outside it still has to read.
        """
        batch = {change.path: change for change in changes}
        dependents = set()
        for change in changes:
            follower = self._overlay.followers.get(change.path, change.path)
            if follower != change.path and (change.content or follower not in batch):
                dependents.add(follower)
            if change.action == "rename" and change.origin not in batch:
                dependents.add(change.path)
            if change.action == "append" and (change.data or EMPTY).size > batch_bytes:
                dependents.add(change.path)
        return dependents

    async def make_whole(self, path: str) -> None:
        """Turn a move or an append into a write of the whole file."""
        overlay = self._overlay
        change = overlay.changes.get(path)
        origin = change.origin if change else None
        if change is None or origin is None:
            return
        head = self._view.rescued(change) or await self._replica.download(origin)
        path = overlay.followers.get(origin, "")
        if (change := overlay.changes.get(path)) is None:
            return
        base = change.base
        if origin == path and path not in overlay.drafts:
            base = Base(None, head) if head else None
        if head is None and change.data is None:
            log.info("%r was gone before it could be moved to %r", origin, path)
            content = Content(path) if base else None
            overlay.apply({path: replace(change, content=content, came_from=None)})
        else:
            data = self._pool.concat(head or EMPTY, change.data or EMPTY)
            content = Content(None, data, (head or EMPTY).size if change.data else None)
            overlay.apply({path: replace(change, content=content, base=base)})

    async def plan(self, changes: Sequence[Change]) -> list[Step]:
        """One round trip, unless somebody else has changed one of the files."""
        moved = {change.origin for change in changes if change.action == "rename"}
        own = [change for change in changes if change.path not in moved]
        early: dict[str, Blob | None] = {}

        async def read_early(change: Change) -> None:
            try:
                early[change.path] = await self._replica.download(change.path)
            except (ServerFault, Forbidden):  # It may be a folder now. The listing will tell.
                return

        await together(
            lambda: self._replica.verify(change.path for change in changes),
            lambda: gather(read_early, [c for c in own if self._needs_bytes(c, len(own))]),
        )
        # Listings go on changing the tree, so every decision uses one reading of it.
        seen = {change.path: self._replica.file(change.path) for change in changes}
        steps = await gather(lambda change: self._step(change, seen, early), own)
        return [step for step in steps if step]

    def _needs_bytes(self, change: Change, batch_size: int) -> bool:
        entry = self._replica.file(change.path)
        if entry is None or is_exact(entry):
            return False
        if change.action == "append":
            cached = self._replica.cached(change.path)
            return entry.size <= _SMALL and not (cached and cached.settled)
        base = change.base
        if base is None or base.blob is None or entry.size > RACY_SIZE:
            return False
        return not base.trusted or (batch_size <= _FEW and entry.size <= _SMALL)

    async def _step(
        self, change: Change, seen: dict[str, Entry | None], early: dict[str, Blob | None]
    ) -> Step | None:
        path, data = change.path, change.data
        entry = seen[path]
        obstacle = self._obstacle(path) if change.content else None
        if change.action == "append" and obstacle is None:
            cached = self._replica.cached(path)
            prior = early.get(path) or (cached.blob if cached else None) if entry else EMPTY
            return Step(change, "append", path, entry, data, prior)
        unchanged = _is_unchanged(change.base, entry, early)
        theirs = None
        if entry and not unchanged and _could_use_bytes(change, entry):
            theirs = await self._replica.download(path)
            if theirs is None or theirs.size != entry.size:
                raise Conflict(f"{path!r} keeps changing")
            unchanged = bool(
                change.base and change.base.blob and change.base.blob.same_bytes(theirs)
            )
        if change.action == "delete":
            if entry and not unchanged:
                log.info("%r was edited elsewhere, so it is not deleted", path)
            return Step(change, "delete" if entry and unchanged else "keep", path, entry)
        if change.action == "rename":
            source = seen[change.origin or ""]
            if source and obstacle is None and (unchanged or entry is None):
                return Step(change, "rename", path, entry, source=source)
            await self.make_whole(self._overlay.followers.get(change.origin or "", ""))
            return None
        assert data is not None
        if obstacle is not None:
            return self._beside(change, obstacle)
        if entry is None or unchanged:
            return Step(change, "write", path, entry, data)
        if theirs and theirs.same_bytes(data):
            return Step(change, "keep", path, entry, data)
        merged = await self._merge(change, theirs) if theirs else None
        if merged is None:
            return self._beside(change, path)
        log.info("merged two edits of %r", path)
        blob = self._pool.store(merged)
        return Step(
            change, "keep" if theirs and theirs.same_bytes(blob) else "write", path, entry, blob
        )

    def _obstacle(self, path: str) -> str | None:
        """A folder at `path`, or a file above it."""
        if self._replica.count(path):
            return path
        return next((above for above in ancestors(path) if self._replica.file(above)), None)

    def _beside(self, change: Change, contested: str) -> Step:
        """Write ours under a conflict name for `contested`: the file itself or a folder above."""
        when, serial = change.since or time.time(), 1
        while True:
            name = conflict_path(contested, socket.gethostname(), when, self._serial(serial))
            target = name + change.path[len(contested) :]
            if self._view.kind(target) is None and target not in self._overlay.changes:
                log.info("%r was also changed elsewhere; ours is now %r", change.path, target)
                return Step(change, "write", target, None, change.data)
            serial += 1

    def _serial(self, number: int) -> str:
        """Two mounts on one host must not pick the same name in the same second."""
        return self._pool.run_id[:4] + (f"-{number}" if number > 1 else "")

    async def _merge(self, change: Change, theirs: Blob) -> bytes | None:
        assert change.content and change.data
        base = change.base.blob if change.base else EMPTY
        if base is None or max(base.size, change.data.size, theirs.size) > MERGE_LIMIT:
            return None
        ours = change.data.whole()
        cut = len(ours) if change.content.appended_at is None else change.content.appended_at
        merged = await trio.to_thread.run_sync(
            merge, base.whole(), ours[:cut], theirs.whole(), abandon_on_cancel=True
        )
        return None if merged is None else merged + ours[cut:]


def _is_unchanged(base: Base | None, entry: Entry | None, early: dict[str, Blob | None]) -> bool:
    """Whether it is certain, without another request, that the store still has `base`."""
    if base is None or entry is None:
        return base is None and entry is None
    if base.blob is None or entry.size > RACY_SIZE:
        return same_version(base.entry, entry)
    if entry.path not in early:
        return base.trusted and base.entry == entry
    theirs = early[entry.path]
    if theirs is None or theirs.size != entry.size or (base.trusted and base.entry != entry):
        return False
    return theirs.same_bytes(base.blob)


def _could_use_bytes(change: Change, entry: Entry) -> bool:
    blobs = (change.base.blob if change.base else None, change.data)
    mergeable = change.action == "write" and entry.size <= MERGE_LIMIT
    return mergeable or any(blob and blob.size == entry.size for blob in blobs)
