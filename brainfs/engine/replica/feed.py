"""Follows the store's events, and lists what they name unless they say enough."""

import logging
from collections.abc import Collection, Iterable

import trio

from brainfs.engine.replica.connection import Connection
from brainfs.engine.replica.downloads import Downloads
from brainfs.engine.replica.follower import Followers
from brainfs.engine.replica.freshness import EVERYTHING, Freshness, Scope
from brainfs.engine.replica.remote import Remote
from brainfs.engine.replica.traffic import Traffic
from brainfs.engine.replica.tree import Tree
from brainfs.engine.replica.versions import is_exact
from brainfs.stores.base import Entry
from brainfs.stores.errors import Busy, StoreError, printable
from brainfs.stores.interface import Event
from brainfs.stores.paths import ancestors
from brainfs.stores.tasks import gather
from brainfs.system.waking import Signal

log = logging.getLogger(__name__)

_LONGEST_RETRY = 10.0
# Past this many changed paths, one listing of everything is cheaper.
_MOST_PATHS = 5_000
_FEW_PATHS = 4


class Feed:
    """Turns the store's events into invalidations at once, and into listings soon after."""

    def __init__(
        self,
        connection: Connection,
        tree: Tree,
        freshness: Freshness,
        traffic: Traffic,
        followers: Followers,
        remote: Remote,
        downloads: Downloads,
    ) -> None:
        self._connection = connection
        self._tree = tree
        self._freshness = freshness
        self._traffic = traffic
        self._followers = followers
        self._remote = remote
        self._downloads = downloads
        # What is still to be listed.
        self._paths: set[str] = set()
        self._everything = False
        self._has_followed = False
        # For pinned paths, what the latest event says that they hold.
        self._promised: dict[str, Entry | None] = {}
        self._work = Signal()
        # Set once the first attempt to follow has succeeded or failed.
        self.is_tried = trio.Event()

    async def listen(self) -> None:
        """Follow the store's events, and reconnect with back-off."""
        pause = 0.1
        while True:
            began = trio.current_time()
            try:
                await self._connection.store.watch(self._on_event, heartbeats=True)
            except Busy as busy:
                self.is_tried.set()
                await trio.sleep(busy.retry_after)
            except StoreError as error:
                if self._connection.following:
                    log.info("the event stream broke: %s", printable(str(error)))
                    self._connection.suspect()
            finally:
                self._connection.following = False
                self.is_tried.set()
            lasted = trio.current_time() - began > _LONGEST_RETRY
            pause = 0.1 if lasted else min(pause * 2, _LONGEST_RETRY)
            await self._connection.restored.wait(trio.current_time() + pause)

    def _on_event(self, event: Event) -> None:
        if event.kind == "heartbeat":
            self._freshness.renew(event.age)
            return
        log.debug("event: %s %r", event.kind, event.path)
        self._connection.heard()
        if event.kind in ("ready", "resumed"):
            self._connection.following = True
            self.is_tried.set()
            if event.kind == "ready":
                self._promised.clear()
                self._invalidate_all()
                if self._has_followed:
                    self._everything = True
                elif self._connection.store.traits.complete_feed:
                    # A large brain's feed is slow to start, and renews only what is listed later.
                    self._remote.start_over()
                self._has_followed = True
            return
        self._followers.on_event(event)
        paths = [path for path in (event.path, event.old_path) if path]
        if any(self._tree.count(path) for path in paths):
            self._invalidate_all()
        for path in paths:
            exists = path == event.path and event.kind != "deleted"
            self._promised.pop(path, None)
            is_named = (
                event.entry is not None if exists else self._connection.store.traits.conditional
            )
            if not (is_named and self._take(path, event.entry if exists else None)):
                self._freshness.invalidate(path, announced=exists)
                self._downloads.invalidate(path)
                self._tell_of_stale(path)
                if path not in self._remote.pinned:  # Otherwise `recheck` will see to it.
                    self._paths.add(path)
                    self._work.fire()
            self._traffic.record_event(path)
        if event.old_path and event.entry and event.old_path not in self._remote.pinned:
            self._downloads.record_move(event.old_path, event.old_tag, event.entry)
        if event.kind != "deleted":
            self._downloads.renew(event.path)

    def _take(self, path: str, entry: Entry | None) -> bool:
        """Use an event's word on what `path` holds. False if it takes a listing all the same.

        The event can be older than what a commit or a listing has put in the tree. So it replaces
        only a version with an earlier time, and neither brings a file back nor removes one.
        """
        if path in self._remote.pinned:
            self._promised[path] = entry
            return True
        if self._remote.agrees(path, entry):
            return True
        known = self._tree.file(path)
        if entry is None or known is None or entry.mtime_ns <= known.mtime_ns:
            return False
        if not self._connection.store.traits.complete_feed or self._traffic.awaits_own_event(path):
            return False
        if self._freshness.is_stale(path):
            return False
        self._remote.learn(entry)
        return True

    def _tell_of_stale(self, path: str) -> None:
        self._followers.on_stale(path)

    def _invalidate_all(self) -> None:
        self._freshness.invalidate_all()
        self._followers.on_all_stale()
        self._work.fire()

    def recheck(self, paths: Collection[str]) -> None:
        """Learn the versions that a batch made, and what happened beside it."""
        connection = self._connection
        misses_nothing = connection.following and connection.store.traits.complete_feed
        for path in paths:
            entry = self._tree.file(path)
            was_promised = path in self._promised
            if was_promised and self._remote.agrees(path, self._promised.pop(path)):
                continue
            is_named = is_exact(entry) if entry else connection.store.traits.conditional
            if was_promised or not is_named:
                self._freshness.invalidate(path)
            elif misses_nothing and not (
                self._remote.has_skipped(path) or self._freshness.is_stale(path)
            ):
                continue
            if was_promised:
                self._tell_of_stale(path)
            self._paths.add(path)
        self._work.fire()

    def _new_folders(self, paths: Iterable[str]) -> set[Scope]:
        """The topmost folders above `paths` that have turned up and were never listed."""
        folders = self._tree.folders
        found: set[Scope] = set()
        for path in paths:
            new = [p for p in ancestors(path) if p in folders and not folders[p].listed]
            found.update(Scope(top, deep=True) for top in new[-1:] if folders[top].is_new)
        return found

    async def refresh(self) -> None:
        """List what events named without waiting to be asked, so that watchers hear of it."""
        while True:
            while not self._paths and not self._everything:
                await self._work.wait()
            began = trio.current_time()
            paths, self._paths = self._paths, set()
            everything, self._everything = self._everything or len(paths) > _MOST_PATHS, False
            try:
                if everything:
                    await self._remote.list_now(EVERYTHING)
                else:
                    await self._remote.verify(paths, may_join=True)
                    await gather(self._remote.list_now, self._new_folders(paths))
            except StoreError:
                for path in paths:  # The next program to ask settles these.
                    if not self._freshness.is_stale(path):
                        self._freshness.invalidate(path)
                if self._connection.problem:
                    await self._connection.restored.wait()
                    self._paths |= paths
                    self._everything |= everything
            self._downloads.settle_moves(self._freshness.is_stale)
            if everything or len(paths) > _FEW_PATHS:  # Leaves the server time for others.
                await trio.sleep(min(trio.current_time() - began, 1))
