"""The history's database as tasks use it: in a thread, in turn, and with its faults contained."""

import contextlib
import errno
import logging
import os
import shutil
import sqlite3
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import msgspec
import trio

from brainfs.engine.history import database, when
from brainfs.engine.history.contents import Contents, digest_of
from brainfs.engine.history.copies import CopyLocation
from brainfs.engine.history.erasing import Eraser, Forgotten
from brainfs.engine.history.pruning import Pruner
from brainfs.engine.history.reader import Heads, Reader
from brainfs.engine.history.records import (
    ContentRef,
    Detail,
    HistoryError,
    Observation,
)
from brainfs.engine.history.renames import UNNAMED_WAIT
from brainfs.engine.history.weaving import Weaver
from brainfs.engine.history.writer import HistoryWriter
from brainfs.stores.base import MIB, Entry, Payload, pieces
from brainfs.stores.past import Stretch
from brainfs.system.sqlite import is_corruption

log = logging.getLogger(__name__)
T = TypeVar("T")

# History leaves the last of the disk to saves.
_SPARE_SPACE = 32 * MIB
# A file's bytes are kept if it is no larger than this share of the limit.
_LARGEST_SHARE = 8


class _Open(NamedTuple):
    db: sqlite3.Connection
    contents: Contents
    reader: Reader
    writer: HistoryWriter
    pruner: Pruner
    eraser: Eraser
    weaver: Weaver


class Archive:
    """One history, kept within its age and size. Every failure is a `HistoryError`."""

    def __init__(self, folder: Path, seconds: float, limit: int, user: str) -> None:
        self.folder = folder
        self.largest = limit // _LARGEST_SHARE
        # Why it cannot be opened or written to, or None.
        self.problem: str | None = None
        # Rises whenever what it holds may have changed.
        self.revision = 0
        self._span = int(seconds * when.SECOND)
        self._limit = limit
        self._user = user
        self._open: _Open | None = None
        self._turn = trio.Lock()

    @property
    def earliest(self) -> int:
        """The oldest moment that it may keep."""
        return when.now() - self._span

    def open(self) -> Heads:
        """Blocks. A damaged history is set aside, and a new one begun."""
        for _ in range(2):
            try:
                if self._open is None:
                    self._connect()
                assert self._open
                heads = self._open.reader.heads()
            except (sqlite3.Error, msgspec.DecodeError, OSError, HistoryError) as error:
                self._fault(error, writing=True)
            else:
                self.problem = None
                return heads
        raise HistoryError(self.problem)

    async def reopen(self) -> Heads:
        async with self._turn:
            self._check_space(0)
            return await trio.to_thread.run_sync(self.open)

    def _connect(self) -> None:
        if not (self.folder / database.NAME).exists():
            self._check_space(0)
        db = database.connect(self.folder)
        contents, reader = Contents(db, self.largest), Reader(db)
        writer, pruner = HistoryWriter(db, contents, self._user, UNNAMED_WAIT), Pruner(db, contents)
        self._open = _Open(
            db,
            contents,
            reader,
            writer,
            pruner,
            Eraser(db, contents, reader, pruner),
            Weaver(db, contents),
        )

    def _check_space(self, needed: int) -> None:
        if shutil.disk_usage(self.folder).free < _SPARE_SPACE + needed:
            raise OSError(errno.ENOSPC, "the state folder's disk is nearly full")

    def _fault(self, error: Exception, *, writing: bool) -> HistoryError:
        text = str(error.strerror if isinstance(error, OSError) else error)
        if is_corruption(error):
            self.close()
            aside = database.set_aside(self.folder, "damaged")
            self.problem = text = f"the history was damaged ({text}); it is kept in {aside}"
            log.warning("%s", text)
        elif writing:
            text = text if isinstance(error, HistoryError) else f"history is paused: {text}"
            if text != self.problem:
                log.info("%s", text)
            self.problem = text
        return HistoryError(text)

    async def _run(self, work: Callable[[_Open], T], *, writing: bool = False) -> T:
        async with self._turn:
            if self._open is None:
                raise HistoryError(self.problem)
            db = self._open.db
            before = db.total_changes
            try:
                result = await trio.to_thread.run_sync(work, self._open)
            except (sqlite3.Error, msgspec.DecodeError, OSError) as error:
                raise self._fault(error, writing=writing) from None
            self.revision += db.total_changes - before
            return result

    async def ask(self, question: Callable[[Reader], T]) -> T:
        return await self._run(lambda parts: question(parts.reader))

    def had(self, names: Iterable[str], data: Payload, counts: Callable[[str], bool]) -> bool:
        """As `Reader.had`, for any of these names. It does not wait for its turn, or fail."""
        if self._open is None or data.size > self.largest:
            return False
        try:
            with contextlib.closing(database.connect_to_read(self.folder)) as db:
                digest = digest_of(pieces(data))
                return any(Reader(db).had(name, digest, counts) for name in names)
        except (sqlite3.Error, OSError, ValueError):
            return False

    async def read(self, content: ContentRef, offset: int, length: int) -> bytes:
        return await self._run(lambda parts: parts.contents.read(content, offset, length))

    async def read_parts(self, wanted: Sequence[Stretch]) -> list[bytes | None]:
        """None for each whose version is gone or damaged, or has no bytes."""

        def read(parts: _Open, number: int, offset: int, length: int) -> bytes | None:
            for version in parts.reader.versions([number]):
                with contextlib.suppress(HistoryError):
                    if version.content.is_kept and offset + length <= version.content.size:
                        return parts.contents.read(version.content, offset, length)
            return None

        return await self._run(lambda parts: [read(parts, *one) for one in wanted])

    async def weave(self, step: Callable[[Weaver], T], *, then_shrink: bool = False) -> T:
        """Shrinking lets go of contents that no version has, so it must follow their weaving."""

        def work(parts: _Open) -> T:
            self._check_space(0)
            with parts.contents.distrusting_failures():
                result = step(parts.weaver)
                if then_shrink:
                    parts.pruner.shrink(self._limit)
            return result

        return await self._run(work, writing=True)

    async def write(
        self, observations: Sequence[Observation], details: Sequence[Detail], **meta: int
    ) -> list[Entry]:
        """As `HistoryWriter.write`."""

        def work(parts: _Open) -> list[Entry]:
            sizes = (observation.data.size for observation in observations if observation.data)
            self._check_space(sum(size for size in sizes if size <= self.largest))
            with parts.contents.distrusting_failures():
                lacking = parts.writer.write(observations, details, meta)
                parts.pruner.shrink(self._limit)
            return lacking

        return await self._run(work, writing=True)

    async def skip_numbers(self, last: int) -> None:
        await self._run(lambda parts: database.skip_numbers(parts.db, last), writing=True)

    async def expire(self) -> None:
        def work(parts: _Open) -> None:
            parts.pruner.expire(self.earliest)
            parts.pruner.shrink(self._limit)
            database.empty_the_log(parts.db)

        await self._run(work)

    async def rest(self) -> None:
        """Give back the space of the write-ahead log."""
        await self._run(lambda parts: database.empty_the_log(parts.db))

    async def forget(
        self,
        path: str,
        *,
        present_too: bool = False,
        may_erase: Callable[[str], bool] = lambda path: True,
    ) -> Forgotten:
        """As `Eraser.forget`."""
        return await self._run(
            lambda parts: parts.eraser.forget(path, present_too=present_too, may_erase=may_erase)
        )

    async def record_copies(self, top: str, copies: Iterable[tuple[str, CopyLocation]]) -> None:
        def work(parts: _Open) -> None:
            with database.transaction(parts.db):
                parts.eraser.record_copies(top, copies)

        await self._run(work)

    def size(self) -> int:
        paths = (f"{self.folder / database.NAME}{suffix}" for suffix in ("", "-wal"))
        return sum(os.path.getsize(path) for path in paths if os.path.exists(path))

    def close(self) -> None:
        if self._open:
            self._open.db.close()
            self._open = None
