"""Follows the replica, and queues what history has to record. Nothing here waits or writes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import trio

from brainfs.engine.history import when
from brainfs.engine.history.notices import Notices, attribute
from brainfs.engine.history.reader import Heads
from brainfs.engine.history.records import (
    Action,
    Detail,
    Kind,
    Mode,
    ModeSighting,
    NonFile,
    Sighting,
    Source,
    Tail,
    Unsent,
)
from brainfs.engine.history.wipes import FEWEST_FILES
from brainfs.engine.replica.blobs import Blob
from brainfs.engine.replica.follower import Follower, Landed
from brainfs.engine.replica.replica import Known
from brainfs.engine.replica.tree import Difference
from brainfs.engine.replica.versions import is_provisional, same_version
from brainfs.engine.signal import Signal
from brainfs.stores.base import Entry, Event, Payload
from brainfs.stores.paths import ancestors, is_within

# For how many seconds longer than others a log with several writers waits for its bytes.
_TAILS_WAIT = 30.0
_HINTS = {"merge": Action.MERGE, "conflict": Action.CONFLICT}


class Present(Protocol):
    """What history has to know of the parts above it."""

    def keeps(self, path: str) -> bool:
        """Whether `path` belongs in history."""

    def mode(self, path: str) -> Mode | None: ...

    def nonfile(self, path: str) -> tuple[Kind, bytes]:
        """What `path` is, and a link's target."""

    def nonfiles_in(self, folder: str) -> list[str]:
        """The paths in `folder` that may be links or folders."""

    async def refresh(self) -> None:
        """Learn what other mounts have shared of links, folders and modes, if that can be done."""

    def executables(self) -> list[str]:
        """The files that mounts share as executable."""

    def unsent(self, path: str) -> Unsent | None: ...

    def unsent_paths(self) -> list[str]: ...


@dataclass(slots=True)
class _Waiting:
    sighting: Sighting
    since: float
    # The path had no file, so this may be the other half of a deletion.
    is_new: bool = False


class Recorder(Follower):
    def __init__(self, known: Known, present: Present) -> None:
        self.stirred = Signal()
        # The only copy of an earlier version is in the queue.
        self.urgent = False
        self.complete = False
        # Stored files whose bytes history lacks.
        self.lacking: set[str] = set()
        self._tree = known.tree
        self._cache = known.cache
        self._present = present
        self.notices = Notices()
        # Each file as history will have it once all below is written.
        self._entries: dict[str, Entry] = {}
        # First sights, which can be written at leisure since the cache has their bytes too.
        self._found: dict[str, Sighting] = {}
        # Changes that wait for their bytes, for a listing, or for the other half of a rename.
        self._waiting: dict[str, _Waiting] = {}
        self._queue: list[Sighting] = []
        self._queued_bytes: set[str] = set()
        # Paths with a version that has stopped waiting for its bytes, and is not written yet.
        self._queued_bare: set[str] = set()
        self._details: list[Detail] = []
        self._noted_folders: set[str] = set()
        # Files in history of which the tree knows nothing, since its snapshot was lost.
        self._unlisted: set[str] = set()
        # Paths whose unsent change is not in history, and those whose change is.
        self._unsent: set[str] = set()
        self._ahead: set[str] = set()
        # When a part of an unsent change last reached the store, as a busy log's does all the time.
        self._sent_at: dict[str, float] = {}
        # Unsent renames, each way. The journal forgets one when an editor replaces the moved file.
        self._old_names: dict[str, str] = {}
        self._new_names: dict[str, str] = {}

    def begin(self, heads: Heads) -> None:
        """Queue all in which the tree differs from history. Its snapshot is never the older."""
        self.discard()
        self._entries, self.lacking = heads.entries, heads.without_bytes
        self.complete, self._ahead = heads.complete, heads.unsent
        self._unsent = {*heads.unsent, *self._present.unsent_paths()}
        self._unlisted = {path for path in self._entries if not self._tree.file(path)}
        self._confirm_absences()
        for entry in self._tree.files_below(""):
            if self._entries.get(entry.path) != entry or entry.path in self.lacking:
                cached = self._cache.known(entry.path)
                self._see(entry.path, entry, cached.blob if cached else None)

    def discard(self) -> None:
        """Let go of all that is queued. `begin` finds what it can of it again."""
        self._found, self._waiting, self._queue, self._details = {}, {}, [], []
        self._queued_bytes, self._noted_folders, self.urgent = set(), set(), False

    # What the replica tells.

    def on_event(self, event: Event) -> None:
        for path in filter(None, (event.path, event.old_path)):
            if waiting := self._waiting.get(path):
                if waiting.sighting.source is Source.ELSEWHERE:
                    attribute(waiting.sighting, event)
            elif event.entry and event.entry == self._entries.get(event.path):
                continue
            self.notices.add(path, event)

    def on_differences(self, differences: Sequence[Difference]) -> None:
        now = when.now()
        for path, old, new, is_news in differences:
            if not ((old and old.is_dir) or (new and new.is_dir)):
                self._see(path, new, None, is_news=is_news, now=now)
        self._confirm_absences()

    def on_content(self, entry: Entry, blob: Blob) -> None:
        if entry == self._tree.file(entry.path):
            self.take_bytes(entry, blob)

    def take_bytes(self, entry: Entry, data: Payload) -> None:
        path = entry.path
        if (found := self._found.get(path)) and found.entry == entry:
            found.data = data
        elif (waiting := self._waiting.get(path)) and waiting.sighting.entry == entry:
            waiting.sighting.data = data
            self._release(path)
        else:
            self._see(path, entry, data)

    def on_landed(self, changes: Sequence[Landed]) -> None:
        now = when.now()
        for change in changes:
            if self._present.keeps(change.path):
                self._land(change, now)
            source = change.source if change.action == "rename" else None
            if source and source in self._entries and not self._tree.file(source):
                self._push(Sighting(Source.SENT, source, now, None))

    def on_unsent(self, paths: Iterable[str]) -> None:
        for path in paths:
            self._unsent.add(path)
            change = self._present.unsent(path)
            source = change.renamed_from if change else None
            if source and self._present.keeps(source) and self._present.keeps(path):
                self._old_names.pop(self._new_names.get(source, ""), None)
                self._old_names[path], self._new_names[source] = source, path

    def on_merged(self, path: str, written: Blob) -> None:
        self._trace(Action.WRITTEN, path, written)

    def on_replaced_unread(self, path: str, replaced: Blob) -> None:
        self._trace(Action.REPLACED, path, replaced)

    def _trace(self, action: Action, path: str, data: Blob) -> None:
        if self._present.keeps(path):
            entry = Entry(path, data.size)
            self._enqueue(Sighting(Source.TRACE, path, when.now(), entry, data, action=action))
            # The save may come to no change at all, and the writer has to hear of that too.
            self._unsent.add(path)
            self._ahead.add(path)
            self.stirred.fire()

    # From that to sightings.

    def _see(
        self,
        path: str,
        entry: Entry | None,
        data: Payload | None,
        *,
        is_news: bool = False,
        now: int = 0,
    ) -> None:
        """The store has `entry` at `path`, and not by a commit of this mount."""
        old, waiting = self._entries.get(path), self._waiting.get(path)
        if not (old or (entry and self._present.keeps(path))) or (old == entry and not data):
            return
        notice = self.notices.take(path)
        now = now or when.now()
        is_news = is_news or self.complete or bool(notice and notice.is_creation)
        if entry and not (old or waiting or is_news):
            self._entries[path] = entry
            time = min(entry.mtime_ns // 1000, now)
            self._found[path] = Sighting(Source.FIRST_LISTING, path, max(time, 0), entry, data)
            self.stirred.fire()
            return
        if entry and same_version(old, entry):
            self._relabel(entry, data, now)
            return
        time = self.notices.time_of(entry, notice, now)
        sighting = Sighting(Source.ELSEWHERE, path, time, entry, data)
        if notice:
            attribute(sighting, notice.event)
            sighting.other = sighting.other or notice.old_path
        since = trio.current_time()
        if entry and waiting and waiting.sighting.entry:
            # The version before this one came and went unseen.
            sighting.tails, since = waiting.sighting.tails, waiting.since
            sighting.other = sighting.other or waiting.sighting.other
            del self._waiting[path]
        if entry:
            self.note_mode(path, sighting.time)
        if data:
            self._push(sighting)
        else:
            is_new = bool(entry) and (not old or bool(waiting and waiting.is_new))
            self._hold(_Waiting(sighting, since, is_new))

    def _relabel(self, entry: Entry, data: Payload | None, now: int) -> None:
        """The version that history expects has its final entry now, or its bytes."""
        path = entry.path
        if earlier := self._found.get(path):
            earlier.entry, earlier.data = entry, data or earlier.data
        elif waiting := self._waiting.get(path):
            waiting.sighting.entry, waiting.sighting.data = entry, data
            if data or waiting.sighting.source is Source.SENT:
                self._release(path)
        elif data and path in self.lacking:
            self.lacking.remove(path)
            self._found[path] = Sighting(Source.FIRST_LISTING, path, now, entry, data)
        else:
            self._enqueue(Sighting(Source.ELSEWHERE, path, now, entry, data))
            self.note_mode(path, now)
        self.stirred.fire()
        self._entries[path] = entry

    def _confirm_absences(self) -> None:
        for path in [path for path in self._unlisted if self._tree.knows(path)]:
            self._unlisted.remove(path)
            if not self._tree.file(path):
                self._see(path, None, None)

    def _land(self, change: Landed, now: int) -> None:
        path, before, data = change.path, change.before, change.data
        if before and change.prior:
            waiting = self._waiting.get(path)
            is_ours = waiting is not None and waiting.sighting.source is Source.SENT
            is_wanted = path in self.lacking or path in self._found or (waiting and not is_ours)
            is_wanted = is_wanted or path in self._queued_bare
            if not same_version(self._entries.get(path), before) or is_wanted:
                self._see(path, before, change.prior)
        self.notices.drop(path)
        if change.action == "delete":
            self._push(Sighting(Source.SENT, path, now, None))
            return
        entry = self._tree.file(path) or Entry(path, data.size if data else 0)
        if overtaken := self._present.unsent(path) is not None:
            self._sent_at[path] = now / when.SECOND
        sighting = Sighting(Source.SENT, path, now, entry, overtaken=overtaken)
        self.note_mode(path, now)
        if change.action == "append" and data:
            self._land_append(sighting, Tail(now, data, overtaken), before)
            return
        sighting.action, sighting.other = _HINTS.get(change.action), change.source
        if change.action != "conflict":
            sighting.other = self._take_old_name(path) or change.source
        if change.action != "rename":
            sighting.data = data
        elif cached := self._cache.known(path):
            sighting.data = cached.blob
        elif change.source in self._entries and change.source:
            self._make_way(change.source)
            sighting.onto = change.source
        self._push(sighting)

    def old_name(self, path: str) -> str | None:
        """The name from which a file has been moved to `path`, if history has yet to hear of it."""
        return self._old_names.get(path)

    def _take_old_name(self, path: str) -> str | None:
        source = self._old_names.pop(path, None)
        self._new_names.pop(source or "", None)
        return source

    def _land_append(self, sighting: Sighting, tail: Tail, before: Entry | None) -> None:
        """Others may have appended too, so a version that the store did not name has to wait."""
        assert sighting.entry
        waiting = self._waiting.get(sighting.path)
        if waiting and waiting.sighting.entry:
            del self._waiting[sighting.path]
            sighting.tails, sighting.source = waiting.sighting.tails, waiting.sighting.source
        sighting.tails += (tail,)
        if is_provisional(sighting.entry) or sighting.source is not Source.SENT:
            self._hold(_Waiting(sighting, waiting.since if waiting else trio.current_time()))
        else:
            self._push(sighting)

    def note_mode(self, path: str, time: int) -> None:
        """Note the modes of `path` and of the folders above it."""
        for step in (path, *ancestors(path)):
            if step != path and step in self._noted_folders:
                break
            if mode := self._present.mode(step):
                self._details.append(ModeSighting(step, time, mode))
            self._noted_folders.update([step] if step != path else ())

    def note_chmod(self, path: str, time: int = 0) -> None:
        if path in self._entries or self._tree.count(path):
            self.note_mode(path, time or when.now())
            self.stirred.fire()

    def note_nonfile(self, nonfile: NonFile) -> None:
        self._details.append(nonfile)
        self.stirred.fire()

    def prepare_chmod(self, path: str) -> None:
        """Note the mode that a file has had so far, if that has not been done yet."""
        if path in self._found or (self._found and self._tree.count(path)):
            self.note_mode(path, when.now())

    # The queue.

    def _make_way(self, path: str) -> None:
        """Whatever is known of `path` goes ahead of its next version."""
        if found := self._found.pop(path, None):
            self._queue.append(found)
            self.note_mode(path, found.time)
            self.urgent |= found.data is not None
        self._release(path)
        self.urgent |= path in self._queued_bytes

    def _expect(self, sighting: Sighting) -> None:
        self._make_way(sighting.path)
        self._unlisted.discard(sighting.path)
        self.lacking.discard(sighting.path)
        if sighting.entry:
            self._entries[sighting.path] = sighting.entry
        else:
            self._entries.pop(sighting.path, None)
        self.stirred.fire()

    def _push(self, sighting: Sighting) -> None:
        self._expect(sighting)
        self._enqueue(sighting)

    def _hold(self, waiting: _Waiting) -> None:
        self._expect(waiting.sighting)
        self._waiting[waiting.sighting.path] = waiting

    def _release(self, path: str) -> None:
        if waiting := self._waiting.pop(path, None):
            self._enqueue(waiting.sighting)
            self.stirred.fire()

    def _enqueue(self, sighting: Sighting) -> None:
        self._queue.append(sighting)
        if sighting.data or sighting.tails:
            self._queued_bytes.add(sighting.path)
        elif sighting.entry and sighting.source is Source.ELSEWHERE:
            self._queued_bare.add(sighting.path)

    def queued(self, names: Iterable[str]) -> list[Sighting]:
        """What is still to be written of these paths, beside the changes in the queue."""
        found = filter(None, map(self._found.get, names))
        return [*found, *self._queue, *(waiting.sighting for waiting in self._waiting.values())]

    @property
    def has_changes(self) -> bool:
        return bool(self._queue or self._waiting or self._details)

    @property
    def has_losses(self) -> bool:
        """Whether something is queued that may call for an alert."""
        deletions = sum(sighting.entry is None for sighting in self.queued(()))
        return deletions >= FEWEST_FILES or any(s.action is Action.REPLACED for s in self._queue)

    @property
    def is_sending(self) -> bool:
        """Whether a change that was made in the last few seconds has still to reach the store."""
        return any(map(self._present.unsent, self._unsent))

    @property
    def has_found(self) -> bool:
        return bool(self._found)

    def without_bytes(self, top: str = "", *, changes_only: bool = False) -> list[Entry]:
        """The stored files at or below `top` whose bytes history does not have, newest first."""
        sightings = [waiting.sighting for waiting in self._waiting.values()]
        entries = [s.entry for s in sightings if s.entry and s.source is not Source.SENT]
        if not changes_only:
            entries += [s.entry for s in self._found.values() if s.entry and not s.data]
            entries += filter(None, map(self._entries.get, self.lacking))
        return [entry for entry in entries if is_within(entry.path, top)]

    def note_written(self, sightings: Sequence[Sighting], lacking: Sequence[Entry]) -> None:
        self.lacking.difference_update(sighting.path for sighting in sightings)
        self._queued_bare.difference_update(sighting.path for sighting in sightings)
        had_bytes = {sighting.path for sighting in sightings if sighting.data}
        for entry in lacking:
            if self._entries.get(entry.path) == entry:
                self.lacking.add(entry.path)
                cached = self._cache.known(entry.path)
                if cached and entry.path not in had_bytes:
                    self.on_content(entry, cached.blob)

    def note_unsent(self, before: float, top: str = "") -> None:
        """Queue the unsent changes at or below `top` that have been stuck since before a time."""
        now, chosen = when.now(), [p for p in self._unsent if is_within(p, top)]
        chosen += [p for p in map(self.old_name, chosen) if p and p in self._unsent]
        for path in dict.fromkeys(chosen):
            change = self._present.unsent(path) if self._present.keeps(path) else None
            if change and max(change.since, self._sent_at.get(path, 0)) > before:
                continue
            if change is None and path in self._ahead and path in self._waiting:
                continue
            self._unsent.remove(path)
            self._sent_at.pop(path, None)
            source = self._take_old_name(path)
            if change:
                self._queue_unsent(change._replace(renamed_from=source or change.renamed_from), now)
            elif path in self._ahead:
                self._ahead.remove(path)
                self._queue.append(Sighting(Source.WITHDRAWN, path, now, None))

    def _queue_unsent(self, change: Unsent, now: int) -> None:
        path, onto, data, source, _ = change
        start = self._entries.get(onto) if onto else None
        size = (start.size if start else 0) + (data.size if data else 0)
        entry = Entry(path, size) if onto or data else None
        for earlier in filter(None, (path, onto)):
            self._make_way(earlier)
        self._ahead.add(path)
        self.note_mode(path, now)
        self._enqueue(Sighting(Source.UNSENT, path, now, entry, data, onto, other=source))

    def take_changes(self, before: float, top: str = "") -> tuple[list[Sighting], list[Detail]]:
        """Empty the queue. What has waited at or below `top` since `before` waits no longer."""
        for path, waiting in list(self._waiting.items()):
            sighting = waiting.sighting
            # Without the bytes, this mount's appends could not be told from those of others.
            patience = _TAILS_WAIT if sighting.tails and sighting.source is not Source.SENT else 0
            is_due = waiting.since + patience <= before and is_within(path, top)
            is_foreign = sighting.entry and sighting.source is not Source.SENT
            if is_foreign and (cached := self._cache.known(path)):
                sighting.data = cached.blob
            if is_due or sighting.data:
                self._release(path)
        if not any(waiting.is_new for waiting in self._waiting.values()):
            for path in [path for path, w in self._waiting.items() if not w.sighting.entry]:
                self._release(path)
        queue, self._queue, self._queued_bytes, self.urgent = self._queue, [], set(), False
        return queue, self._take_details()

    def take_found(
        self, most: int, top: str = "", *, with_bytes: bool = False
    ) -> tuple[list[Sighting], list[Detail]]:
        taken: list[Sighting] = []
        for path, sighting in self._found.items():
            if len(taken) == most:
                break
            if is_within(path, top) and (sighting.data or not with_bytes):
                taken.append(sighting)
        for sighting in taken:
            del self._found[sighting.path]
            self.note_mode(sighting.path, sighting.time)
        return taken, self._take_details()

    def _take_details(self) -> list[Detail]:
        details, self._details, self._noted_folders = self._details, [], set()
        return details
