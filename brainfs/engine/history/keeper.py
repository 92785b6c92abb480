"""Keeps a mount's history: runs its parts, and completes it for a command."""

import contextlib
import itertools
import math
import time
from collections.abc import Iterable, Sequence

import trio

from brainfs.engine.data.blobs import Blob
from brainfs.engine.history.archive import Archive
from brainfs.engine.history.missed import MissedVersions
from brainfs.engine.history.nonfiles import NonFiles
from brainfs.engine.history.reader import END, Heads
from brainfs.engine.history.recorder import Present, Recorder
from brainfs.engine.history.records import Action, HistoryError
from brainfs.engine.replica.cache import Cache
from brainfs.engine.replica.replica import Replica
from brainfs.engine.replica.tree import Tree
from brainfs.stores.base import MIB, Bytes, Entry, ends_with, in_groups
from brainfs.stores.errors import StoreError
from brainfs.stores.paths import is_within
from brainfs.stores.tasks import gather
from brainfs.system.idle import IdleSteps
from brainfs.text import when

# All in seconds. The spool is taken in this often, and whenever history is asked something.
_PERIOD, _TICK = 3.0, 0.03
# How long a change waits for being sent before it is recorded as it is.
_SENDING_WAIT = 5.0
_AUTHORS_WAIT = 3.0
# After how many periods old changes are dropped.
_TIDY_EVERY = 200
# How many files are handled at a time, and how many of their bytes.
_SLICE, _SLICE_BYTES = 100, 4 * MIB
# Work on the database lets programs go first, until the daemon has been idle for this long.
_CALM = 0.25


async def _yield_to_programs() -> None:
    """Nothing depends on this wait: the spool has each change, and a question takes it in."""
    with trio.move_on_after(_PERIOD):
        await IdleSteps(_CALM).wait()


class HistoryKeeper:
    """Does for history all that has to wait, for the store or for the database. No save does.

    After `catch_up`, history has all that this machine can know of a path.
    """

    def __init__(
        self, archive: Archive, tree: Tree, cache: Cache, replica: Replica, present: Present
    ) -> None:
        self.archive = archive
        self.recorder = Recorder(archive.add, tree, cache, present)
        self.nonfiles = NonFiles(archive.add, present, self.recorder, replica, local=cache.local)
        self.missed = MissedVersions(archive, replica.connection, present.keeps, present.unsent)
        self._tree = tree
        self._replica = replica
        self._connection = replica.connection
        self._present = present
        # The replica does not fetch a local brain, so history reads that itself.
        self._local = cache.local
        # Until when the store's events are known to have been followed.
        self._watched = when.now()
        # Whether a server that remembers may have versions that it has not been asked for.
        self._is_behind = True
        self._rested_at = archive.revision
        # Versions in a local brain that could not be read, and are not tried again.
        self._unreadable: set[Entry] = set()
        with contextlib.suppress(HistoryError):
            heads = archive.open()
            self._watched = heads.watched_until
            self.recorder.attributions.gap = self._watched, END
            self._begin(heads)

    def _begin(self, heads: Heads) -> None:
        self.recorder.begin(heads)
        self.nonfiles.begin(heads.nonfiles)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.nonfiles.run)
            nursery.start_soon(self._record_first_sights)
            nursery.start_soon(self._read_changes if self._local else self._follow_the_server)
            for count in itertools.count():
                await trio.sleep(_PERIOD)
                with contextlib.suppress(HistoryError, OSError):
                    await self._record(tidies=count % _TIDY_EVERY == 0)

    async def _record(self, *, tidies: bool) -> None:
        archive = self.archive
        if archive.problem:
            self._begin(await archive.reopen())
            await self.missed.reset()
        self._watch()
        await self._confirm("")
        self.recorder.record_unsent(
            time.time() - (0 if self._connection.problem else _SENDING_WAIT)
        )
        await self._ask_for_authors()
        if archive.backlog or tidies:
            await _yield_to_programs()
            await self._flush()
        elif archive.revision != self._rested_at:
            self._rested_at = archive.revision
            await archive.rest()
        if tidies:
            await archive.expire()

    async def _record_first_sights(self) -> None:
        """A whole brain is much work, so it is spread thinly enough that programs do not notice."""
        recorder = self.recorder
        if self._local:
            with contextlib.suppress(StoreError):
                await self._replica.look_below("")
        while True:
            unread = self._wanted(recorder.lacking) if self._local else []
            # Those that have their bytes go first, since the others' may be on their way.
            found = (one.entry for one in sorted(recorder.found.values(), key=lambda o: not o.data))
            for group in in_groups([*filter(None, found), *unread], _SLICE, _SLICE_BYTES):
                await _yield_to_programs()
                paths = [entry.path for entry in group]
                await self._load(paths if self._local else ())
                recorder.record_found(paths)
                with contextlib.suppress(HistoryError):
                    await self._flush()
            await trio.sleep(_PERIOD)

    async def _record_found(self, top: str) -> None:
        found = [one.entry for path, one in self.recorder.found.items() if is_within(path, top)]
        for group in in_groups(filter(None, found), _SLICE, _SLICE_BYTES):
            self.recorder.record_found(entry.path for entry in group)
            await trio.lowlevel.checkpoint()

    async def _ask_for_authors(self) -> None:
        """Of the versions for which no event has named one."""
        recorder = self.recorder
        anonymous, recorder.anonymous = recorder.anonymous, {}
        if anonymous and not self._connection.problem:
            states = {path: seen.entry for path, seen in anonymous.items()}
            with contextlib.suppress(StoreError), trio.move_on_after(_AUTHORS_WAIT):
                for path, author in (await self._connection.store.authors(states)).items():
                    recorder.add_author(anonymous[path], author)

    async def _flush(self) -> None:
        recorder = self.recorder
        if not recorder.found and all(folder.listed for folder in self._tree.folders.values()):
            recorder.complete = True
        self._is_behind |= bool(self.archive.backlog)
        await self.archive.flush(watched=self._watched, complete=recorder.complete)

    def _watch(self) -> None:
        attributions = self.recorder.attributions
        if self._connection.following:
            self._watched = when.now()
            attributions.gap = attributions.gap[0], min(attributions.gap[1], self._watched)
        else:
            attributions.gap, self._is_behind = (self._watched, END), True

    async def _confirm(self, top: str) -> None:
        paths = _within(self.recorder.unconfirmed, top)
        if paths and not self._connection.problem:
            with contextlib.suppress(StoreError):
                await self._replica.verify(paths)
                self.recorder.confirm(self.recorder.unconfirmed.intersection(paths))

    async def _follow_the_server(self) -> None:
        await self._replica.may_prefetch.wait()
        while True:
            await trio.sleep(_PERIOD)
            if self.recorder.bulk_at > time.time() - _PERIOD:  # The long queue goes first.
                continue
            if self._is_behind and self._connection.following and not self.recorder.found:
                self._is_behind = False
                await self._fetch_missed()

    async def _fetch_missed(self) -> None:
        if not self.archive.problem and await self.missed.fetch():
            self.recorder.losses += 1
        self._is_behind |= self.missed.problem is not None

    # Bytes that the replica has not brought.

    async def _read_changes(self) -> None:
        """At once, since each may be gone in a moment."""
        while True:
            if self._wanted(self.recorder.changed):
                await self._load(self.recorder.changed)
            else:
                self._unreadable = {e for e in self._unreadable if e == self._tree.file(e.path)}
                await self.recorder.wants_bytes.wait()

    def _wanted(self, paths: Iterable[str]) -> list[Entry]:
        paths = () if self.archive.problem else itertools.filterfalse(self.recorder.has, {*paths})
        entries = filter(None, map(self._tree.file, paths))
        return [e for e in entries if e.size <= self.archive.largest and e not in self._unreadable]

    async def _load(self, paths: Iterable[str]) -> None:
        """Give the recorder the bytes that it lacks of these files, as far as they can be had."""
        recorder, wanted = self.recorder, self._wanted(paths)

        async def load(entry: Entry) -> None:
            with contextlib.suppress(StoreError, OSError):
                if cached := await self._replica.load(entry.path):
                    recorder.on_content(cached.entry, cached.blob)

        if self._local and wanted:  # Most come this way, which leaves the cache alone.
            with contextlib.suppress(StoreError, OSError):
                paths = [entry.path for entry in wanted]
                for entry, data in await self._connection.store.read_current(paths, _SLICE_BYTES):
                    recorder.on_content(entry, Bytes(data))
        await gather(load, self._wanted(entry.path for entry in wanted), 8)
        if self._local:
            self._unreadable.update(entry for entry in wanted if not recorder.has(entry.path))

    # For saves.

    def had(self, path: str, data: Blob) -> bool:
        """Whether these very bytes have been a version of the file, under a former name too.

        A former name that has a file again does not count: that may be the temporary file of the
        very save in hand. It neither waits nor raises. If history cannot tell, the answer is no.
        """

        def counts(name: str) -> bool:
            return name == path or self._present.mode(name) is None

        names, spooled = {path, self.recorder.old_name(path) or path}, [*self.archive.spooled()]
        for one in reversed(spooled):
            if one.path in names and one.other and one.action is not Action.CONFLICT:
                names.add(one.other)
        names = set(filter(counts, names))
        spooled[:0] = filter(None, map(self.recorder.found.get, names))
        # An append has only its own bytes, so the version before it is looked for in turn.
        wanted = {data.size: data}
        with contextlib.suppress(OSError):
            for one in reversed(spooled):
                blob = wanted.get(one.entry.size) if one.entry and one.path in names else None
                if blob and one.data and ends_with(blob, one.data):
                    if one.onto is None:
                        return True
                    wanted[blob.size - one.data.size] = blob.head(blob.size - one.data.size)
        return any(self.archive.had(names, blob, counts) for blob in wanted.values())

    # For commands.

    async def catch_up(self, top: str = "") -> None:
        """Record all that can be known now of `top` and what is below it, unsent changes too."""
        replica, recorder = self._replica, self.recorder
        with trio.move_on_after(1):
            while not self._connection.problem and _within(self._present.unsent_paths(), top):
                await trio.sleep(_TICK)
        with contextlib.suppress(StoreError, OSError), trio.move_on_after(10):
            if top:
                await replica.look(top)
            if not self._tree.file(top):
                await replica.look_below(top)
            await self._confirm(top)
            await self._load([*_within(recorder.changed, top), top])
        with trio.move_on_after(10):
            await self._present.refresh()
            await self.nonfiles.catch_up(top)
        recorder.record_unsent(math.inf, top)
        await self._record_found(top)
        await self._ask_for_authors()
        with contextlib.suppress(HistoryError):
            await self._flush()
        await self._fetch_missed()

    async def wait_for_changes(self, top: str) -> None:
        """Return when history may have more at or below `top`, with the bytes that can be had."""
        await self.archive.added.wait(trio.current_time() + _PERIOD / 6)
        await trio.sleep(_TICK)
        await self._ask_for_authors()
        with trio.move_on_after(_PERIOD):
            await self._load(_within(self.recorder.changed, top))

    async def count_all(self) -> None:
        """Have every file in history, with its bytes or without, so that they can be counted."""
        if not self.recorder.complete:
            with contextlib.suppress(StoreError):
                await self._replica.look_below("")
        await self._record_found("")

    async def bring(self, paths: Sequence[str]) -> None:
        """Get the bytes of these stored files into history, if the store can be asked."""
        self.recorder.record_found(paths)
        self.recorder.lacking.update(filter(self._tree.file, paths))
        await self._load(paths)

    async def finish(self) -> None:
        """The mount is ending. What time does not allow is found again by the next one."""
        self._watch()
        self.recorder.record_unsent(math.inf)
        with trio.move_on_after(1):
            await self.nonfiles.catch_up("")
        with contextlib.suppress(HistoryError), trio.move_on_after(5):
            await self._record_found("")
            await self._ask_for_authors()
            await self._flush()


def _within(paths: Iterable[str], top: str) -> list[str]:
    return [path for path in paths if is_within(path, top)]
