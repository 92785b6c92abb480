"""Notices that the store has been put back from a backup, and keeps the newer work until told.

A store with a `Bookmark` says so itself. On any store, the sign is that several files have an
earlier time than they had. A revert gives a file a later time, and a move brings a time along that
another file has lost, so neither is such a sign.
"""

import contextlib
import logging
import stat
from collections.abc import Callable, Mapping, Sequence
from typing import Literal

import trio
from cachetools import TTLCache
from msgspec.structs import replace

from brainfs.engine.data.blobs import Blob
from brainfs.engine.data.files import NewFile
from brainfs.engine.data.rollback import Newer, Rollback, Stated
from brainfs.engine.data.version import Author, Knew, Version, flatten
from brainfs.engine.journal.database import Journal
from brainfs.engine.journal.merging import merge_blobs
from brainfs.engine.journal.view import View
from brainfs.engine.journal.writer import Writer
from brainfs.engine.replica.follower import Follower, Landed
from brainfs.engine.replica.replica import Replica
from brainfs.engine.replica.tree import Difference
from brainfs.engine.replica.versions import is_earlier
from brainfs.engine.restating import Restater, free_name
from brainfs.stores.base import Entry
from brainfs.stores.errors import NotFound, ReadOnly, StoreError
from brainfs.stores.interface import Bookmark, Event
from brainfs.stores.paths import SIDECAR, is_server_index
from brainfs.stores.proposals import PROPOSED_TAG
from brainfs.stores.sidecar import EXECUTABLE
from brainfs.system.waking import Signal
from brainfs.text.ancestor import shared_lines
from brainfs.text.kinds import is_log
from brainfs.text.merge import MERGE_LIMIT
from brainfs.text.naming import named

log = logging.getLogger(__name__)

_SEVERAL = 2
# In seconds: for how long after a start, a break or a first sign the changes count as one.
_TOGETHER = 10.0
# And how long a restore may go on after the store has said that it has gone back.
_RESTORING = 600.0


class Rollbacks(Follower):
    """The newer work stays in the journal until the store has it again, or it is given up."""

    def __init__(
        self,
        journal: Journal,
        view: View,
        replica: Replica,
        writer: Writer,
        restater: Restater,
        had: Callable[[str, Blob], bool],
    ) -> None:
        """`had` says whether some bytes were ever a version of a file."""
        self._journal = journal
        self._view = view
        self._replica = replica
        self._writer = writer
        self._restater = restater
        self.had = had
        self._rollback, journal.saved.rollback = journal.saved.rollback, None
        # The versions that have lately gone, and the times of the files that have gone back.
        self._gone: dict[str, Newer] = {}
        self._signs: dict[str, int] = {}
        self._watch_until = trio.current_time() + _TOGETHER
        # What a writer is known to have changed just now, whatever its clock says.
        self._written: TTLCache[str, Event] = TTLCache(10_000, _TOGETHER, trio.current_time)
        # What has just gone without a writer. A restore may delete before it shows any sign.
        self._vanished: TTLCache[str, Newer] = TTLCache(10_000, _TOGETHER, trio.current_time)
        # What the store has lately said that it has lost, and until when more may yet go.
        self._said: Rollback | None = None
        self._said_until = 0.0
        self._needs_review = self._rollback is not None
        self._changed, self._lock = Signal(), trio.Lock()
        if bookmark := replica.connection.store.bookmark:
            journal.keep(bookmark)
            bookmark.on_gone_back = self._on_gone_back

    def loss(self) -> str | None:
        """What the store is known to have lost, in words."""
        if not (self._rollback and self._rollback.is_reviewed):
            return None
        names = named(sorted({*self._rollback.files, *self._rollback.stated}))
        cause = (self._replica.connection.store.bookmark or Bookmark()).cause
        return f"brain has gone back, {cause}, and lacks newer work in {names}"

    # Noticing.

    def on_all_stale(self) -> None:
        self._written.clear()
        self._watch_until = trio.current_time() + _TOGETHER

    def on_event(self, event: Event) -> None:
        if event.author or event.reason or event.old_path:
            self._written[event.path] = event
            if event.old_path:
                self._written[event.old_path] = event
        else:
            self._written.pop(event.path, None)

    def on_landed(self, changes: Sequence[Landed]) -> None:
        self._touch([change.path for change in changes])

    def on_differences(self, differences: Sequence[Difference]) -> None:
        self._touch([difference.path for difference in differences])
        files = [(p, old, new) for p, old, new, _ in differences if old and _counts(old)]
        for path, old, new in files:
            if self._is_written(path, new):
                self._vanished.pop(path, None)
            elif not new:
                self._vanished[path] = self._newer(old)
            elif is_earlier(new, old):
                self._vanished[path] = self._newer(old)
                self._signs[path] = new.mtime_ns
                self._watch_until = trio.current_time() + _TOGETHER
        if (said := self._said) and trio.current_time() < self._said_until:
            late = {
                path: gone
                for path, old, _ in files
                if (gone := self._vanished.get(path))
                and (known := said.files.get(path))
                and _stamp(known.entry) == _stamp(old)
                and old.mtime_ns > said.since_ns
            }
            if late:
                self._begin(replace(said, files=late))
        if trio.current_time() > self._watch_until:
            return
        for path, old, new in files:
            if not new or (path in self._signs and is_earlier(new, old)):
                self._gone[path] = self._newer(old)
            elif self._signs:  # Only its time matters, which a move may have taken elsewhere.
                self._gone.setdefault(path, Newer(old, None))
            else:
                self._gone.pop(path, None)
        if len(self._signs) >= _SEVERAL:
            since = max(self._signs.values())
            self._begin(Rollback(since, since, self._known() | self._gone, is_sure=False))

    def _is_written(self, path: str, new: Entry | None) -> bool:
        """An event speaks only for the version that it names, if it names one."""
        event = self._written.pop(path, None)
        if not (event and self._replica.connection.following):
            return False
        if new is None:
            return event.kind == "deleted" or event.old_path == path
        return event.entry is None or _stamp(event.entry) == _stamp(new)

    def _on_gone_back(self, since_ns: int, until_ns: int) -> None:
        self._said = Rollback(since_ns, until_ns, self._known(), is_sure=True)
        self._said_until = trio.current_time() + _RESTORING
        self._begin(self._said)

    def _known(self) -> dict[str, Newer]:
        known = {e.path: self._newer(e) for e in self._replica.tree.files_below("") if _counts(e)}
        for path in list(self._vanished):
            gone, now = self._vanished.pop(path, None), known.get(path)
            if gone and (not now or is_earlier(now.entry, gone.entry)):
                known[path] = gone
        if SIDECAR not in known:
            known[SIDECAR] = self._newer(Entry(SIDECAR))
        return known

    def _newer(self, entry: Entry) -> Newer:
        """A folder's ledger keeps the bytes that the cache has had to drop."""
        blob, agreed = self._replica.cache.bytes_of(entry), self._journal.saved.agreed
        if blob is None and (state := agreed.get(entry.path)) and state.entry in (entry, None):
            blob = state.blob
        if blob is None and entry.path == SIDECAR and (agreed or not entry.size):
            blob = self._view.pool.hold(self._restater.text_of(agreed))
        return Newer(entry, blob)

    def _begin(self, rollback: Rollback) -> None:
        if (old := self._rollback) and old.is_sure:
            since, until = old.since_ns, old.until_ns
            if rollback.is_sure:
                since, until = min(since, rollback.since_ns), rollback.until_ns
            rollback = Rollback(since, until, rollback.files, is_sure=True)
        # It is held in memory even if the disk is full.
        files, stated = (rollback.files | old.files, old.stated) if old else (rollback.files, {})
        self._rollback = replace(rollback, files=files, stated=stated)
        self._gone, self._signs, self._needs_review = {}, {}, True
        self._changed.fire()
        with contextlib.suppress(OSError):
            self._store(self._rollback)

    def _touch(self, paths: Sequence[str]) -> None:
        """Another machine may have sent the same work again."""
        if self._rollback and any(p in self._rollback.files or p == SIDECAR for p in paths):
            self._needs_review = True
            self._changed.fire()

    def _store(self, rollback: Rollback | None) -> None:
        rollback = rollback if rollback and (rollback.files or rollback.stated) else None
        self._journal.write_rollback(rollback)
        self._rollback = rollback

    async def run(self) -> None:
        while True:
            with contextlib.suppress(StoreError, OSError):
                await self.review()
            await self._changed.wait(trio.current_time() + 1)
            if trio.current_time() > self._watch_until:
                self._gone, self._signs = {}, {}
            if trio.current_time() > self._said_until:
                self._said = None
            self._vanished.expire()

    async def review(self) -> None:
        """Bring `loss` up to date. It asks the store only if there is a reason."""
        if not (self._needs_review or self._lock.locked()):
            return
        async with self._lock:
            while self._needs_review:
                self._needs_review = False
                try:
                    await self._review()
                except BaseException:
                    self._needs_review = True
                    raise

    async def _review(self) -> None:
        if self._rollback and not self._rollback.is_reviewed:
            await self._replica.verify_all()
        if (rollback := self._rollback) is None:
            return
        is_real = rollback.is_sure or self._count_signs(rollback.files) >= _SEVERAL
        known, stated = await self._review_sidecar(rollback) if is_real else ({}, {})
        suspects = list(known.items())
        if not rollback.is_reviewed:
            stamps = set(map(_stamp, self._replica.tree.files_below("")))
            suspects = [one for one in suspects if self._is_newer(rollback, one[1].entry, stamps)]
        files = {p: newer for p, newer in suspects if await self._lacks(rollback, newer)}
        if self._rollback is rollback:
            if (count := len({*files, *stated})) and not rollback.is_reviewed:
                log.info("the brain has gone back, and lacks newer work in %d files", count)
            rollback = replace(rollback, files=files, stated=stated)
            self._store(replace(rollback, is_sure=True, is_reviewed=True))

    async def _review_sidecar(self, old: Rollback) -> tuple[dict[str, Newer], dict[str, Stated]]:
        """The other files, and what the store lacks of the sidecar. Without bytes it is a file."""
        held = await self._replica.load(SIDECAR)  # Unlike `refresh`, this can fail.
        await self._restater.refresh()
        del held
        files, stated = dict(old.files), old.stated
        if (newer := files.get(SIDECAR)) and newer.blob and newer.blob.intact():
            del files[SIDECAR]
            paths = {*files, *(self._said.files if self._said else ())}
            stated = self._restater.stated_in(newer.blob.whole(), paths, old.until_ns) | stated
        return files, {p: ours for p, ours in stated.items() if self._restater.lacks(p, ours)}

    def _count_signs(self, files: Mapping[str, Newer]) -> int:
        pairs = [(newer.entry, self._replica.file(path)) for path, newer in files.items()]
        left = {_stamp(old) for old, now in pairs if not now or _stamp(now) != _stamp(old)}
        return sum(bool(n and is_earlier(n, old) and _stamp(n) not in left) for old, n in pairs)

    def _is_newer(self, rollback: Rollback, old: Entry, stamps: set[tuple[int, int]]) -> bool:
        """A version with an early time is newer too, if it was moved here after the backup."""
        now = self._replica.file(old.path)
        return (
            not now
            or old.mtime_ns > rollback.since_ns
            or is_earlier(now, old)
            or (_stamp(old) in stamps)
        )

    async def _lacks(self, rollback: Rollback, newer: Newer) -> bool:
        old, ours = newer.entry, newer.blob
        if (now := self._replica.file(old.path)) is None:
            return True
        if _stamp(now) == _stamp(old):
            return False
        if ours is None or ours.is_spoilt:
            return _is_from_backup(rollback, now, old)
        cached = await self._replica.load(old.path)
        if cached and cached.blob.same_bytes(ours):
            return False
        if cached is None or _is_from_backup(rollback, cached.entry, old):
            return True
        shared = await self._shared(ours, cached.blob)
        return not (shared and shared.size == ours.size)

    async def _shared(self, ours: Blob, theirs: Blob) -> Blob | None:
        if theirs.starts_with(ours):
            return ours
        if max(ours.size, theirs.size) > MERGE_LIMIT:
            return None
        shared = await trio.to_thread.run_sync(shared_lines, ours.whole(), theirs.whole())
        return self._view.pool.store(shared)

    # The two answers.

    async def answer(self, answer: Literal["confirm", "undo"]) -> None:
        """Give the newer work up, or else queue it, merged with what has been written since."""
        await self.review()
        async with self._lock:
            if (rollback := self._rollback) is None:
                return
            if answer == "undo" and self._view.settings.read_only:
                raise ReadOnly("a read-only client cannot send the newer work again")
            left = {}
            for path, newer in rollback.files.items() if answer == "undo" else ():
                if newer.blob is None or newer.blob.is_spoilt or path == SIDECAR:
                    left[path] = newer
                    continue
                while not await self._send(rollback, newer.entry, newer.blob):
                    await trio.sleep(0.05)
            for path, ours in rollback.stated.items() if answer == "undo" else ():
                self._restater.send(rollback, path, ours)
            if self._rollback is rollback:
                self._store(replace(rollback, files=left, stated={}))
            if left:
                raise NotFound(
                    f"this machine has no copy of the newer work in {named(sorted(left))}; "
                    "send it from another one, or give it up with --confirm-deletes"
                )

    async def _send(self, rollback: Rollback, old: Entry, ours: Blob) -> bool:
        """False if the file has changed meanwhile."""
        path, view = old.path, self._view
        held = await self._replica.load(path)
        shown = view.body(path)
        if not (view.kind(path) and isinstance(shown, Version)):
            return self._create(rollback, path, ours)
        theirs = flatten(view.pool, shown)
        if held and _is_from_backup(rollback, held.entry, old):
            start: Blob | None = held.blob
        else:  # The shared lines are a start only if both sides have done nothing but add.
            start = await self._shared(ours, theirs)
            start = start if start and (is_log(path) or self.had(path, start)) else None
        if start and start.same_bytes(theirs):
            merged: Blob | None = ours
        else:
            merged = await trio.to_thread.run_sync(
                merge_blobs, view.pool, path, start, ours, theirs
            )
        if not (
            isinstance(now := view.body(path), Version) and now.fingerprint == shown.fingerprint
        ):
            return False
        if merged is None:
            return self._create(rollback, path, ours)
        self._writer.write(path, merged, Knew.reading(now), None)
        self._writer.publish(path)
        return True

    def _create(self, rollback: Rollback, path: str, content: Blob) -> bool:
        """At `path`, or as a conflict copy beside it."""
        name, ours = free_name(self._view, path), rollback.stated.get(path)
        entry = ours.entry if ours else self._view.metadata.sidecar.get(path)
        mode = 0o755 if entry == EXECUTABLE else 0o644
        self._writer.create(name, NewFile(stat.S_IFREG | mode), content, Author())
        self._writer.publish(name)
        return True

    def forget(self, is_meant: Callable[[str], bool]) -> None:
        self._gone = {path: newer for path, newer in self._gone.items() if not is_meant(path)}
        self._said = None
        for path in filter(is_meant, list(self._vanished)):
            self._vanished.pop(path, None)
        if rollback := self._rollback:
            files = {path: newer for path, newer in rollback.files.items() if not is_meant(path)}
            stated = {path: ours for path, ours in rollback.stated.items() if not is_meant(path)}
            self._needs_review = True
            self._store(replace(rollback, files=files, stated=stated))


def _counts(entry: Entry) -> bool:
    if entry.tag.startswith(PROPOSED_TAG):
        return False
    return not (entry.is_dir or is_server_index(entry.path))


def _stamp(entry: Entry) -> tuple[int, int]:
    return entry.size, entry.mtime_ns


def _is_from_backup(rollback: Rollback, now: Entry, old: Entry) -> bool:
    """Whether nobody has written the file since the store went back."""
    return now.mtime_ns <= rollback.until_ns or is_earlier(now, old)
