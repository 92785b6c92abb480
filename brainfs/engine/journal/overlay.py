"""Everything local, by path: pending changes, drafts and attributes, kept in step with the journal.

Every change of state goes through `apply`, which never awaits, so no task sees half of one.
"""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator, Mapping

import trio
from cachetools import TTLCache
from msgspec.structs import replace

from brainfs.engine.data.blobs import EMPTY, Draft
from brainfs.engine.data.settings import Settings
from brainfs.engine.journal.database import Journal
from brainfs.engine.journal.followups import Followup, Followups
from brainfs.engine.journal.records import Attr, Base, Change, Content
from brainfs.engine.journal.steps import Step
from brainfs.engine.replica.follower import Followers
from brainfs.stores.census import Census
from brainfs.stores.paths import SIDECAR, ancestors
from brainfs.system.waking import Signal

NO_ATTR = Attr()


def may_be_shared_memory(change: Change) -> bool:
    """SQLite's means nothing on another machine. It has three bytes at first, then whole pages."""
    size = change.data.size if change.data else 0
    return change.path.endswith("-shm") and (size == 3 or size % 4096 == 0)


class Overlay:
    """What this machine has changed, as one net effect for each path.

    `apply` is the way to change it. That writes the journal first, so after a failure nothing has
    changed, and after a crash nothing is lost.
    """

    def __init__(
        self,
        journal: Journal,
        settings: Settings,
        followers: Followers,
        is_stored: Callable[[str], object],
    ) -> None:
        self._journal = journal
        self.followers = followers
        self._is_stored = is_stored
        self.changes: dict[str, Change] = {}
        # Who is making a change at this moment. `Writer` sets it.
        self.program = ""
        # Writes that no `close` has followed yet. Each has a change, which holds its base.
        self.drafts: dict[str, Draft] = {}
        self.attrs: dict[str, Attr] = {}
        # The path of each inode number among them.
        self.inodes: dict[int, str] = {}
        # Those that the journal does not have yet.
        self._unwritten: dict[str, Attr | None] = {}
        self.flight: list[Step] = journal.saved.flight
        # Paths that are being committed. Their changes stay even if they become no-ops.
        self.busy = {path for step in self.flight for path in step.paths}
        # For a path on the store, the path whose change is built on its content...
        self.built_on: dict[str, str] = {}
        # ...and the path that it was renamed to.
        self.successors: dict[str, str] = {}
        self.changed = Census()
        # Files and folders that show because of something here.
        self.present = Census()
        # The paths whose attributes have yet to reach the store.
        self.unshared: set[str] = set()
        # Folders that programs have lately made here.
        self.new_folders: TTLCache[str, bool] = TTLCache(10_000, 60, trio.current_time)
        # Fires at each change that may leave attributes to share, or the sidecar to tidy.
        self.has_work = Signal()
        self.followups = Followups()
        self.followups.update(journal.saved.followups)
        sequences = [change.sequence for change in journal.saved.changes.values()]
        self.sequence = max(
            [0, *sequences, *(f.sequence for f in journal.saved.followups.values())]
        )
        journal.saved.followups = {}
        self.has_local_name = settings.has_local_name
        self._remember(journal.saved.changes, journal.saved.attrs)
        journal.saved.changes, journal.saved.attrs, journal.saved.flight = {}, {}, []

    def attr(self, path: str) -> Attr:
        return self.attrs.get(path, NO_ATTR)

    def stays_local(self, change: Change) -> bool:
        """A swap or lock file, unless the store already has a file of that name."""
        if change.content is None or change.base or change.origin not in (None, change.path):
            return False
        path = change.path
        is_index = may_be_shared_memory(change) and (
            path[:-4] in self.changes or self._is_stored(path[:-4])
        )
        return self.has_local_name(path) or bool(is_index) or self.is_empty_log(path)

    def is_empty_log(self, path: str) -> bool:
        """SQLite makes one even to read, and deletes it afterwards."""
        change = self.changes.get(path) if path.endswith("-wal") else None
        is_new = change is not None and change.base is None and change.origin is None
        return (
            is_new
            and not (change and change.data and change.data.size)
            and path[:-3] + "shm" in self.changes
        )

    def unsent(self) -> Iterator[Change]:
        return (
            change
            for change in self.changes.values()
            if not change.is_noop and not self.stays_local(change)
        )

    def unsent_at(self, path: str) -> Change | None:
        """What is still to be sent for `path`."""
        change = self.changes.get(path)
        return None if not change or change.is_noop or self.stays_local(change) else change

    def revise(self, path: str, content: Content | None, base: Base | None) -> Change:
        """The change that gives `path` this content. It is as old as the one it replaces."""
        self.sequence += 1
        old = self.changes.get(path)
        if old and not old.is_noop:
            return replace(old, content=content, base=base, backup_of=None, program=self.program)
        return Change(path, content, base, None, time.time(), self.sequence, program=self.program)

    def with_append(self, path: str, data: bytes, base: Base | None) -> Change:
        """The change that adds `data` to the end of what `path` shows."""
        change = self.changes.get(path)
        content = (change.content or Content()) if change else Content(path)
        old = content.data or EMPTY
        if content.origin is None and content.appended_at is None:
            content = replace(content, appended_at=old.size)
        return self.revise(path, replace(content, data=self._journal.pool.extend(old, data)), base)

    def apply(
        self,
        changes: Mapping[str, Change | None],
        attrs: Mapping[str, Attr | None] | None = None,
        *,
        flight: list[Step] | None = None,
        drafts: Mapping[str, Draft | None] | None = None,
        followups: Mapping[str, Followup | None] | None = None,
    ) -> None:
        """Journal first, so that an `OSError` leaves everything as it was.

        A draft is not in the journal, so the attributes that come with one wait for the next entry.
        They never make one by themselves, or a full disk could not be freed by dropping a draft.
        """
        attrs = {
            path: None if attr == NO_ATTR else attr
            for path, attr in (attrs or {}).items()
            if (attr or NO_ATTR) != self.attr(path)
        }
        # A restart needs a change that has come to nothing only to finish the batch in flight.
        busy = () if flight == [] else self.busy
        rows = {
            path: None if change is None or (change.is_noop and path not in busy) else change
            for path, change in changes.items()
        }
        rows = {path: row for path, row in rows.items() if row or path in self.changes}
        is_only_drafts = drafts and all(drafts.values())
        if (is_only_drafts or not attrs) and not (rows or followups) and flight is None:
            self._unwritten |= attrs
        else:
            self._journal.write(rows, self._unwritten | attrs, flight, followups)
            self._unwritten = {}
        self.followups.update(followups or {})
        if flight is not None:
            self.flight = flight
        for path, draft in (drafts or {}).items():
            if draft is None:
                self.drafts.pop(path, None)
            else:
                self.drafts[path] = draft
        self._remember(changes, attrs)
        for path in drafts or ():
            if path not in changes:
                self._count(path)
        if paths := {*changes, *(drafts or ())}:
            self.followers.on_unsent(paths)
        if attrs:
            self.followers.on_attrs(attrs, here=True)

    def sweep(self, paths: Iterable[str]) -> None:
        """Drop the changes among `paths` that have come to nothing."""
        spent = {p: None for p in paths if p in self.changes and self._is_spent(self.changes[p])}
        self._remember(spent, {})
        # A no-op that a full disk leaves in the journal does no harm.
        with contextlib.suppress(OSError):
            self._journal.write(spent, {})

    def _remember(
        self, changes: Mapping[str, Change | None], attrs: Mapping[str, Attr | None]
    ) -> None:
        for path in changes:
            if old := self.changes.pop(path, None):
                for index, key in ((self.built_on, old.origin), (self.successors, old.came_from)):
                    if key is not None and index.get(key) == path:
                        del index[key]
        for path, change in changes.items():
            if change and not self._is_spent(change):
                self.changes[path] = change
                if change.origin is not None:
                    self.built_on[change.origin] = path
                if change.came_from is not None:
                    self.successors[change.came_from] = path
        for path, attr in attrs.items():
            if (number := self.attr(path).inode) and self.inodes.get(number) == path:
                del self.inodes[number]
            if attr and attr.inode:
                self.inodes[attr.inode] = path
            if attr is None:
                self.attrs.pop(path, None)
            else:
                self.attrs[path] = attr
            (self.unshared.add if attr and attr.sharing == "unshared" else self.unshared.discard)(
                path
            )
        for path in {*changes, *attrs}:
            self._count(path)
        if self.unshared or SIDECAR in changes:
            self.has_work.fire()

    def _is_spent(self, change: Change) -> bool:
        return change.is_noop and change.path not in self.drafts and change.path not in self.busy

    def _count(self, path: str) -> None:
        change = self.changes.get(path)
        self.changed.mark(path, change is not None)
        shows = (
            path in self.drafts
            or bool(change and change.content)
            or self.attr(path).makes_path_exist
        )
        self.present.mark(path, shows and path not in ("", SIDECAR))

    def in_the_way(self, path: str) -> list[str]:
        """Deletes above or below `path`: the store cannot hold those files and this one."""
        related = [*ancestors(path), *self.changed.below(path)]
        return [p for p in related if (change := self.changes.get(p)) and not change.content]
