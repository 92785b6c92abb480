"""Keeps the known tree current by listing, and falls back on it when the store is away."""

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial

import trio

from brainfs.engine.replica.connection import Connection
from brainfs.engine.replica.follower import Followers
from brainfs.engine.replica.freshness import EVERYTHING, Freshness, Scope
from brainfs.engine.replica.scopes import Scopes, flat_scopes
from brainfs.engine.replica.traffic import Traffic
from brainfs.engine.replica.tree import Difference, Tree
from brainfs.stores import progress
from brainfs.stores.base import Entry
from brainfs.stores.errors import AWAY, Garbled, StoreError
from brainfs.stores.paths import ancestors, join, split
from brainfs.stores.tasks import gather

log = logging.getLogger(__name__)

# A listing that has not moved for this long may be stuck on a dead connection.
_JOIN_LIMIT = 3.0
_FEW_FOLDERS = 8


@dataclass(eq=False)
class _RunningListing:
    scope: Scope
    stamp: int
    began: float
    # Paths of which the tree has had newer word than this listing can bring.
    overtaken: set[str]
    done: trio.Event = field(default_factory=trio.Event)
    entries: list[Entry] = field(default_factory=list)
    error: StoreError | None = None
    # A listing that began later has ended first.
    is_passed: bool = False
    # When a part of it last arrived.
    moved_at: float = -math.inf
    # Cancelling this makes it start again.
    attempt: trio.CancelScope = field(default_factory=trio.CancelScope)


class Remote:
    """Lists the store. Callers share listings, and a slow one never undoes a newer one."""

    def __init__(
        self,
        connection: Connection,
        tree: Tree,
        freshness: Freshness,
        traffic: Traffic,
        followers: Followers,
        nursery: trio.Nursery,
    ) -> None:
        self.ttl = freshness.ttl
        self._tree = tree
        self._freshness = freshness
        self._scopes = Scopes(tree)
        self._traffic = traffic
        self._followers = followers
        # Paths of a batch in flight. A listing cannot say whether it saw them before or after.
        self.pinned: set[str] = set()
        self.unpinned = trio.Event()
        # The folders whose listings have had to pass over them since they were pinned.
        self._skipping: set[str] = set()
        # The stamp of the moment at which the last batch ended.
        self._unpinned_at = 0
        self._connection = connection
        self._nursery = nursery
        self._running: list[_RunningListing] = []

    async def look(self, path: str) -> None:
        """Make the tree right about `path`."""
        now, freshness = trio.current_time(), self._freshness
        if freshness.of_name(path) <= now:
            # Offline, what is here will do. So will an absence, unless an event has denied it.
            is_here = self._tree.file(path) is not None or self._tree.count(path) > 0
            known = is_here or (self._tree.knows(path) and not freshness.was_announced(path))
            # The kernel asks for a path name by name. A folder's own listing shows that it is
            # there, and also answers the questions that follow.
            if self._tree.count(path) and not freshness.is_stale(path):
                inside = self._scopes.whole(path)
                if not await self._refresh(Scope(path), inside, has_fallback=True):
                    return
            if freshness.of_name(path) <= now:
                need = Scope(*split(path))
                await self._refresh(need, self._scopes.for_name(path), has_fallback=known)
        if self._may_be_empty(path):
            await self._verify_folder(path)

    def is_fresh(self, path: str) -> bool:
        """Whether `look` would ask the store nothing."""
        return self._freshness.of_name(path) > trio.current_time() and not self._may_be_empty(path)

    async def look_inside(self, path: str) -> None:
        """Make the tree right about the names in the folder `path`."""
        scope, *ahead = self._scopes.for_reading(path)
        now = trio.current_time()
        # What a listing around `path` would bring is as old as what is known of `path`.
        tops = {other: path if other.covers(scope) else other.folder for other in ahead}
        stale = [other for other, top in tops.items() if self._freshness.of_folder(top) <= now]
        if self._freshness.of_folder(path) <= now:
            folder = self._tree.folders.get(path)
            known = folder.listed if folder else self._tree.knows(path)
            await self._refresh(Scope(path), scope, stale, has_fallback=known)
        else:
            self._list_ahead(stale)
        if folder := self._tree.folders.get(path):
            unverified = [p for name in folder.folders if self._may_be_empty(p := join(path, name))]
            await gather(
                self._verify_folder, [path] if len(unverified) > _FEW_FOLDERS else unverified
            )

    def _list_ahead(self, scopes: Iterable[Scope]) -> None:
        for scope in scopes:
            if not self._connection.problem and not self._joinable(scope):
                self._start(scope)

    async def look_below(self, path: str) -> None:
        """Make the tree right about everything below `path`."""
        now = trio.current_time()
        below = dict(self._tree.subtree(path))
        if any(self._freshness.of_folder(folder) <= now for folder in below or [path]):
            known = all(f.listed for f in below.values()) if below else self._tree.knows(path)
            scope = Scope(path, deep=True)
            await self._refresh(scope, scope, has_fallback=known)

    def _may_be_empty(self, path: str) -> bool:
        """Whether only a flat listing has named this folder. Servers list empty ones too."""
        folder = self._tree.folders.get(path)
        if folder is None or folder.count:
            return False
        return bool(folder.folders) or self._freshness.of_folder(path) <= trio.current_time()

    async def _verify_folder(self, path: str) -> None:
        scope = Scope(path, deep=True)
        if not await self._refresh(scope, scope, has_fallback=True):
            for _, folder in self._tree.subtree(path):
                folder.is_unsure = not folder.listed

    async def verify(self, paths: Iterable[str], *, may_join: bool = False) -> None:
        """List `paths` anew, whatever is cached. There is no fallback."""
        paths, list_now = set(paths), partial(self.list_now, may_join=may_join)
        scopes = self._scopes.for_paths(paths)
        paths |= self._scopes.bare_above(paths)
        await gather(list_now, scopes)
        await gather(list_now, [Scope(p, deep=True) for p in paths if self._may_be_empty(p)])

    async def entries_now(
        self, paths: Iterable[str], *, may_join: bool = False
    ) -> dict[str, Entry]:
        """The files among `paths` as the store lists them, pinned ones too."""
        paths, list_now = set(paths), partial(self.list_now, may_join=may_join)
        listings = await gather(list_now, flat_scopes(paths))
        return {e.path: e for one in listings for e in one if e.path in paths and not e.is_dir}

    async def list_now(self, scope: Scope, *, may_join: bool = False) -> list[Entry]:
        """With `may_join`, a running one of its kind will do, if no commit or event is newer."""
        listing = self._joinable(scope) if may_join else None
        if not listing or listing.scope.deep != scope.deep or listing.stamp < self._unpinned_at:
            listing = self._start(scope)
        await listing.done.wait()
        if listing.error:
            raise listing.error
        return listing.entries

    async def _refresh(
        self, need: Scope, scope: Scope, ahead: Iterable[Scope] = (), *, has_fallback: bool
    ) -> bool:
        """False if the store is away and what is known has to do."""
        listing = self._joinable(need) or self._joinable(scope)
        if listing is None:
            # A wider listing spares no later one if it expires at once, or if events are the cause.
            lasts = (
                self.ttl >= 0.5 and self._freshness.last_invalidation(need) == self._freshness.floor
            )
            listing = self._start(self._scopes.widened(scope) if lasts else scope)
        self._list_ahead(ahead)
        try:
            await self._connection.wait(listing.done, has_fallback=has_fallback)
            if listing.error:
                raise listing.error
        except AWAY:
            if not has_fallback:
                raise
            return False
        return True

    def _joinable(self, need: Scope) -> _RunningListing | None:
        """A young listing that covers `need`, or one of just that which is slow but moving."""
        if not self._running:
            return None
        oldest = -1.0 if self._connection.stalled else trio.current_time() - _JOIN_LIMIT
        mark = self._freshness.last_invalidation(need)
        for listing in reversed(self._running):
            is_moving = listing.scope == need and listing.moved_at > oldest
            is_young = listing.began > oldest and listing.scope.covers(need)
            if listing.stamp > mark and (is_young or is_moving):
                return listing
        return None

    def _start(self, scope: Scope) -> _RunningListing:
        listing = _RunningListing(
            scope, self._freshness.stamp(), trio.current_time(), set(self.pinned)
        )
        self._running.append(listing)
        if self.pinned:
            self._skipping.add(scope.folder)
        self._nursery.start_soon(self._list, listing)
        return listing

    def start_over(self) -> None:
        """Have a running listing of everything begin again, so that it counts from now."""
        for listing in self._running:
            if listing.scope == EVERYTHING:
                listing.attempt.cancel()
                listing.attempt = trio.CancelScope()
                listing.stamp, listing.began = self._freshness.stamp(), trio.current_time()

    async def _ask(self, listing: _RunningListing) -> list[Entry]:
        folder, prefix, deep = listing.scope
        connection = self._connection

        def moved() -> None:
            listing.moved_at = trio.current_time()
            connection.heard()

        while True:
            with listing.attempt as attempt, progress.observed(moved):
                if deep:
                    entries = await connection.call(connection.store.walk, folder)
                else:
                    entries = await connection.call(connection.store.children, folder, prefix)
                if not attempt.cancel_called:
                    return entries

    async def _list(self, listing: _RunningListing) -> None:
        folder, prefix, deep = listing.scope
        try:
            listing.entries = entries = await self._ask(listing)
            if deep:
                differences = self._tree.apply_walk(folder, entries, listing.overtaken)
            else:
                differences = self._tree.apply_children(folder, prefix, entries, listing.overtaken)
            self._connection.record_listing(trio.current_time() - listing.began)
            self._confirm(listing, differences, found_any=bool(entries))
            self._announce(differences)
            self._connection.heard()  # The time that a long listing took here was no silence.
        except StoreError as error:
            self._connection.record_error(error)
            listing.error = error
        except Exception:
            log.exception("listing %r failed", folder)
            listing.error = Garbled(f"the listing of {folder!r} could not be used")
        finally:
            self._running.remove(listing)
            listing.done.set()

    def _confirm(
        self, listing: _RunningListing, differences: list[Difference], *, found_any: bool
    ) -> None:
        freshness = self._freshness
        if listing.is_passed and differences and listing.stamp < freshness.floor:
            freshness.invalidate_all()  # It may have undone what a newer listing had found.
        settled = freshness.confirm(
            listing.scope, listing.stamp, listing.began, found_any=found_any
        )
        for other in self._running:
            if other.stamp < listing.stamp:
                other.is_passed = True
                other.overtaken.update(settled, (difference.path for difference in differences))

    def _announce(self, differences: list[Difference]) -> None:
        if differences:
            self._traffic.record_differences(differences)
            self._followers.on_differences(differences)

    def learn(self, entry: Entry) -> None:
        """An event or a read has named a later version of a known file."""
        for listing in self._running:
            listing.overtaken.add(entry.path)
        self._announce(self._tree.apply_file(entry))

    def agrees(self, path: str, entry: Entry | None) -> bool:
        """Whether the tree has exactly this at `path`, and no listing could bring an older word."""
        if self._freshness.is_stale(path) or self._tree.count(path):
            return False
        is_final = entry is not None or all(path in one.overtaken for one in self._running)
        return is_final and self._tree.file(path) == entry

    def has_skipped(self, path: str) -> bool:
        """Whether a listing may have passed over `path` while it was pinned."""
        return bool(self._skipping) and not self._skipping.isdisjoint((path, *ancestors(path), ""))

    def pin(self, paths: set[str]) -> None:
        self.pinned, self._skipping = paths, {listing.scope.folder for listing in self._running}
        self.unpinned = trio.Event()
        for listing in self._running:
            listing.overtaken |= paths

    def unpin(self) -> None:
        self.pinned, self._unpinned_at = set(), self._freshness.stamp()
        self.unpinned.set()

    def set(self, path: str, entry: Entry | None) -> None:
        """Record what this mount did, over any listing that is on its way."""
        made = self._freshness.before_creation(path) if entry else []
        self._tree.set(path, entry)
        for folder in made:
            self._tree.mark_listed(folder)
        for listing in self._running:
            listing.overtaken.add(path)
