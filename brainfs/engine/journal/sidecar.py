"""Keeps the `Sidecar` in step with their file, which is sent and merged like any other."""

import contextlib
import copy
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence

import trio
from msgspec.structs import replace

from brainfs.engine.data.version import Version
from brainfs.engine.journal.pending import Pending
from brainfs.engine.journal.records import Attr, Content
from brainfs.engine.journal.updates import Updates
from brainfs.engine.journal.view import View
from brainfs.engine.replica.follower import Follower
from brainfs.engine.replica.freshness import Freshness
from brainfs.engine.replica.replica import Replica
from brainfs.engine.replica.tree import Difference
from brainfs.stores.base import Entry
from brainfs.stores.errors import StoreError
from brainfs.stores.interface import Event
from brainfs.stores.paths import SIDECAR, is_below
from brainfs.stores.sidecar import EXECUTABLE, FOLDER, LARGEST, NONE, SidecarEntry
from brainfs.stores.tasks import together
from brainfs.system.waking import Signal

log = logging.getLogger(__name__)

# Another mount states the entries for its own changes. They get this long to arrive.
_GRACE = 2.0
# A entry this old is not waiting for its file to arrive.
_SETTLED = 24 * 3600.0


class SidecarFile(Follower):
    """Reads and appends to `_brainfs.jsonl`, and keeps it true as agents move files."""

    def __init__(
        self, view: View, pending: Pending, freshness: Freshness, replica: Replica, updates: Updates
    ) -> None:
        self._view = view
        self._overlay = view.overlay
        self._sidecar = view.metadata.sidecar
        self._pending = pending
        self._freshness = freshness
        self._replica = replica
        self._updates = updates
        self._pool = view.pool
        self._may_write = view.settings.share and not view.settings.read_only
        # What the entries were read from. It keeps the file in the cache.
        self._body: Version | None = None
        self._has_written = False
        # Whether the store takes a line about a path. A token may be limited to some.
        self.is_allowed: Callable[[str], bool] = lambda path: True
        # What agents have done to paths with entries: for each, when, and where it has moved to.
        self._disturbed: dict[str, tuple[float, str | None]] = {}
        self._work = Signal()
        self._take_in()

    def _is_current(self) -> bool:
        if self._body is None and not self._view.size(SIDECAR):
            return True
        body = self._view.body(SIDECAR)
        if not isinstance(body, Version):
            return self._body is None and not 0 < self._view.size(SIDECAR) <= LARGEST
        return self._body is not None and self._body.key == body.key

    def is_fresh(self) -> bool:
        return self._freshness.of_name(SIDECAR) > trio.current_time() and self._is_current()

    async def refresh(self) -> None:
        """Without the file, all documents still show, so a failure here is none of a program's."""
        with contextlib.suppress(StoreError, OSError):
            if origin := self._view.origin(SIDECAR):
                await self._replica.look(origin)
            if not self._is_current():
                is_here = self._view.body(SIDECAR) or self._view.size(SIDECAR) > LARGEST
                held = None if is_here else await self._replica.load(SIDECAR)
                self._take_in()
                del held

    async def along_with(self, look: Callable[[str], Awaitable[None]], path: str) -> None:
        """Look at `path`, and in the same round trip at the file if that is stale."""
        if self.is_fresh():
            await look(path)
        else:
            await together(lambda: look(path), self.refresh)

    def _take_in(self) -> None:
        body, size = self._view.body(SIDECAR), self._view.size(SIDECAR)
        if isinstance(body, Version) and size <= LARGEST:
            text, self._body = body.read(0, body.size), body
        elif body is None and 0 < size <= LARGEST:
            return
        else:
            text, self._body = b"", None
        had_newer = self._sidecar.has_newer
        changed = self._sidecar.load(text)
        if self._sidecar.has_newer and not had_newer:
            log.warning("%s has lines from a newer brainfs; upgrade to see their links", SIDECAR)
        self._publish(
            {p: was for p, was in changed.items() if not self._overlay.attr(p).overrides_store}
        )

    def _publish(self, before: dict[str, SidecarEntry]) -> None:
        self._updates.on_sidecar(before)
        self._replica.followers.on_attrs(before, here=False)

    def state(self, entries: Mapping[str, SidecarEntry], attrs: Mapping[str, Attr | None]) -> None:
        """Queue `entries` to be appended, and set `attrs`, as one entry in the journal."""
        overlay = self._overlay
        entries = {path: entry for path, entry in entries.items() if self.is_allowed(path)}
        if not entries or self._replica.count(SIDECAR):
            overlay.apply({}, attrs)
            return
        lines = self._sidecar.lines_for(entries)
        known = self._body.read(0, self._body.size) if self._body else b""
        overlay.apply(
            {SIDECAR: overlay.with_append(SIDECAR, lines, self._view.base(SIDECAR))}, attrs
        )
        self._sidecar.load(known + lines)
        body = self._view.body(SIDECAR)
        self._body = (
            body
            if isinstance(body, Version) and body.size == len(known + lines)
            else Version(self._pool.store(known + lines))
        )
        self._has_written = True
        self._pending.add(SIDECAR, 0)

    def take_back_refused(self) -> None:
        """Lines that were queued before the token's limit was known become unshared attributes.

        They are then stated anew, without those that made the store refuse all of them.
        """
        overlay, trouble = self._overlay, self._pending.troubles.get(SIDECAR)
        if not (trouble and trouble.refused) or self.is_allowed("") or SIDECAR in overlay.busy:
            return
        stored = self._view.body_of(SIDECAR, Content(SIDECAR))
        if stored is None and self._replica.file(SIDECAR):
            return
        stated = copy.deepcopy(self._sidecar).load(stored.read(0, stored.size) if stored else b"")
        attrs = {
            path: replace(overlay.attr(path), sharing="unshared", gone=not self._view.kind(path))
            for path in stated
            if overlay.attr(path).sharing or not self._view.kind(path)
        }
        overlay.apply({SIDECAR: None}, attrs)
        self._pending.forget(SIDECAR)
        self._take_in()

    @property
    def wants_compacting(self) -> bool:
        """It is left to a mount that has added to the file, once that has been sent."""
        return self._has_written and SIDECAR not in self._overlay.changes

    async def compact(self) -> None:
        """Rewrite the file without the lines that say nothing any more, or delete it."""
        self._has_written &= self.is_allowed("")
        if not self.wants_compacting:
            return
        await self.refresh()
        old = self._sidecar.older_than(_SETTLED) if self._sidecar.is_bloated else []
        if old:
            await self._replica.verify_all()
        base = self._view.stored(SIDECAR)
        if not (self.wants_compacting and self._is_current()):
            return
        self._has_written = False
        if self._sidecar.is_bloated and base and base.blob:
            text = self._sidecar.compacted(without=[path for path in old if self._is_void(path)])
            content = Content(None, self._pool.store(text)) if text else None
            self._overlay.apply({SIDECAR: self._overlay.revise(SIDECAR, content, base)})
            self._take_in()
            self._pending.add(SIDECAR, 0)

    def _is_void(self, path: str) -> bool:
        """Whether the documents have made the path's entry untrue, or needless."""
        entry, kind = self._sidecar.get(path), self._view.kind(path)
        if entry == FOLDER:
            return kind == "file" or bool(self._replica.count(path))
        return entry != NONE and kind != ("file" if entry == EXECUTABLE else "link")

    def on_event(self, event: Event) -> None:
        if event.old_path:
            self._disturb(event.old_path, event.path)

    def on_differences(self, differences: Sequence[Difference]) -> None:
        for path, old, new, is_news in differences:
            if path == SIDECAR:
                self._work.fire()
            elif is_news and not (old and new):
                self._disturb(path, self._disturbed.get(path, (0, None))[1])

    def on_content(self, entry: Entry, blob: object) -> None:
        if entry.path == SIDECAR:
            self._work.fire()

    def _disturb(self, path: str, target: str | None) -> None:
        concerned = self._sidecar.get(path) != NONE
        if self._may_write and (
            concerned or (target and any(is_below(p, path) for p in self._sidecar.all()))
        ):
            self._disturbed[path] = trio.current_time() + _GRACE, target
            self._work.fire()

    async def run(self) -> None:
        """Follow the file, and restate what agents have changed, since they do not know of it."""
        while True:
            if not self._is_current() or self._disturbed:
                await self.refresh()
            now = trio.current_time()
            for path in [path for path, (when, _) in self._disturbed.items() if when <= now]:
                self._restate(path, self._disturbed.pop(path)[1])
            await self._work.wait(
                min((when for when, _ in self._disturbed.values()), default=float("inf"))
            )

    def _restate(self, path: str, target: str | None) -> None:
        entries: dict[str, SidecarEntry] = {}
        if target and self._view.kind(path) != "file" and not self._replica.count(path):
            entries = self._sidecar.moved(path, target)
        elif self._is_void(path):
            entries[path] = NONE
        entries = {p: f for p, f in entries.items() if not self._overlay.attr(p).overrides_store}
        before = {p: self._sidecar.get(p) for p in entries}
        self.state(entries, {})
        self._publish(before)
