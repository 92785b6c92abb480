"""Compares changes with what the store has now, and decides what to send."""

import logging
from collections.abc import Sequence
from functools import partial

import trio
from msgspec.structs import replace

from brainfs.engine.data.blobs import EMPTY, Blob
from brainfs.engine.journal.merging import conflict_name, merge_blobs
from brainfs.engine.journal.records import Base, Change, Content
from brainfs.engine.journal.steps import Step
from brainfs.engine.journal.traces import wants_replaced_bytes
from brainfs.engine.journal.view import View, looks_alike
from brainfs.engine.replica.replica import Replica
from brainfs.engine.replica.versions import RACY_SIZE, is_exact, same_version
from brainfs.engine.sending.check import Check
from brainfs.engine.sending.pace import Pace
from brainfs.engine.sending.repeats import drop_what_was_sent
from brainfs.stores.base import MIB, Entry
from brainfs.stores.errors import Conflict
from brainfs.stores.paths import SIDECAR, split
from brainfs.stores.patience import patiently, worked_out
from brainfs.stores.tasks import gather
from brainfs.text.editors import is_backup
from brainfs.text.kinds import is_note
from brainfs.text.merge import MERGE_LIMIT, includes

log = logging.getLogger(__name__)

# Up to this many small files are compared byte by byte. Larger batches go by the listing.
FEW = 8
_SMALL = MIB


class Planner:
    """Turns changes into the steps of a commit, so that no unseen version is overwritten.

    If the store still has the version that a change started from, the change goes as it is.
    Otherwise the two are merged, and if that fails ours goes to a conflict copy.
    """

    def __init__(self, view: View, replica: Replica, pace: Pace) -> None:
        self._view = view
        self._overlay = view.overlay
        self._replica = replica
        self._connection = replica.connection
        self._pace = pace
        self._pool = view.pool

    def dependents(self, changes: Sequence[Change]) -> set[str]:
        """The moves that need `make_whole` before this batch can go.

        A rename needs its source left alone, and a batch must not overwrite or delete what a
        move outside it still has to read.
        """
        batch = {change.path: change for change in changes}
        dependents = set()
        for change in changes:
            follower = self._overlay.built_on.get(change.path, change.path)
            if follower != change.path and (change.content or follower not in batch):
                dependents.add(follower)
            if change.action == "rename" and change.origin not in batch:
                dependents.add(change.path)
        return dependents

    async def make_whole(self, path: str) -> None:
        """Turn a move or an append into a write of the whole file."""
        overlay = self._overlay
        change = overlay.changes.get(path)
        origin = change.origin if change else None
        if change is None or origin is None:
            return
        head = self._view.moved_bytes(change)
        if head is None and (found := await self._replica.download(origin)):
            head = found.blob
        path = overlay.built_on.get(origin, "")
        if (change := overlay.changes.get(path)) is None:
            return
        base = change.base
        if origin == path and head is None and base:
            head = base.blob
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

    async def drop_what_was_sent(self, path: str) -> None:
        await drop_what_was_sent(self._view, self._replica, path)

    def can_assume(self, changes: Sequence[Change]) -> bool:
        """Whether the tree has exactly the version that each change started from."""

        def holds(change: Change) -> bool:
            entry, base = self._replica.file(change.path), change.base
            if change.action == "append":
                # The store will not refuse it if the file has gone, so the tree has to be fresh.
                is_there = entry and is_exact(entry) and self._replica.is_fresh(change.path)
                return bool(is_there) if entry else base is None
            if base is None or entry is None:
                return base is None and entry is None and change.content is not None
            return is_exact(entry) and base.entry == entry and not self._lacks_unread(change)

        return all(holds(change) and not change.unconfirmed for change in changes)

    def _lacks_unread(self, change: Change) -> bool:
        """Whether it replaces a text that never came here, which history could not give back."""
        entry = self._replica.file(change.path)
        if not (entry and wants_replaced_bytes(change)):
            return False
        return not self._replica.cached(change.path) and entry.size <= MERGE_LIMIT

    async def plan(self, changes: Sequence[Change], *, assume: bool) -> list[Step]:
        """One round trip, unless somebody else has changed one of the files.

        A conditional commit can stand in for the check, if one may `assume` what the tree has.
        """
        store = self._connection.store
        moved = {change.origin for change in changes if change.action == "rename"}
        own = [change for change in changes if change.path not in moved]
        paths = [change.path for change in changes]
        # An event may have brought a later version since the caller asked.
        assume = assume and self.can_assume(changes)
        if assume:
            check = Check.assumed(self._replica, paths)
        else:
            to_read = [c.path for c in own if self._needs_bytes(c, len(own))]
            check = await self._checked(paths, to_read)
        if any(self._has_vanished(change, check) for change in own):
            await self._replica.verify_all()
        steps = await gather(lambda change: self._step(change, check, assume), own)
        guarded = store.guard is not None and not store.traits.conditional
        if assume and guarded:
            raise Conflict("the server no longer has conditional writes")
        return [replace(step, assumed=assume, guarded=guarded) for step in steps if step]

    async def _checked(self, paths: list[str], to_read: list[str]) -> Check:
        check, guard = (
            partial(Check.made, self._replica, paths, to_read),
            self._connection.store.guard,
        )
        if guard is None:
            return await check()
        return await self._connection.call(partial(guard.begin, paths, check), heard=False)

    async def _can_move(self, source: Entry, target: Entry | None) -> bool:
        guard = self._connection.store.guard
        return guard is None or await guard.can_move(source, replaces=target is not None)

    def _needs_bytes(self, change: Change, batch_size: int) -> bool:
        entry, base = self._replica.file(change.path), change.base
        if entry is None:
            return False
        cached = self._replica.cached(change.path)
        if change.action == "append":
            return not is_exact(entry) and entry.size <= _SMALL and not (cached and cached.settled)
        if self._lacks_unread(change):
            return True
        if base and base.blob and entry.size <= RACY_SIZE:
            return not base.trusted or (batch_size <= FEW and entry.size <= _SMALL)
        if self._connection.store.traits.conditional:
            return False
        # What the commit replaces has to be compared with these bytes.
        if change.content is None:
            return batch_size <= FEW and entry.size <= _SMALL
        return entry.size <= MERGE_LIMIT

    def _has_vanished(self, change: Change, check: Check) -> bool:
        """Whether it edits or appends to a file that was deleted or renamed elsewhere."""
        gone = change.base is not None and check.entries[change.path] is None
        if change.action == "append":
            return gone and change.path != SIDECAR
        return gone and change.action == "write" and self._replica.traffic.departed(change.path)

    def _prior(self, check: Check, path: str, base: Base | None = None) -> Blob | None:
        """The bytes that the store has at `path`, if they are here."""
        entry, cached = check.entries[path], self._replica.cached(path)
        if entry is None:
            return EMPTY
        blob = check.blobs.get(path) or (base.blob if base else None)
        return blob or (cached.blob if cached and cached.entry == entry else None)

    async def _step(self, change: Change, check: Check, assume: bool) -> Step | None:
        path, data, base = change.path, change.data, change.base
        obstacle = check.obstacle(path) if change.content else None
        if change.action == "append" and obstacle is None:
            if self._has_vanished(change, check):
                return await self._follow(change)
            return self._append(change, path, check.entries[path], self._prior(check, path))
        entry = check.entries[path]
        unchanged = assume or _is_unchanged(base, entry, check.blobs.get(path))
        theirs = None
        if entry and not unchanged and _could_use_bytes(change, entry):
            theirs = await check.read(path)
            entry = check.entries[path]
            unchanged = bool(base and base.blob and base.blob.same_bytes(theirs))
        prior = self._prior(check, path, base if unchanged else None)
        if change.action == "delete":
            if entry and not unchanged:
                log.info("%r was edited elsewhere, so it is not deleted", path)
            return Step(
                change, "delete" if entry and unchanged else "keep", path, entry, None, prior
            )
        if change.action == "rename":
            source = check.entries[change.origin or ""]
            is_free = obstacle is None and (unchanged or entry is None)
            if source and is_free and await self._can_move(source, entry):
                return Step(change, "rename", path, entry, None, prior, source)
            await self.make_whole(self._overlay.built_on.get(change.origin or "", ""))
            return None
        if obstacle is not None:
            return self._beside(change, obstacle)
        if self._has_vanished(change, check):
            return await self._follow(change)
        if entry is None or unchanged:
            return Step(change, "write", path, entry, data, prior)
        if theirs and self._is_spare_backup(change):
            log.info("%r was also made elsewhere, and that backup stays", path)
            return Step(change, "keep", path, entry, theirs)
        step = await self._merged(change, entry, theirs) if theirs else None
        return step or self._beside(change, path)

    def _append(self, change: Change, path: str, entry: Entry | None, prior: Blob | None) -> Step:
        piece = _piece(change.data or EMPTY, self._pace.piece)
        return Step(change, "append", path, entry, piece, prior)

    def _is_spare_backup(self, change: Change) -> bool:
        """Whether an editor has made it as the backup of a file that is safe without it."""
        is_new = is_backup(change.path) and change.base is None
        if not (change.backup_of or (is_new and self._view.settings.is_editor(change.program))):
            return False
        original = change.backup_of or change.path[:-1]
        unsent = self._overlay.changes.get(original)
        return bool(unsent.content if unsent else self._replica.file(original))

    def _beside(self, change: Change, contested: str) -> Step:
        """Write ours under a conflict name for `contested`: the file itself or a folder above."""
        path = change.path
        name = conflict_name(self._view, self._overlay, self._pool, path, contested, change.since)
        log.info("%r was also changed elsewhere; ours is now %r", path, name)
        return Step(change, "write", name, None, change.data)

    async def _merged(self, change: Change, entry: Entry, theirs: Blob) -> Step | None:
        path, ours = change.path, change.data or EMPTY
        assert change.content
        if theirs.same_bytes(ours):
            return Step(change, "keep", path, entry, ours)
        if (sent := change.unconfirmed) and await shows_change(sent.prior, sent.data, theirs):
            # An earlier attempt has landed after all. What came after it is sent next.
            return Step(replace(change, content=sent.content), "keep", path, entry, theirs)
        base = _base_bytes(change)
        cut = ours.size if change.content.appended_at is None else change.content.appended_at

        def merge() -> Blob | None:
            merged = merge_blobs(self._pool, path, base, ours.head(cut), theirs)
            return self._pool.join(merged, ours, cut) if merged and cut < ours.size else merged

        blob = await trio.to_thread.run_sync(merge, abandon_on_cancel=True)
        if blob is None:
            return None
        log.info("merged two edits of %r", path)
        return Step(
            change, "keep" if theirs.same_bytes(blob) else "write", path, entry, blob, theirs
        )

    async def _follow(self, change: Change) -> Step:
        """Send a change to where its file went: the one new file that is as the old one was.

        Without one the file comes back whole. Lines that were appended to a text which was never
        here go to a conflict copy, so that they cannot pass for the note.
        """
        path, base, traffic = change.path, change.base or Base(None), self._replica.traffic
        size = base.blob.size if base.blob else base.entry.size if base.entry else 0
        alike = [
            entry
            for entry in map(self._replica.file, traffic.arrivals_since(path))
            if entry and size and entry.size == size and entry.path not in self._overlay.changes
        ]
        alike = [entry for entry in alike if split(entry.path)[1] == split(path)[1]] or alike

        async def is_same(entry: Entry) -> bool:
            if base.blob is None:
                return base.entry is not None and base.entry.mtime_ns == entry.mtime_ns
            found = await self._replica.download(entry.path)
            return found is not None and found.blob.same_bytes(base.blob)

        same = await gather(is_same, alike) if len(alike) <= 64 else []
        if sum(same) == 1:
            entry = alike[same.index(True)]
            log.info("%r was renamed elsewhere, so its edit goes to %r", path, entry.path)
            if change.action == "append":
                return self._append(change, entry.path, entry, base.blob)
            return Step(change, "write", entry.path, entry, change.data, base.blob)
        data = change.data or EMPTY
        if change.action == "append" and size:
            if base.blob is None:
                return self._beside(change, path)
            data = self._pool.concat(base.blob, data)
        return Step(change, "write", path, None, data, revives=traffic.may_have_moved(path))


async def shows_change(prior: Blob | None, data: Blob, now: Blob) -> bool:
    """Whether a file that has `now` got the write of `data` over `prior`."""
    if now.same_bytes(data):
        return True
    if prior is None or max(prior.size, data.size, now.size) > MERGE_LIMIT:
        return bool(data.size) and now.starts_with(data) and not (prior and prior.starts_with(data))
    return await patiently(partial(worked_out, includes, prior.whole(), data.whole(), now.whole()))


def _piece(data: Blob, size: int) -> Blob:
    """As much of an append as goes in one request. Others' lines may follow it, so it ends one."""
    if data.size <= size:
        return data
    return data.head(data.read(0, size).rfind(b"\n") + 1 or size)


def _is_unchanged(base: Base | None, entry: Entry | None, theirs: Blob | None) -> bool:
    """Whether it is certain, without another request, that the store still has `base`."""
    if base is None or entry is None:
        return base is None and entry is None
    if base.blob is None or entry.size > RACY_SIZE:
        return looks_alike(base.entry, entry) or same_version(base.entry, entry)
    if theirs is None:
        return (base.trusted or is_exact(entry)) and base.entry == entry
    return theirs.same_bytes(base.blob)


def _base_bytes(change: Change) -> Blob | None:
    """None if they are not here. A new file counts as an edit of an empty one."""
    base = change.base
    if base is None or (base.blob is None and base.entry and not base.entry.size):
        return EMPTY
    return base.blob


def _could_use_bytes(change: Change, entry: Entry) -> bool:
    blobs = (change.base.blob if change.base else None, change.data)
    stays_empty = change.data == _base_bytes(change) == EMPTY
    appends = change.content is not None and change.content.appended_at is not None
    mergeable = entry.size <= MERGE_LIMIT or appends or stays_empty or is_note(change.path)
    alike = any(blob and blob.size == entry.size for blob in blobs)
    return alike or (mergeable and change.action == "write")
