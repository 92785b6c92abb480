"""Decides when history is written, so that it keeps out of the way of programs.

Changes are written together after a second, and up to two seconds later while the daemon is busy.
They do not wait if the queue holds the only copy of an earlier version, or if somebody follows the
log. Files that are only seen for the first time are written in slices: one after another while it
is idle, and otherwise one in three seconds.
"""

import contextlib
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence

import trio

from brainfs.engine.history import when
from brainfs.engine.history.archive import Archive
from brainfs.engine.history.missed import MissedVersions, Rest
from brainfs.engine.history.nonfiles import NonFiles
from brainfs.engine.history.reader import END, Heads
from brainfs.engine.history.recorder import Present, Recorder
from brainfs.engine.history.records import (
    Action,
    Detail,
    HistoryError,
    Observation,
    Source,
)
from brainfs.engine.idle import Lulls, is_idle
from brainfs.engine.replica.blobs import Blob
from brainfs.engine.replica.connection import Connection
from brainfs.engine.replica.known import Known
from brainfs.engine.replica.replica import Replica
from brainfs.engine.signal import Signal
from brainfs.stores.base import MIB, Bytes, Entry, Payload, ends_with
from brainfs.stores.errors import StoreError
from brainfs.stores.paths import is_within
from brainfs.stores.tasks import gather

# All in seconds.
_PERIOD, _BUSY_WAIT, _TICK = 1.0, 2.0, 0.03
# How long a version waits for its bytes, and a change for being sent, before it is recorded as is.
_BYTES_WAIT, _SENDING_WAIT = 3.0, 5.0
_AUTHORS_WAIT = 3.0
_EXPIRY_PERIOD, _MARK_PERIOD = 3600.0, 600.0
# How many files are written at a time, and for how many seconds the daemon must be idle before.
_SLICE, _CALM = 100, 0.2
_READ_BUDGET = 4 * MIB

Batch = tuple[list[Observation], list[Detail]]


def _pauses() -> Rest:
    """The pause to take before each slice of a piece of work."""
    return Lulls(_CALM, _PERIOD + _BUSY_WAIT).wait


class HistoryKeeper:
    """Moves what the recorder has queued into the archive. No save ever waits for it.

    After `catch_up`, history has all that this machine can know of a path.
    """

    def __init__(
        self,
        archive: Archive,
        known: Known,
        replica: Replica,
        connection: Connection,
        present: Present,
        *,
        local: bool,
    ) -> None:
        """The replica does not fetch a `local` brain, so history reads that itself."""
        self.archive = archive
        self.recorder = Recorder(known, present)
        self.queue = self.recorder.queue
        self.nonfiles = NonFiles(present, self.recorder, replica, local=local)
        self.missed = MissedVersions(archive, connection, present.keeps, self._busy)
        self.written = Signal()
        # How many deletions and traces have been written, which tells when to look for alerts.
        self.losses = 0
        self._tree = known.tree
        self._replica = replica
        self._connection = connection
        self._present = present
        self._local = local
        self._turn = trio.Lock()
        # What has left the recorder's queue, and may not be in the database yet.
        self._writing: list[Observation] = []
        self._listeners = 0
        self._has_written = False
        self._prefetches = known.settings.prefetch
        # Whether a fetch from a server that remembers could add to history.
        self._may_have_missed = True
        # Until when the store's events are known to have been followed.
        self._watched = when.now()
        # Versions that could not be read, and are not tried again.
        self._unreadable: set[Entry] = set()
        with contextlib.suppress(HistoryError):
            heads = archive.open()
            self._watched = heads.watched_until or heads.horizon
            self.recorder.attributions.gap = self._watched, END
            self._begin(heads)

    def _begin(self, heads: Heads) -> None:
        self.recorder.begin(heads)
        self.nonfiles.begin(heads.nonfiles)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._tidy)
            nursery.start_soon(self._record_found)
            nursery.start_soon(self.nonfiles.run)
            if self._local:
                nursery.start_soon(self._read_the_brain)
            while True:
                with contextlib.suppress(HistoryError):
                    await self._record()
                await self._recover()

    async def _record(self) -> None:
        recorder = self.recorder
        while not self.archive.problem:
            if not self.queue.has_changes:
                await self.queue.has_work.wait(trio.current_time() + _PERIOD)
            await self._let_changes_gather()
            self._watch()
            recorder.record_unsent(time.time() - (0 if self._connection.problem else _SENDING_WAIT))
            if self.queue.has_changes:
                await self._write(
                    lambda: self.queue.take_changes(trio.current_time() - _BYTES_WAIT)
                )
            elif self._has_written and not self.queue.found:
                self._has_written = False
                await self.archive.rest()

    async def _let_changes_gather(self) -> None:
        due = trio.current_time() + _PERIOD
        while self.queue.has_changes and trio.current_time() < due + _BUSY_WAIT:
            was_idle = await is_idle(_TICK)
            if self.queue.urgent or self._listeners:
                return
            if was_idle and trio.current_time() >= due and not self._is_sending():
                return

    def _is_sending(self, top: str = "") -> bool:
        paths = () if self._connection.problem else self._present.unsent_paths()
        return any(is_within(path, top) for path in paths)

    async def _record_found(self) -> None:
        """And then, what the server remembers. Files that have their bytes go first."""

        def take() -> Batch:
            batch = self.queue.take_found(_SLICE, with_bytes=True)
            return batch if any(batch) else self.queue.take_found(_SLICE)

        if self._prefetches:
            await self._replica.may_prefetch.wait()
            if not self.archive.problem:
                await self.missed.fetch(_pauses(), weaves=False)
        while True:
            await trio.sleep(_PERIOD)
            pause = _pauses()
            while self.queue.found and not self.archive.problem:
                await pause()
                with contextlib.suppress(HistoryError):
                    await self._write(take)
            if self._may_have_missed and self._prefetches and self._connection.following:
                await self._fetch_missed(_pauses())

    async def _fetch_missed(self, rest: Rest | None = None) -> None:
        self._may_have_missed = False
        if not self.archive.problem and await self.missed.fetch(rest):
            self.losses += 1
            self._has_written = True
            self.written.fire()

    def _busy(self) -> set[str]:
        """The paths of which a version is still on its way into the archive."""
        writing = (observation.path for observation in self._writing)
        return {*writing, *self.queue.paths(), *self._present.unsent_paths()}

    def _watch(self) -> None:
        start, end = self.recorder.attributions.gap
        if self._connection.following:
            self._watched = when.now()
            self.recorder.attributions.gap = start, min(end, self._watched)
        else:
            self.recorder.attributions.gap = self._watched, END
            self._may_have_missed = self.missed.is_behind = True

    async def _write(self, take: Callable[[], Batch], *, always: bool = False) -> None:
        async with self._turn:
            if self.archive.problem:
                return
            observations, details = take()
            if not (observations or details or always):
                return
            self._replica.save()
            meta = {"watched": self._watched}
            if not self.queue.found and all(f.listed for f in self._tree.folders.values()):
                meta["complete"] = self.recorder.complete = True
            self._writing = observations
            try:
                with trio.CancelScope(shield=True):
                    await self._ask_for_authors(observations)
                    lacking = await self.archive.write(observations, details, **meta)
            finally:
                self._writing = []
            self.recorder.record_written(observations, lacking)
            self.losses += sum(s.entry is None or s.source is Source.TRACE for s in observations)
            self.missed.is_behind |= any(one.source is Source.ELSEWHERE for one in observations)
            self._may_have_missed |= any(one.is_foreign for one in observations)
            self._has_written = True
            self.written.fire()

    async def _ask_for_authors(self, observations: Sequence[Observation]) -> None:
        """Of the changes from elsewhere for which no event has named one."""
        latest = {one.path: one for one in observations}
        states = {p: one.entry for p, one in latest.items() if one.is_foreign and not one.author}
        if states and not self._connection.problem:
            with contextlib.suppress(StoreError), trio.move_on_after(_AUTHORS_WAIT):
                for path, author in (await self._connection.store.authors(states)).items():
                    latest[path].author = author

    async def _recover(self) -> None:
        """Hold on to nothing while history cannot be written, and then catch up with the tree."""
        while self.archive.problem:
            self.queue.discard()
            await trio.sleep(_PERIOD)
            with contextlib.suppress(HistoryError, OSError):
                async with self._turn:
                    self._begin(await self.archive.reopen())
                await self.missed.reset()

    async def _tidy(self) -> None:
        await trio.sleep(_PERIOD)
        while True:
            with contextlib.suppress(HistoryError):
                await self.archive.expire()
            for _ in range(int(_EXPIRY_PERIOD / _MARK_PERIOD)):
                await trio.sleep(_MARK_PERIOD)
                with contextlib.suppress(HistoryError):
                    await self._write(lambda: ([], []), always=True)

    # Bytes that the replica does not bring.

    async def _read_the_brain(self) -> None:
        with contextlib.suppress(StoreError):
            await self._replica.look_below("")
        while True:
            wanted = [] if self.archive.problem else self._wanted(self.recorder.without_bytes())
            if not wanted:
                self._unreadable &= (
                    set(self.recorder.without_bytes()) if self._unreadable else set()
                )
                await self.queue.has_work.wait(trio.current_time() + 10 * _PERIOD)
            await trio.sleep(_TICK)
            pause = _pauses()
            for start in range(0, len(wanted), _SLICE):
                if start:
                    await pause()
                changed = self._wanted(self.recorder.without_bytes(changes_only=True))
                await self._read(list({*changed, *wanted[start : start + _SLICE]}))
                with contextlib.suppress(HistoryError):
                    await self._write(lambda: self.queue.take_found(_SLICE, with_bytes=True))

    def _wanted(self, entries: Sequence[Entry]) -> list[Entry]:
        return [e for e in entries if e.size <= self.archive.largest and e not in self._unreadable]

    async def _read(self, entries: Sequence[Entry]) -> None:
        """Read from a local brain, past the cache."""
        wanted = {entry.path: entry for entry in entries if self._tree.file(entry.path) == entry}
        self._unreadable.update(entries)

        def take(read: Entry | None, data: Payload) -> None:
            entry = wanted.pop(read.path, None) if read else None
            # A file that was listed within a tick of its last write has a tag of its own.
            is_same = read and entry and (read.size, read.mtime_ns) == (entry.size, entry.mtime_ns)
            if entry and is_same and entry == self._tree.file(entry.path):
                self._unreadable.discard(entry)
                self.recorder.take_bytes(entry, data)

        with contextlib.suppress(StoreError, OSError):
            for entry, data in await self._connection.store.read_current(
                list(wanted), _READ_BUDGET
            ):
                take(entry, Bytes(data))
        for path in list(wanted):
            with contextlib.suppress(StoreError, OSError):
                blob, entry_read = await self._replica.read(path)
                take(entry_read, blob)

    # For saves.

    def had(self, path: str, data: Blob) -> bool:
        """Whether these very bytes have been a version of the file, under a former name too.

        A former name that has a file again does not count: that may be the temporary file of the
        very save in hand. It neither waits nor raises. If history cannot tell, the answer is no.
        """

        def counts(name: str) -> bool:
            return name == path or self._present.mode(name) is None

        names = {path, self.recorder.old_name(path) or path}
        for observation in reversed([*self._writing, *self.queue.observations()]):
            if (
                observation.path in names
                and observation.other
                and observation.action is not Action.CONFLICT
            ):
                names.add(observation.other)
        names = set(filter(counts, names))
        queued = [s for s in (*self._writing, *self.queue.observations(names)) if s.path in names]
        wholes = [s.data for s in queued if s.data and s.onto is None]
        # A queued append has only its own bytes, which follow those of an earlier version.
        tails = [tail.data for s in queued for tail in s.tails]
        tails += [s.data for s in queued if s.data and s.onto is not None]
        with contextlib.suppress(OSError):
            while not any(whole.size == data.size and ends_with(data, whole) for whole in wholes):
                if self.archive.had(names, data, counts):
                    return True
                tail = next((t for t in reversed(tails) if ends_with(data, t)), None)
                if tail is None:
                    return False
                tails.remove(tail)
                data = data.head(data.size - tail.size)
            return True
        return False

    # For commands.

    async def catch_up(self, top: str = "") -> None:
        """Record all that can be known now of `top` and what is below it, unsent changes too."""
        replica, recorder = self._replica, self.recorder

        with trio.move_on_after(1):
            while self._is_sending(top):
                await trio.sleep(_TICK)
        with contextlib.suppress(StoreError, OSError), trio.move_on_after(10):
            if top:
                await replica.look(top)
            if entry := self._tree.file(top):
                if self._present.keeps(top) and self._wanted([entry]) and not self._local:
                    await replica.load(top)
            else:
                await replica.look_below(top)
            wanted = self._wanted(recorder.without_bytes(top, changes_only=not entry))
            if self._local:
                await self._read(wanted)
            else:
                await gather(replica.load, [entry.path for entry in wanted], 8)
        with trio.move_on_after(10):
            await self._present.refresh()
            await self.nonfiles.catch_up(top)
        recorder.record_unsent(math.inf, top)
        with contextlib.suppress(HistoryError):
            await self._write(lambda: self.queue.take_changes(math.inf, top))
            while await self._write_found(top):
                pass
        self.missed.is_behind = True
        await self._fetch_missed()

    async def write_changes(self) -> None:
        """Write now all that does not wait for its bytes."""
        await self._write(lambda: self.queue.take_changes(-math.inf))

    async def count_all(self) -> None:
        """Have every file in history, with its bytes or without, so that they can be counted."""
        if not self.recorder.complete:
            with contextlib.suppress(StoreError):
                await self._replica.look_below("")
        while await self._write_found(""):
            pass

    async def _write_found(self, top: str) -> bool:
        taken: list[Observation] = []

        def take() -> Batch:
            batch = self.queue.take_found(5 * _SLICE, top)
            taken.extend(batch[0])
            return batch

        await self._write(take)
        return bool(taken)

    async def bring(self, paths: Sequence[str]) -> None:
        """Get the bytes of these stored files into history, if the store can be asked."""
        if not (entries := self._wanted(list(filter(None, map(self._tree.file, paths))))):
            return

        async def load(entry: Entry) -> None:
            with contextlib.suppress(StoreError, OSError):
                if cached := await self._replica.load(entry.path):
                    self.recorder.on_content(cached.entry, cached.blob)

        await gather(load, entries, 8)
        await self.write_changes()
        while await self._write_found(os.path.commonpath(paths)):
            pass

    @contextlib.contextmanager
    def listened_to(self) -> Iterator[None]:
        """Somebody follows the log, so changes are not put off."""
        self._listeners += 1
        try:
            yield
        finally:
            self._listeners -= 1

    async def finish(self) -> None:
        """The mount is ending. What time does not allow is found again by the next one."""
        self._watch()
        self.recorder.record_unsent(math.inf)
        with trio.move_on_after(1):
            await self.nonfiles.catch_up("")
        with contextlib.suppress(HistoryError), trio.move_on_after(5):
            await self._write(lambda: self.queue.take_changes(math.inf), always=True)
            while await self._write_found(""):
                pass
