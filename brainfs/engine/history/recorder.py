"""Follows the replica, and works out what history has to record. Nothing here waits or writes."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import Protocol

import trio

from brainfs.engine.history import when
from brainfs.engine.history.attribution import Attributions, attribute
from brainfs.engine.history.queue import ObservationQueue, WaitingObservation
from brainfs.engine.history.reader import Heads
from brainfs.engine.history.records import (
    Action,
    Kind,
    Mode,
    Observation,
    Source,
    Tail,
    Unsent,
)
from brainfs.engine.replica.blobs import Blob
from brainfs.engine.replica.follower import Follower, Landed
from brainfs.engine.replica.known import Known
from brainfs.engine.replica.tree import Difference
from brainfs.engine.replica.versions import is_provisional, same_version
from brainfs.stores.base import Entry, Payload
from brainfs.stores.interface import Event
from brainfs.stores.paths import is_within

_MOST_LATELY_READ = 500
_HINTS = {"merge": Action.MERGE, "conflict": Action.CONFLICT}


class Present(Protocol):
    """What history has to know of the parts above it."""

    def keeps(self, path: str) -> bool:
        """Whether `path` belongs in history."""

    def mode(self, path: str) -> Mode | None: ...

    def is_only_a_file(self, path: str) -> bool:
        """Whether a file is stored, written or deleted there, and nothing else takes its place."""

    def nonfile(self, path: str) -> tuple[Kind, bytes]:
        """What `path` is, and a link's target."""

    def nonfiles_in(self, folder: str) -> list[str]:
        """The paths in `folder` that may be links or folders."""

    async def refresh(self) -> None:
        """Learn what other mounts have shared of links, folders and modes, if that can be done."""

    def executables(self) -> list[str]:
        """The files that mounts share as executable."""

    def unsent(self, path: str) -> Unsent | None: ...

    def renamed_from(self, path: str) -> str | None:
        """That of `unsent`, which is quicker to learn by itself."""

    def unsent_paths(self) -> Iterable[str]: ...


class Recorder(Follower):
    """Turns what the replica learns, and what is sent or unsent, into observations in `queue`."""

    def __init__(self, known: Known, present: Present) -> None:
        self.queue = ObservationQueue(known.cache, present.mode)
        self.complete = False
        # Stored files whose bytes history lacks.
        self.lacking: set[str] = set()
        self._tree = known.tree
        self._cache = known.cache
        self._present = present
        self.attributions = Attributions()
        # Each file as history will have it once the queue is written.
        self._entries: dict[str, Entry] = {}
        # Files in history of which the tree knows nothing, since its snapshot was lost.
        self._unlisted: set[str] = set()
        # For a local brain, the first sights that hold bytes because a program has read them.
        self._lately_read: deque[str] = deque()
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
        self.queue.discard()
        self._entries, self.lacking = heads.entries, heads.without_bytes
        self.complete, self._ahead = heads.complete, heads.unsent
        self._unsent = {*heads.unsent, *self._present.unsent_paths()}
        self._unlisted = {path for path in self._entries if not self._tree.file(path)}
        self._confirm_absences()
        for entry in self._tree.files_below(""):
            if self._entries.get(entry.path) != entry or entry.path in self.lacking:
                cached = self._cache.known(entry.path)
                self._see(entry.path, entry, cached.blob if cached else None)

    # What the replica tells.

    def on_event(self, event: Event) -> None:
        for path in filter(None, (event.path, event.old_path)):
            if waiting := self.queue.waiting.get(path):
                if waiting.observation.source is Source.ELSEWHERE:
                    attribute(waiting.observation, event)
            elif event.entry and event.entry == self._entries.get(event.path):
                continue
            self.attributions.add(path, event)

    def on_differences(self, differences: Sequence[Difference]) -> None:
        now = when.now()
        for path, old, new, is_news in differences:
            if not ((old and old.is_dir) or (new and new.is_dir)):
                self._see(path, new, None, is_news=is_news, now=now)
        self._confirm_absences()

    def on_content(self, entry: Entry, blob: Blob) -> None:
        if entry == self._tree.file(entry.path):
            self.take_bytes(entry, blob)
            if self._cache.local and entry.path in self.queue.found:
                self._let_go_of_the_oldest(entry.path)

    def _let_go_of_the_oldest(self, path: str) -> None:
        """A search would otherwise have a copy made of each file. The keeper reads them again."""
        self._lately_read.append(path)
        if len(self._lately_read) > _MOST_LATELY_READ:
            oldest = self.queue.found.get(self._lately_read.popleft())
            if oldest:
                oldest.data = None

    def take_bytes(self, entry: Entry, data: Payload) -> None:
        path = entry.path
        if (found := self.queue.found.get(path)) and found.entry == entry:
            found.data = data
        elif (waiting := self.queue.waiting.get(path)) and waiting.observation.entry == entry:
            waiting.observation.data = data
            self.queue.release(path)
        else:
            self._see(path, entry, data)

    def on_landed(self, changes: Sequence[Landed]) -> None:
        now = when.now()
        for change in changes:
            if self._present.keeps(change.path):
                self._land(change, now)
            source = change.source if change.action == "rename" else None
            if source and source in self._entries and not self._tree.file(source):
                self._push(Observation(Source.SENT, source, now, None, program=change.program))

    def on_unsent(self, paths: Iterable[str]) -> None:
        for path in paths:
            self._unsent.add(path)
            source = self._present.renamed_from(path)
            if source and self._present.keeps(source) and self._present.keeps(path):
                self._old_names.pop(self._new_names.get(source, ""), None)
                self._old_names[path], self._new_names[source] = source, path

    def on_merged(self, path: str, written: Blob) -> None:
        self._trace(Action.WRITTEN, path, written)

    def on_replaced_unread(self, path: str, replaced: Blob, known: Blob | None) -> None:
        self._trace(Action.REPLACED, path, replaced)

    def _trace(self, action: Action, path: str, data: Blob) -> None:
        if self._present.keeps(path):
            entry = Entry(path, data.size)
            self.queue.add(Observation(Source.TRACE, path, when.now(), entry, data, action=action))
            # The save may come to no change at all, and the writer has to hear of that too.
            self._unsent.add(path)
            self._ahead.add(path)
            self.queue.has_work.fire()

    # From that to observations.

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
        old, waiting = self._entries.get(path), self.queue.waiting.get(path)
        if not (old or (entry and self._present.keeps(path))) or (old == entry and not data):
            return
        attribution = self.attributions.take(path)
        now = now or when.now()
        is_news = is_news or self.complete or bool(attribution and attribution.is_creation)
        if entry and not (old or waiting or is_news):
            self._entries[path] = entry
            time = min(entry.mtime_ns // 1000, now)
            self.queue.found[path] = Observation(
                Source.FIRST_LISTING, path, max(time, 0), entry, data
            )
            self.queue.has_work.fire()
            return
        if entry and same_version(old, entry):
            self._relabel(entry, data, now)
            return
        time = self.attributions.time_of(old, entry, attribution, now)
        observation = Observation(Source.ELSEWHERE, path, time, entry, data)
        if attribution:
            attribute(observation, attribution.event)
            observation.other = observation.other or attribution.old_path
        since = trio.current_time()
        if entry and waiting and waiting.observation.entry:
            # The version before this one came and went unseen.
            observation.tails, since = waiting.observation.tails, waiting.since
            observation.other = observation.other or waiting.observation.other
            del self.queue.waiting[path]
        if entry:
            self.queue.add_modes(path, observation.time)
        if data:
            self._push(observation)
        else:
            is_new = bool(entry) and (not old or bool(waiting and waiting.is_new))
            self._hold(WaitingObservation(observation, since, is_new))

    def _relabel(self, entry: Entry, data: Payload | None, now: int) -> None:
        """The version that history expects has its final entry now, or its bytes."""
        path = entry.path
        if earlier := self.queue.found.get(path):
            earlier.entry, earlier.data = entry, data or earlier.data
        elif waiting := self.queue.waiting.get(path):
            waiting.observation.entry, waiting.observation.data = entry, data
            if data or waiting.observation.source is Source.SENT:
                self.queue.release(path)
        elif data and path in self.lacking:
            self.lacking.remove(path)
            self.queue.found[path] = Observation(Source.FIRST_LISTING, path, now, entry, data)
        else:
            self.queue.add(Observation(Source.ELSEWHERE, path, now, entry, data))
            self.queue.add_modes(path, now)
        self.queue.has_work.fire()
        self._entries[path] = entry

    def _confirm_absences(self) -> None:
        for path in [path for path in self._unlisted if self._tree.knows(path)]:
            self._unlisted.remove(path)
            if not self._tree.file(path):
                self._see(path, None, None)

    def _land(self, change: Landed, now: int) -> None:
        path, before, data = change.path, change.before, change.data
        if before and change.prior:
            waiting = self.queue.waiting.get(path)
            is_ours = waiting is not None and waiting.observation.source is Source.SENT
            is_wanted = (
                path in self.lacking or path in self.queue.found or (waiting and not is_ours)
            )
            is_wanted = is_wanted or path in self.queue.bare
            if not same_version(self._entries.get(path), before) or is_wanted:
                self._see(path, before, change.prior)
        self.attributions.drop(path)
        if change.action == "delete":
            self._push(Observation(Source.SENT, path, now, None, program=change.program))
            return
        entry = self._tree.file(path) or Entry(path, data.size if data else 0)
        if overtaken := self._present.unsent(path) is not None:
            self._sent_at[path] = now / when.SECOND
        observation = Observation(Source.SENT, path, now, entry, overtaken=overtaken)
        observation.program = change.program
        self.queue.add_modes(path, now)
        if change.action == "append" and data:
            self._land_append(observation, Tail(now, data, overtaken, change.program), before)
            return
        observation.action, observation.other = _HINTS.get(change.action), change.source
        if change.action != "conflict":
            observation.other = self._take_old_name(path) or change.source
        if change.action != "rename":
            observation.data = data
        elif cached := self._cache.known(path):
            observation.data = cached.blob
        elif change.source in self._entries and change.source:
            self.queue.make_way(change.source)
            observation.onto = change.source
        self._push(observation)

    def old_name(self, path: str) -> str | None:
        """The name from which a file has been moved to `path`, if history has yet to hear of it."""
        return self._old_names.get(path)

    def _take_old_name(self, path: str) -> str | None:
        source = self._old_names.pop(path, None)
        self._new_names.pop(source or "", None)
        return source

    def _land_append(self, observation: Observation, tail: Tail, before: Entry | None) -> None:
        """Others may have appended too, so a version that the store did not name has to wait."""
        assert observation.entry
        waiting = self.queue.waiting.get(observation.path)
        if waiting and waiting.observation.entry:
            del self.queue.waiting[observation.path]
            observation.tails, observation.source = (
                waiting.observation.tails,
                waiting.observation.source,
            )
        observation.tails += (tail,)
        if is_provisional(observation.entry) or observation.source is not Source.SENT:
            self._hold(
                WaitingObservation(observation, waiting.since if waiting else trio.current_time())
            )
        else:
            self._push(observation)

    def record_chmod(self, path: str, time: int = 0) -> None:
        if path in self._entries or self._tree.count(path):
            self.queue.add_modes(path, time or when.now())
            self.queue.has_work.fire()

    def prepare_chmod(self, path: str) -> None:
        """Note the mode that a file has had so far, if that has not been done yet."""
        if path in self.queue.found or (self.queue.found and self._tree.count(path)):
            self.queue.add_modes(path, when.now())

    def _expect(self, observation: Observation) -> None:
        self.queue.make_way(observation.path)
        self._unlisted.discard(observation.path)
        self.lacking.discard(observation.path)
        if observation.entry:
            self._entries[observation.path] = observation.entry
        else:
            self._entries.pop(observation.path, None)
        self.queue.has_work.fire()

    def _push(self, observation: Observation) -> None:
        self._expect(observation)
        self.queue.add(observation)

    def _hold(self, waiting: WaitingObservation) -> None:
        self._expect(waiting.observation)
        self.queue.waiting[waiting.observation.path] = waiting

    # What the keeper asks and tells.

    def without_bytes(self, top: str = "", *, changes_only: bool = False) -> list[Entry]:
        """The stored files at or below `top` whose bytes history does not have, newest first."""
        observations = [waiting.observation for waiting in self.queue.waiting.values()]
        entries = [s.entry for s in observations if s.entry and s.source is not Source.SENT]
        if not changes_only:
            entries += [s.entry for s in self.queue.found.values() if s.entry and not s.data]
            entries += filter(None, map(self._entries.get, self.lacking))
        return [entry for entry in entries if is_within(entry.path, top)]

    def record_written(self, observations: Sequence[Observation], lacking: Sequence[Entry]) -> None:
        self.lacking.difference_update(observation.path for observation in observations)
        self.queue.bare.difference_update(observation.path for observation in observations)
        had_bytes = {observation.path for observation in observations if observation.data}
        for entry in lacking:
            if self._entries.get(entry.path) == entry:
                self.lacking.add(entry.path)
                cached = self._cache.known(entry.path)
                if cached and entry.path not in had_bytes:
                    self.on_content(entry, cached.blob)

    def record_unsent(self, before: float, top: str = "") -> None:
        """Queue the unsent changes at or below `top` that have been stuck since before a time."""
        now, chosen = when.now(), [p for p in self._unsent if is_within(p, top)]
        chosen += [p for p in map(self.old_name, chosen) if p and p in self._unsent]
        for path in dict.fromkeys(chosen):
            change = self._present.unsent(path) if self._present.keeps(path) else None
            if change and max(change.since, self._sent_at.get(path, 0)) > before:
                continue
            if change is None and path in self._ahead and path in self.queue.waiting:
                continue
            self._unsent.remove(path)
            self._sent_at.pop(path, None)
            source = self._take_old_name(path)
            if change:
                self._queue_unsent(change._replace(renamed_from=source or change.renamed_from), now)
            elif path in self._ahead:
                self._ahead.remove(path)
                self.queue.add(Observation(Source.WITHDRAWN, path, now, None))

    def _queue_unsent(self, change: Unsent, now: int) -> None:
        path, onto, data, source, _, program = change
        start = self._entries.get(onto) if onto else None
        size = (start.size if start else 0) + (data.size if data else 0)
        entry = Entry(path, size) if onto or data else None
        for earlier in filter(None, (path, onto)):
            self.queue.make_way(earlier)
        self._ahead.add(path)
        self.queue.add_modes(path, now)
        self.queue.add(
            Observation(Source.UNSENT, path, now, entry, data, onto, other=source, program=program)
        )
