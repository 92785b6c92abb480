"""History as tasks use it: a spool that takes records at once, and the database behind it.

The database is worked on in a thread, one call at a time. Each question first takes the spool in,
so its answer covers all that was added before.
"""

import contextlib
import errno
import logging
import os
import shutil
import sqlite3
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import msgspec
import trio
from msgspec.structs import replace

from brainfs.engine.history import database
from brainfs.engine.history.clock import trusted_time
from brainfs.engine.history.contents import Contents, digest_of
from brainfs.engine.history.erasing import (
    CopyLocation,
    Eraser,
    Forgotten,
    Overwritten,
    record_copies,
)
from brainfs.engine.history.matching import Matcher
from brainfs.engine.history.pruning import Pruner
from brainfs.engine.history.reader import Heads, Reader
from brainfs.engine.history.records import ContentRef, HistoryError, Observation, Record, Trace
from brainfs.engine.history.spool import Spool, spools_in
from brainfs.engine.history.writer import HistoryWriter
from brainfs.stores.base import MIB, Payload, pieces
from brainfs.stores.past import Stretch
from brainfs.system.sqlite import is_corruption
from brainfs.system.waking import Signal
from brainfs.text import when
from brainfs.text.fingerprint import Fingerprint

log = logging.getLogger(__name__)
T = TypeVar("T")

# History leaves the last of the disk to saves.
_SPARE_SPACE = 32 * MIB
# A file's bytes are kept if it is no larger than this share of the limit.
_LARGEST_SHARE = 8
_FAULTS = sqlite3.Error, msgspec.DecodeError, OSError


class _Open(NamedTuple):
    db: sqlite3.Connection
    contents: Contents
    reader: Reader
    writer: HistoryWriter
    pruner: Pruner


class Archive:
    """One history, kept within its age and size. Every failure is a `HistoryError`."""

    def __init__(self, folder: Path, seconds: float, limit: int, user: str) -> None:
        self.folder = folder
        self.largest = limit // _LARGEST_SHARE
        # Why it cannot be opened or written to, or None.
        self.problem: str | None = None
        # Rises whenever what it holds may have changed.
        self.revision = 0
        self.added = Signal()
        self._span = int(seconds * when.SECOND)
        self._limit = limit
        self._user = user
        self._open: _Open | None = None
        self._turn = trio.Lock()
        # Those that are not in the database yet, oldest first, and the one that is added to.
        self._spools: list[Spool] = []
        self._current: Spool | None = None
        self._last_spool = 0

    @property
    def earliest(self) -> int:
        """The oldest moment that it may keep."""
        return when.now() - self._span

    def open(self) -> Heads:
        """Take in what an earlier run left in spools. A damaged history is set aside. Blocks."""
        for _ in range(2):
            try:
                parts = self._open = self._open or self._connect()
                self._replay(parts)
                heads = parts.reader.heads()
            except (*_FAULTS, HistoryError) as error:
                self._fault(error, writing=True)
            else:
                self.problem = None
                return heads
        raise HistoryError(self.problem)

    async def reopen(self) -> Heads:
        async with self._turn:
            self._check_space(0)
            self._close_spools()
            return await trio.to_thread.run_sync(self.open)

    def _connect(self) -> _Open:
        if not (self.folder / database.NAME).exists():
            self._check_space(0)
        db = database.connect(self.folder)
        contents = Contents(db, self.largest)
        writer = HistoryWriter(db, contents, self._user)
        return _Open(db, contents, Reader(db), writer, Pruner(db, contents))

    def _replay(self, parts: _Open) -> None:
        self._last_spool = parts.reader.meta("spool")
        for number, format_ in spools_in(self.folder):
            self._spools.append(spool := Spool(self.folder, number, format_))
            if number > self._last_spool:
                self._write(parts, spool)
                self._last_spool = number
            self._spools.pop().remove()
        trusted_time(parts.db)

    def close(self) -> None:
        """Spools that have not been taken in stay for the next time."""
        self._close_spools()
        if self._open:
            self._open.db.close()
            self._open = None

    def _close_spools(self) -> None:
        while self._spools:
            self._spools.pop().close()
        self._current = None

    def _check_space(self, needed: int) -> None:
        if shutil.disk_usage(self.folder).free < _SPARE_SPACE + needed:
            raise OSError(errno.ENOSPC, "the state folder's disk is nearly full")

    def _fault(self, error: Exception, *, writing: bool) -> HistoryError:
        text = str(error.strerror or error if isinstance(error, OSError) else error)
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

    # The spool.

    def add(self, record: Record) -> None:
        """Once this returns, a kill cannot lose the record. A failure only sets `problem`."""
        if self.problem:
            return
        size = record.data.size if isinstance(record, Observation) and record.data else 0
        if isinstance(record, Observation) and size > self.largest:
            record, size = replace(record, data=None), 0
        try:
            if self._current is None or self._current.size % MIB + size > MIB:
                self._check_space(size)
            if self._current is None:
                self._last_spool += 1
                self._current = Spool(self.folder, self._last_spool)
                self._spools.append(self._current)
            self._current.add(record)
        except OSError as error:
            self._fault(error, writing=True)
        self.revision += 1
        self.added.fire()

    @property
    def backlog(self) -> int:
        """The spools' bytes, and a share for each record, since those are in memory."""
        return sum(spool.size + 2048 * len(spool.records) for spool in self._spools)

    def spooled(self) -> Iterator[Observation]:
        """What is not in the database yet, oldest first."""
        records = (record for spool in self._spools for record in spool.records)
        return (record for record in records if isinstance(record, Observation))

    def _write(self, parts: _Open, spool: Spool) -> None:
        try:
            with parts.contents.distrusting_failures():
                parts.writer.write(spool.records, spool=spool.number)
        except Exception as error:
            if isinstance(error, _FAULTS) and not isinstance(error, sqlite3.IntegrityError):
                raise
            # This is a bug, and would stop history for good. It goes on as after a time away.
            log.exception("history could not record some changes")
            spool.path.unlink()
            raise OSError("some changes could not be recorded") from None

    async def _take_in(self) -> None:
        """It holds the turn. What is added meanwhile goes to another spool."""

        def work(parts: _Open) -> None:
            self._check_space(self._spools[0].size)
            self._write(parts, self._spools[0])
            trusted_time(parts.db)
            parts.pruner.shrink(self._limit)

        self._current = None
        for _ in range(0 if self.problem else len(self._spools)):
            await self._in_thread(work, writing=True)
            self._spools.pop(0).remove()

    # The database.

    async def _in_thread(self, work: Callable[[_Open], T], *, writing: bool) -> T:
        if self._open is None:
            raise HistoryError(self.problem)
        db = self._open.db
        before = db.total_changes
        try:
            result = await trio.to_thread.run_sync(work, self._open)
        except _FAULTS as error:
            raise self._fault(error, writing=writing) from None
        self.revision += db.total_changes - before
        return result

    async def _run(self, work: Callable[[_Open], T], *, writing: bool = False) -> T:
        async with self._turn:
            with contextlib.suppress(HistoryError):  # On a full disk it can still be read.
                await self._take_in()
            return await self._in_thread(work, writing=writing)

    async def flush(self, **meta: int) -> None:
        await self._run(lambda parts: parts.writer.write([], **meta), writing=True)

    async def rest(self) -> None:
        """Give back the space of the write-ahead log."""
        await self._run(lambda parts: database.empty_the_log(parts.db))

    async def ask(self, question: Callable[[Reader], T]) -> T:
        return await self._run(lambda parts: question(parts.reader))

    def had(self, names: Iterable[str], data: Payload, counts: Callable[[str], bool]) -> bool:
        """As `Reader.had`, for any of these names, and without the spool. It never fails."""
        if self._open is None or data.size > self.largest:
            return False
        try:
            with contextlib.closing(database.connect_to_read(self.folder)) as db:
                digest = digest_of(pieces(data))
                return any(Reader(db).had(name, digest, counts) for name in names)
        except (sqlite3.Error, OSError, ValueError):
            return False

    async def read(self, content: ContentRef, offset: int, length: int) -> bytes:
        return (await self.read_many([(content, offset, length)]))[0]

    async def read_many(self, wanted: Sequence[tuple[ContentRef, int, int]]) -> list[bytes]:
        """A content that can be named is in the database, so the spool is left for later."""
        async with self._turn:
            return await self._in_thread(
                lambda parts: [parts.contents.read(*one) for one in wanted], writing=False
            )

    async def read_parts(self, wanted: Sequence[Stretch]) -> list[bytes | None]:
        """None for each whose version is gone or damaged, or has no bytes."""

        def read(parts: _Open, number: int, offset: int, length: int) -> bytes | None:
            for version in parts.reader.versions([number]):
                with contextlib.suppress(HistoryError):
                    if version.content.is_kept and offset + length <= version.content.size:
                        return parts.contents.read(version.content, offset, length)
            return None

        return await self._run(lambda parts: [read(parts, *one) for one in wanted])

    async def match(self, step: Callable[[Matcher], T], *, then_shrink: bool = False) -> T:
        """Shrinking lets go of contents that no version has, so it must follow their matching."""

        def work(parts: _Open) -> T:
            self._check_space(0)
            with parts.contents.distrusting_failures():
                result = step(Matcher(parts.db, parts.contents))
                if then_shrink:
                    parts.pruner.shrink(self._limit)
            return result

        return await self._run(work, writing=True)

    async def settle(self, traces: Iterable[Trace]) -> None:
        """Their words have been brought back."""
        update, rows = "UPDATE traces SET version = 0 WHERE id = ?", [(t.id,) for t in traces]
        await self._run(lambda parts: parts.db.executemany(update, rows).close())

    async def skip_numbers(self, last: int) -> None:
        await self._run(lambda parts: database.skip_numbers(parts.db, last))

    async def expire(self) -> None:
        def work(parts: _Open) -> None:
            parts.pruner.expire(trusted_time(parts.db) - self._span)
            parts.pruner.shrink(self._limit)
            database.empty_the_log(parts.db)

        await self._run(work)

    async def forget(
        self,
        path: str,
        *,
        present_too: bool = False,
        may_erase: Callable[[str], bool] = lambda path: True,
    ) -> Forgotten:
        """As `Eraser.forget`."""
        return await self._erase(
            lambda e: e.forget(path, present_too=present_too, may_erase=may_erase)
        )

    async def overwrite(self, texts: Sequence[Fingerprint]) -> Overwritten:
        return await self._erase(lambda eraser: eraser.overwrite(texts))

    async def _erase(self, erase: Callable[[Eraser], T]) -> T:
        def work(parts: _Open) -> T:
            if self.problem:  # Its spools have been left as they are, and may hold those words.
                self._close_spools()
                self._replay(parts)
            return erase(Eraser(parts.db, parts.contents, parts.reader, parts.pruner))

        return await self._run(work)

    async def record_copies(self, top: str, copies: Iterable[tuple[str, CopyLocation]]) -> None:
        def work(parts: _Open) -> None:
            with database.transaction(parts.db):
                record_copies(parts.db, top, copies)

        await self._run(work)

    def size(self) -> int:
        paths = (f"{self.folder / database.NAME}{suffix}" for suffix in ("", "-wal"))
        return sum(os.path.getsize(path) for path in paths if os.path.exists(path))


def leave_behind(folder: Path) -> None:
    """The folder goes to another brain, whose past this is not."""
    if (folder / database.NAME).exists():
        with (
            contextlib.closing(Archive(folder, 0, sys.maxsize, "")) as archive,
            contextlib.suppress(HistoryError),
        ):
            archive.open()
        database.set_aside(folder, "of-another-brain")
    for spool in folder.glob("spool-*"):
        spool.unlink()
