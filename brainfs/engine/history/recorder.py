"""Follows the engine's stream of changes, and adds each to history in the same step."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

from brainfs.engine.data.blobs import Blob
from brainfs.engine.data.past import Mode
from brainfs.engine.history.attribution import Attributions, attribute
from brainfs.engine.history.reader import Heads
from brainfs.engine.history.records import (
    Action,
    Kind,
    ModeObservation,
    Observation,
    Record,
    Source,
    Unsent,
)
from brainfs.engine.replica.cache import Cache
from brainfs.engine.replica.follower import Follower, Landed
from brainfs.engine.replica.tree import Difference, Tree
from brainfs.engine.replica.versions import is_exact, same_version
from brainfs.stores.base import Entry, Payload
from brainfs.stores.interface import Event
from brainfs.stores.paths import ancestors, is_within
from brainfs.system.waking import Signal
from brainfs.text import when

_HINTS = {"merge": Action.MERGE, "conflict": Action.CONFLICT}
# This many changes at once are a folder's move or a full batch.
_MANY = 64
# How many stuck changes are recorded at a time, unless a question needs them all.
_MOST_STUCK = 2000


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
    """Turns what the replica learns, and what is sent or unsent, into records. It never waits.

    Two things are put off, since they are on the disk already and the next run finds them again:
    the first sight of a file, until that changes, and a change in the journal, until it is sent.
    """

    def __init__(
        self, add: Callable[[Record], None], tree: Tree, cache: Cache, present: Present
    ) -> None:
        self.attributions = Attributions()
        # The whole brain has been listed, so a file that history lacks is a new one.
        self.complete = False
        # How many deletions and traces there have been, which tells when to look for alerts.
        self.losses = 0
        # The first sights that have been put off.
        self.found: dict[str, Observation] = {}
        # Stored files whose bytes history lacks, and those of them that have changed in this run.
        self.lacking: set[str] = set()
        self.changed: set[str] = set()
        self.wants_bytes = Signal()
        # Where the replica's snapshot differs from history. Either may be the older.
        self.unconfirmed: set[str] = set()
        # What was seen of other writers and has no author yet. The keeper empties it.
        self.anonymous: dict[str, Observation] = {}
        # When many changes were last made or sent at once. Such a queue is long, and not stuck.
        self.bulk_at = 0.0
        self._add = add
        self._tree = tree
        self._cache = cache
        self._present = present
        # Each stored file as history has it.
        self._entries: dict[str, Entry] = {}
        self._folders_with_modes: set[str] = set()
        # Paths whose unsent change is not in history, and those whose change is.
        self._unsent: set[str] = set()
        self._ahead: set[str] = set()
        # When a part of an unsent change last reached the store, as a busy log's does all the time.
        self._sent_at: dict[str, float] = {}
        # Unsent renames, each way. The journal forgets one when an editor replaces the moved file.
        self._old_names: dict[str, str] = {}
        self._new_names: dict[str, str] = {}

    def begin(self, heads: Heads) -> None:
        """Go on from where history stands."""
        self._entries = {path: entry for path, entry in heads.entries.items() if entry}
        self.found, self.lacking, self.changed = {}, heads.without_bytes, set()
        self.complete, self._ahead = heads.complete, heads.unsent
        self._unsent = {*heads.unsent, *self._present.unsent_paths()}
        self.unconfirmed = {p for p, entry in heads.entries.items() if entry != self._tree.file(p)}
        files = (entry.path for entry in self._tree.files_below(""))
        new = [path for path in files if path not in heads.entries]
        self.confirm({*new, *self.lacking} - self.unconfirmed)

    def confirm(self, paths: Iterable[str]) -> None:
        """The tree is right about these paths. Take their bytes too, if they are here."""
        for path in list(paths):
            cached = self._cache.known(path)
            self._see(path, self._tree.file(path), cached.blob if cached else None)

    # What the engine tells.

    def on_event(self, event: Event) -> None:
        for path in filter(None, (event.path, event.old_path)):
            is_known = event.entry and event.entry == self._entries.get(event.path)
            if is_known and (seen := self.anonymous.pop(path, None)):
                self.add_author(seen, event.author, event.reason)
            elif not is_known:
                self.attributions.add(path, event)

    def on_differences(self, differences: Sequence[Difference]) -> None:
        now = when.now()
        for path, old, new, is_news in differences:
            if not ((old and old.is_dir) or (new and new.is_dir)):
                self._see(path, new, None, is_news=is_news, now=now)

    def on_content(self, entry: Entry, blob: Payload) -> None:
        if entry == self._tree.file(entry.path):
            self._see(entry.path, entry, blob)

    def on_landed(self, changes: Sequence[Landed]) -> None:
        now = when.now()
        for change in changes:
            if self._present.keeps(change.path):
                self._land(change, now)
            source = change.source if change.action == "rename" else None
            if source and source in self._entries and not self._tree.file(source):
                self._record(Observation(Source.SENT, source, now, None, program=change.program))

    def on_unsent(self, paths: Iterable[str]) -> None:
        if len(paths := list(paths)) >= _MANY:
            self.bulk_at = when.now() / when.SECOND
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
        if known:
            self._trace(Action.KNOWN, path, known)
        self.losses += 1

    def record_chmod(self, path: str, time: int = 0) -> None:
        if path in self._entries or self._tree.count(path):
            self.add_modes(path, time or when.now())

    def prepare_chmod(self, path: str) -> None:
        """Note the mode that a file has had so far, if that has not been done yet."""
        if path in self.found or (self.found and self._tree.count(path)):
            self.add_modes(path, when.now())

    # From that to records.

    def _trace(self, action: Action, path: str, data: Blob) -> None:
        if self._present.keeps(path):
            entry = Entry(path, data.size)
            self._add(Observation(Source.TRACE, path, when.now(), entry, data, action=action))
            # The save may come to no change at all, and the writer has to hear of that too.
            self._unsent.add(path)
            self._ahead.add(path)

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
        old, now = self._entries.get(path), now or when.now()
        self.unconfirmed.discard(path)
        if entry and same_version(old, entry):
            self._see_again(entry, data, now)
        elif old or (entry and self._present.keeps(path)):
            attribution = self.attributions.take(path, is_gone=entry is None)
            is_news = is_news or self.complete or bool(attribution and attribution.is_creation)
            if entry and not (old or is_news):
                time = max(min(entry.mtime_ns // 1000, now), 0)
                self._entries[path] = entry
                self.found[path] = Observation(Source.FIRST_LISTING, path, time, entry, data)
                return
            time = self.attributions.time_of(old, entry, attribution, now)
            observation = Observation(Source.ELSEWHERE, path, time, entry, data)
            if attribution:
                attribute(observation, attribution.event)
                observation.other = observation.other or attribution.old_path
            self._record(observation)

    def _see_again(self, entry: Entry, data: Payload | None, now: int) -> None:
        """A version may get its final entry, or its bytes. Without a tag those can be others."""
        path = entry.path
        if is_exact(entry) and path not in self.lacking and path not in self.found:
            data = None
        if found := self.found.get(path):
            found.entry, found.data = entry, data or found.data
        elif data or entry != self._entries[path]:
            self._add(Observation(Source.ELSEWHERE, path, now, entry, data, tag=_tag(entry)))
            if data:
                self.lacking.discard(path)
                self.changed.discard(path)
        self._entries[path] = entry

    def _land(self, change: Landed, now: int) -> None:
        path, before, data = change.path, change.before, change.data
        is_known = same_version(self._entries.get(path), before)
        if before and change.prior and (not is_known or path in self.lacking or path in self.found):
            self._see(path, before, change.prior)
        self.attributions.drop(path)
        observation = Observation(Source.SENT, path, now, None, program=change.program)
        if change.action == "delete":
            self._record(observation)
            return
        entry = observation.entry = self._tree.file(path) or Entry(path, data.size if data else 0)
        if self._present.unsent(path) is not None:
            observation.overtaken, self._sent_at[path] = True, now / when.SECOND
        observation.action, observation.other = _HINTS.get(change.action), change.source
        if change.action not in ("append", "conflict"):
            observation.other = self._take_old_name(path) or change.source
        if change.action == "append":
            observation.data, observation.onto = data, path
            size = self._entries[path].size if path in self._entries else 0
            is_alone = is_exact(entry) and data and size + data.size == entry.size
            observation.source = Source.SENT if is_alone and self.has(path) else Source.APPENDED
        elif change.action != "rename":
            observation.data = data
        elif (cached := self._cache.known(path)) and not self._has_exactly(change.source, entry):
            observation.data = cached.blob
        elif change.source in self._entries:
            observation.onto = change.source
        self._record(observation)

    def _has_exactly(self, source: str | None, moved: Entry) -> bool:
        """Whether history has the bytes that were moved, so that they need not be read again."""
        old = self._entries.get(source or "")
        if old is None or old.path in self.unconfirmed or not self.has(old.path):
            return False
        return is_exact(old) and (old.size, old.mtime_ns) == (moved.size, moved.mtime_ns)

    def has(self, path: str) -> bool:
        """Whether history needs no bytes for what is stored at `path`."""
        return bool(self.found[path].data) if path in self.found else path not in self.lacking

    def _record(self, observation: Observation) -> None:
        """What the store has now, after any first sight that it builds on."""
        path, entry, onto = observation.path, observation.entry, observation.onto
        self.record_found(filter(None, (path, onto)))
        observation.tag = _tag(entry)
        self._add(observation)
        has_bytes = self.has(onto) if onto else bool(observation.data)
        if entry and (not has_bytes or observation.source is Source.APPENDED):
            self.lacking.add(path)
            if observation.source is not Source.FIRST_LISTING:
                self.changed.add(path)
                self.wants_bytes.fire()
        else:
            self.lacking.discard(path)
            self.changed.discard(path)
        self.unconfirmed.discard(path)
        self.anonymous.pop(path, None)
        if observation.is_foreign and not observation.author:
            self.anonymous[path] = Observation(Source.BYLINE, path, observation.time, entry)
        if entry:
            self._entries[path] = entry
            self.add_modes(path, observation.time)
        else:
            self._entries.pop(path, None)
            self.losses += 1

    def add_modes(self, path: str, time: int) -> None:
        """Note the modes of `path` and of the folders above it."""
        for step in (path, *ancestors(path)):
            if step != path and step in self._folders_with_modes:
                break
            if mode := self._present.mode(step):
                self._add(ModeObservation(step, time, mode))
            self._folders_with_modes.update([step] if step != path else ())

    def add_author(self, seen: Observation, author: str | None, reason: str | None = None) -> None:
        """For one that was `anonymous`, unless its path has changed since."""
        if seen.entry == self._entries.get(seen.path) and (author or reason):
            attribute(seen, Event("updated", author=author, reason=reason))
            self._add(seen)

    def old_name(self, path: str) -> str | None:
        """The name from which a file has been moved to `path`, if history has yet to hear of it."""
        return self._old_names.get(path)

    def _take_old_name(self, path: str) -> str | None:
        source = self._old_names.pop(path, None)
        self._new_names.pop(source or "", None)
        return source

    # What has been put off.

    def record_found(self, paths: Iterable[str]) -> None:
        for path in paths:
            if found := self.found.pop(path, None):
                self._record(found)

    def record_unsent(self, before: float, top: str = "") -> None:
        """Record the unsent changes at or below `top` that have been stuck since before a time."""
        self._folders_with_modes.clear()
        if self.bulk_at > before:
            return
        now, room = when.now(), math.inf if before == math.inf else _MOST_STUCK
        chosen = [p for p in self._unsent if is_within(p, top)]
        # The halves of a rename stay together.
        halves = (p for one in chosen for p in (self._new_names.get(one), one, self.old_name(one)))
        for path in halves:
            if not room:
                return
            if path is None or path not in self._unsent:
                continue
            change = self._present.unsent(path)
            change = change if change and self._present.keeps(path) else None
            if change and max(change.since, self._sent_at.get(path, 0)) > before:
                continue
            if change is None and path in self._ahead and path in self.changed:
                continue
            self._unsent.remove(path)
            self._sent_at.pop(path, None)
            source = self._take_old_name(path)
            if change:
                room -= 1
                self._add_unsent(change._replace(renamed_from=source or change.renamed_from), now)
            elif path in self._ahead:
                self._ahead.remove(path)
                self._add(Observation(Source.WITHDRAWN, path, now, None))

    def _add_unsent(self, change: Unsent, now: int) -> None:
        path, onto, data, source, _, program = change
        start = self._entries.get(onto) if onto else None
        size = (start.size if start else 0) + (data.size if data else 0)
        entry = Entry(path, size) if onto or data else None
        self.record_found(filter(None, (path, onto)))
        self.confirm(self.changed & {path, onto})
        self._ahead.add(path)
        self.losses += entry is None
        self.add_modes(path, now)
        self._add(
            Observation(Source.UNSENT, path, now, entry, data, onto, other=source, program=program)
        )


def _tag(entry: Entry | None) -> str | None:
    return entry.tag if entry and is_exact(entry) else None
