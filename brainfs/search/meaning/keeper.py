"""Keeps a brain's vectors in step with its index, in the background."""

import logging
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import trio

from brainfs.search.index import erase
from brainfs.search.keeper import IndexKeeper
from brainfs.search.meaning.embedder import Compared, Embedder
from brainfs.search.meaning.models import ModelError
from brainfs.search.meaning.vectors import Passage, Vectors, passages_of
from brainfs.search.ranking import Closeness
from brainfs.stores.errors import StoreError
from brainfs.stores.tasks import keep_running
from brainfs.system.sqlite import is_corruption

log = logging.getLogger(__name__)
T = TypeVar("T")

# Passages in one request, for which a search may have to wait.
_BATCH = 2
# A search waits for the background work if no more bytes than this are left, and for so long.
_FEW_BYTES = 32 * 1024
_WAIT = 30.0
_AFTER_FAULT = 60.0


class VectorKeeper:
    """Embeds each note that the index has, and of a changed note only the changed passages.

    Vectors count only while they are of the very content that the index has. They are costly, so
    they outlast the index: those of a note go only once `is_gone` says that the brain has lost it.
    """

    def __init__(
        self, index: IndexKeeper, embedder: Embedder, file: Path, is_gone: Callable[[str], bool]
    ) -> None:
        self.embedder = embedder
        self._index, self._file, self._is_gone = index, file, is_gone
        self._vectors: Vectors | None = None
        self._turn = trio.StrictFIFOLock()
        # Counts the erasures, so that a note that was read before one is not stored after it.
        self._erasures = 0
        # Set when a note has been embedded, or that has failed.
        self._progressed = trio.Event()
        self._retry = trio.CancelScope()
        self._has_ended = False
        # Why the background work has stopped for now.
        self.problem = ""

    async def _use(self, work: Callable[[Vectors], T]) -> T:
        def attempt() -> T:
            self._vectors = self._vectors or Vectors(self._file, self.embedder.model.name)
            return work(self._vectors)

        def in_thread() -> T:
            try:
                try:
                    return attempt()
                except sqlite3.Error as error:
                    if not is_corruption(error):
                        raise
                    log.info("making the vectors anew: %s", error)
                    self._close()
                    erase(self._file)
                    return attempt()
            except (sqlite3.Error, OSError) as error:
                self._close()
                raise ModelError(f"the vectors cannot be used: {error}") from None

        async with self._turn:
            if self._has_ended:
                raise ModelError("the model has just been put away")
            return await trio.to_thread.run_sync(in_thread)

    def left(self) -> dict[str, int]:
        """The size of each note that is not embedded as it is now."""
        done = self._vectors.checksums if self._vectors else {}
        stamps = self._index.stamps.items()
        return {path: stamp.size for path, stamp in stamps if done.get(path) != stamp.checksum}

    async def run(self) -> None:
        """When this is cancelled, the file is closed for good."""
        try:
            await keep_running(self._keep_up)
        finally:
            self._has_ended, self.problem = True, "it has stopped"
            with trio.CancelScope(shield=True):
                async with self._turn:
                    self._close()
            self._tell_progress()

    async def _keep_up(self) -> None:
        while True:
            try:
                changed = self._index.changed
                await self._catch_up(changed)
                self.problem = ""
                await changed.wait()
            except (ModelError, StoreError) as error:
                log.info("embedding is left for later: %s", error)
                self.problem = str(error)
                self._tell_progress()
                with trio.move_on_after(_AFTER_FAULT) as self._retry:
                    await trio.sleep_forever()

    def _tell_progress(self) -> None:
        self._progressed.set()
        self._progressed = trio.Event()

    async def _catch_up(self, changed: trio.Event) -> None:
        """Short notes come first, so that most are soon done. It stops when the index changes."""
        await self._use(lambda _: None)
        left = self.left()
        for path in sorted(left, key=left.__getitem__):
            await self._embed(path)
            self.problem = ""
            self._tell_progress()
            if changed.is_set():
                return

        async def find_gone() -> list[str]:
            """Within the index's turn, a note that was renamed is there under its new name."""
            missing = (self._vectors.checksums if self._vectors else {}).keys() - self._index.stamps
            return [] if changed.is_set() else list(filter(self._is_gone, missing))

        if gone := await self._index.use(find_gone):
            await self._use(lambda vectors: vectors.erase(gone))

    async def _embed(self, path: str) -> None:
        erasures = self._erasures
        if (note := await self._index.use(lambda: self._index.read(path))) is None:
            return
        checksum, text = note

        def look(vectors: Vectors) -> tuple[list[tuple[bytes, Passage]], dict[bytes, bytes]]:
            digested = [(passage.digest, passage) for passage in passages_of(text)]
            return digested, vectors.reusable(path, checksum)

        passages, known = await self._use(look)
        new = list({d: passage.text for d, passage in passages if d not in known}.items())
        for start in range(0, len(new), _BATCH):
            digests, texts = zip(*new[start : start + _BATCH], strict=True)
            known.update(zip(digests, await self.embedder.embed(texts), strict=True))

        def store(vectors: Vectors) -> None:
            if erasures == self._erasures:
                vectors.put(path, checksum, [(digest, known[digest]) for digest, _ in passages])

        await self._use(store)

    async def closeness(self, query: str) -> Closeness:
        """If little is left to embed, that is done first, so a note just saved is found."""
        await self._use(lambda _: None)
        self.problem = ""
        self._retry.cancel()
        self._index.announce_change()
        with trio.move_on_after(_WAIT):
            while (left := self.left()) and sum(left.values()) <= _FEW_BYTES and not self.problem:
                await self._progressed.wait()
        try:
            async with self._turn:
                compared = await self.embedder.compare(query, self._file)
        except ModelError:
            await self._use(Vectors.check)
            raise
        return self._current(compared)

    def _current(self, compared: Compared) -> Closeness:
        stamps, found = self._index.stamps, Closeness({}, {})
        columns = compared.paths, compared.checksums, compared.closeness, compared.passages
        for path, checksum, closeness, passage in zip(*columns, strict=True):
            if (stamp := stamps.get(path)) and stamp.checksum == checksum:
                found.scores[path], found.passages[path] = closeness, passage
        return found

    async def forget(self, is_forgotten: Callable[[str], bool]) -> None:
        """Erase the vectors of these notes. Those that the brain still has are embedded again."""
        self._erasures += 1
        try:
            paths = await self._use(lambda vectors: list(vectors.checksums))
            forgotten = list(filter(is_forgotten, paths))
            await self._use(lambda vectors: vectors.erase(forgotten))
        except ModelError:
            erase(self._file)
        self._index.announce_change()

    def _close(self) -> None:
        if self._vectors:
            self._vectors.close()
        self._vectors = None
