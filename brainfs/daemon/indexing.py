"""Keeps a daemon's search index equal to the brain as this machine has it."""

import contextlib
import itertools
import zlib
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import trio

from brainfs.engine.data.blobs import Blob, Draft
from brainfs.engine.data.version import Version
from brainfs.engine.journal.view import View
from brainfs.engine.replica.follower import Follower, Landed
from brainfs.engine.replica.replica import Replica
from brainfs.engine.replica.tree import Difference
from brainfs.engine.replica.versions import is_exact
from brainfs.search import notes
from brainfs.search.index import Edit, Put, Remove, Restamp, Stamp, checksum
from brainfs.search.keeper import BATCH_BYTES, BATCH_FILES, IndexKeeper, batches, version_of
from brainfs.stores.base import Entry
from brainfs.stores.errors import StoreError
from brainfs.stores.interface import Event
from brainfs.stores.paths import is_below, is_within
from brainfs.stores.tasks import gather
from brainfs.system.waking import Signal

# The file records its own format, and is built anew if that is another.
INDEX_NAME = "search-1.db"
# In the background, so few notes are indexed at a time that a program never waits long.
_STEP = 32
_FEW_EVENTS = 32
# Names that came and went are dropped when there are about this many.
_SPARE_EVENTS = 10_000


@dataclass
class Gaps:
    """The files that a search could not cover."""

    too_large: list[str] = field(default_factory=list)
    unread: int = 0
    # Why they were not read.
    problem: str = ""


class Indexer(Follower):
    """Follows the engine, so that a search needs to index only what has changed.

    Each path that the index may be wrong about is in one of the sets here.
    """

    def __init__(self, view: View, replica: Replica, folder: Path) -> None:
        self._view = view
        self._replica = replica
        self.keeper = IndexKeeper(folder / INDEX_NAME, self._compare_all)
        self.news = Signal()
        # Paths to compare with the index.
        self._dirty: set[str] = set()
        # Being compared, or left for a search: the content is not here, or can change unannounced.
        self._deferred: set[str] = set()
        # Events have named these, so even the tree and the cache may be behind.
        self._announced: set[str] = set()
        # These may have new bytes under the version that the index has.
        self._rewritten: set[str] = set()
        self._is_open = False

    def on_event(self, event: Event) -> None:
        self._announced.update(path for path in (event.path, event.old_path) if path)
        if len(self._announced) > 2 * self._replica.count("") + _SPARE_EVENTS:
            self._announced = set(filter(self._replica.file, self._announced))

    def on_differences(self, differences: Sequence[Difference]) -> None:
        self._queue(difference.path for difference in differences)

    def on_content(self, entry: Entry, blob: Blob) -> None:
        if not is_exact(entry):
            self._rewritten.add(entry.path)
        self._queue([entry.path])

    def on_landed(self, changes: Sequence[Landed]) -> None:
        self._queue(path for change in changes for path in (change.path, change.source) if path)

    def on_unsent(self, paths: Iterable[str]) -> None:
        self._queue(paths)

    def _queue(self, paths: Iterable[str]) -> None:
        if not self._is_open:  # Opening it compares everything.
            return
        was_level = not self._dirty
        self._dirty.update(paths)
        if was_level and self._dirty:
            self.news.fire()

    def _compare_all(self) -> None:
        self._is_open = True
        self._queue(self.keeper.stamps)
        self._queue(entry.path for entry in self._replica.tree.files_below(""))
        self._queue(self._view.unsent_paths())

    @property
    def is_behind(self) -> bool:
        return bool(self._dirty) or not self._is_open

    async def erase(self) -> None:
        await self.keeper.erase()
        self._is_open = False
        self.news.fire()

    async def step(self, *, reads_store: bool) -> None:
        """Index a few more notes. Unless it `reads_store`, only those that are on this machine."""

        async def work() -> None:
            paths = [self._dirty.pop() for _ in range(min(_STEP, len(self._dirty)))]
            self._deferred.update(paths)
            missing = await self._index(paths, Gaps())
            if reads_store:
                with contextlib.suppress(StoreError):
                    for batch in batches(missing):
                        await self._read_exact(batch)

        await self.keeper.use(work)

    async def follow_events(self, folder: str) -> None:
        """List and read what events have named, as a program that opened those files would."""
        replica, view = self._replica, self._view

        async def look(path: str) -> None:
            self._announced.discard(path)
            try:
                await replica.look(path)
                if self._replica.tree.count(path):
                    await replica.look_below(path)
                entry = replica.file(path)
                # Without an exact version, only the bytes can show a write of the same size.
                if entry and not is_exact(entry) and view.origin(path) and self._is_note(path):
                    await replica.load(path)
            except BaseException:
                self._announced.add(path)
                raise

        paths = [
            path for path in self._announced if is_within(path, folder) or is_below(folder, path)
        ]
        if len(paths) > _FEW_EVENTS:
            await replica.look_below("")
        await gather(look, paths)

    async def catch_up(self, folder: str, report: Callable[[int], Awaitable[None]]) -> Gaps:
        """Make the index right about `folder`, or the file of that name, in the keeper's turn.

        `report` is told now and then how many files are left.
        """
        paths = sorted(p for p in self._deferred | self._dirty if is_within(p, folder))
        self._dirty.difference_update(paths)
        self._deferred.update(paths)
        gaps = Gaps()
        for start in range(0, len(paths), BATCH_FILES):
            await report(len(paths) - start)
            for batch in batches(await self._index(paths[start : start + BATCH_FILES], gaps)):
                await self._fetch(batch, gaps)
        return gaps

    def _is_note(self, path: str) -> bool:
        return self._is_file(path) and self._view.size(path) <= notes.LARGEST

    def _is_file(self, path: str) -> bool:
        is_wanted = notes.is_searched(path) and not self._view.settings.has_local_name(path)
        return is_wanted and self._view.kind(path) == "file"

    async def _index(self, paths: Iterable[str], gaps: Gaps) -> list[Entry]:
        """Index what is here. Returns the files whose content is not."""
        missing: list[Entry] = []
        remaining = iter(paths)
        for first in remaining:
            edits, level, size = [], [], 0
            for path in itertools.chain([first], remaining):
                edit, is_lasting = self._compare(path, missing, gaps)
                edits += edit
                level += [path] * is_lasting
                size += sum(len(put.data) for put in edit if isinstance(put, Put))
                if size > BATCH_BYTES:
                    break
            await self.keeper.apply(edits)
            self._deferred.difference_update(level)
            await trio.lowlevel.checkpoint()
        return missing

    def _compare(self, path: str, missing: list[Entry], gaps: Gaps) -> tuple[list[Edit], bool]:
        """What the index needs, and whether a follower hears of the next change to `path`."""
        view, stamp = self._view, self.keeper.stamps.get(path)
        removal: list[Edit] = [Remove(path)] if stamp else []
        is_unsent = view.is_unsent(path)
        if not self._is_file(path):
            self._rewritten.discard(path)
            return removal, not is_unsent
        if view.size(path) > notes.LARGEST:
            gaps.too_large.append(path)
            return removal, False
        entry = None if is_unsent else self._replica.file(path)
        is_rewritten = path in self._rewritten
        if stamp and entry and stamp.version == version_of(entry) and not is_rewritten:
            return [], True
        try:
            body = view.body(path)
            edits = self._edits(path, body, entry) if body else removal
        except OSError:
            body, edits = None, removal
        if body is None:
            missing.append(entry or Entry(path, view.size(path)))
        self._rewritten.discard(path)
        return edits, body is not None and not is_unsent

    def _edits(self, path: str, body: Version | Draft, entry: Entry | None) -> list[Edit]:
        cached = self._replica.cached(path)
        version = version_of(entry) if entry and cached and cached.settled else ""
        if stamp := self.keeper.stamps.get(path):
            if isinstance(body, Version):
                fingerprint = body.fingerprint
            else:
                fingerprint = body.size, zlib.crc32(body.read(0, body.size))
            if stamp.checksum == checksum(*fingerprint):
                renamed = Restamp(path, Stamp(version, stamp.checksum))
                return [renamed] if version != stamp.version else []
        return [Put(path, version, body.read(0, body.size))]

    async def _read_exact(self, batch: Sequence[Entry]) -> list[Entry]:
        """Read in bulk and past the cache, where versions are exact. Returns what is left."""
        link = self._replica.connection
        exact = [e for e in batch if is_exact(e)] if link.store.traits.read_batch > 1 else []
        found = await link.call(link.store.read_many, exact) if exact else {}
        await self.keeper.apply(
            [Put(e.path, version_of(e), found[e.path]) for e in exact if e.path in found]
        )
        self._deferred.difference_update(found)
        return [entry for entry in batch if entry.path not in found]

    async def _fetch(self, batch: Sequence[Entry], gaps: Gaps) -> None:

        async def load(entry: Entry) -> object:
            if self._replica.connection.problem:
                gaps.problem = str(self._replica.connection.problem)
                return None
            try:
                origin = self._view.origin(entry.path)
                return await self._replica.load(origin) if origin else None
            except StoreError as error:
                gaps.problem = str(error)
                return None

        if not self._replica.connection.problem:
            # The same files are then asked for one by one, which tells whose fault it is.
            with contextlib.suppress(StoreError):
                batch = await self._read_exact(batch)
        # The cache may be smaller than the batch, and keeps what is referred to.
        held = await gather(load, batch)
        gaps.unread += len(await self._index((entry.path for entry in batch), gaps))
        del held
