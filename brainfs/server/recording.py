"""Keeps the changes to a brain on the server's disk, with their authors, in the engine's history.

A commit adds its versions to a spool, and the archive takes that in when the writes pause. What
other programs do on the disk is recorded, without an author, when a request next needs the path.
"""

import contextlib
import fcntl
import logging
import os
import stat
import tempfile
import time
from collections.abc import AsyncIterator, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import trio

from brainfs.engine.history import when
from brainfs.engine.history.archive import Archive
from brainfs.engine.history.names import is_left_out
from brainfs.engine.history.records import HistoryError
from brainfs.server.spool import Spool, SpoolRecord
from brainfs.stores.base import MIB, Entry, Payload, pieces
from brainfs.stores.errors import StoreError, printable
from brainfs.stores.interface import Store
from brainfs.stores.ops import Append, Op, Rename, Write, named_paths
from brainfs.stores.paths import is_reserved, is_within

log = logging.getLogger(__name__)

# In seconds: after what pause the spool is taken in, and the files are closed.
_PAUSE, _IDLE = 1.0, 30.0
_EXPIRY_PERIOD = 3600.0
# Past this weight it is taken in without a pause, and past twice that, writers wait for it.
_FULL = 32 * MIB


class Retention(NamedTuple):
    """Where the histories of a server's brains are, and how much each may hold."""

    folder: Path
    seconds: float
    size: int


class Recording:
    """One brain's history. It never fails a commit, which at worst goes unrecorded.

    Its files are open only while it is in use, since a server may have thousands of brains.
    """

    def __init__(self, store: Store, brain: str, kept: Retention, nursery: trio.Nursery) -> None:
        self._store = store
        self._archive = Archive(kept.folder / brain, kept.seconds, kept.size, "")
        self._nursery = nursery
        # Held to add to the spool, and to move what is in one into the archive.
        self._adding, self._folding = trio.Lock(), trio.Lock()
        # While it is open: the lock on its folder, and each file as history or the spool has it.
        self._lock: int | None = None
        self._known: dict[str, Entry] = {}
        self._spool = Spool(self._archive.folder, 0)
        self._used_at = 0.0
        self._problem = ""

    async def commit(
        self, ops: Sequence[Op], *, reason: str, author: str, key: str
    ) -> dict[str, Entry]:
        """As `Store.commit`."""
        if self._spool.weight > 2 * _FULL:
            await self._fold()
        async with self._adding:
            paths = list(filter(_is_kept, named_paths(ops)))
            if is_open := bool(paths) and await self._open():
                await self._notice(paths)
            result = await self._store.commit(ops, reason=reason, author=author, key=key)
            with trio.CancelScope(shield=True):
                for op in ops if is_open else ():
                    await self._record(op, result.get(op.path), author, reason)
            self._used_at = trio.current_time()
            return result

    @contextlib.asynccontextmanager
    async def archive(
        self, paths: Iterable[str] = (), below: str | None = None
    ) -> AsyncIterator[Archive]:
        """With every commit so far, and with these files as the disk has them now."""
        async with self._adding:
            if await self._open():
                known = () if below is None else [p for p in self._known if is_within(p, below)]
                await self._notice({*paths, *known})
        await self._fold()
        async with self._folding:
            async with self._adding:  # It may have been closed meanwhile.
                if not await self._open():
                    raise HistoryError(self._problem)
            yield self._archive
            self._used_at = trio.current_time()

    async def retire(self) -> None:
        """The brain has been deleted, and one that gets its name must not get its past."""
        async with self._folding, self._adding:
            self._close()
            folder = self._archive.folder
            if folder.exists():
                place = folder.parent.with_name(".brainfs-deleted-history")
                place.mkdir(mode=0o700, exist_ok=True)
                moment = time.strftime("%Y%m%d-%H%M%S-")
                folder.rename(Path(tempfile.mkdtemp(prefix=moment, dir=place), folder.name))

    # From the disk to the spool.

    def _on_disk(self, path: str) -> Entry | None:
        """Any write changes the ctime, so that serves as a tag."""
        assert self._store.disk
        found = self._store.disk.lstat(path)
        if found and stat.S_ISREG(found.mode):
            return Entry(path, found.size, found.mtime_ns, tag=str(found.ctime_ns))
        return None

    async def _notice(self, paths: Iterable[str]) -> None:
        for path in paths:
            if (entry := self._on_disk(path)) != (known := self._known.get(path)):
                moment = min(max(entry.mtime_ns // 1000, 0), when.now()) if entry else when.now()
                await self._add(SpoolRecord(path, moment, entry, is_found=known is None))

    async def _record(self, op: Op, made: Entry | None, author: str, reason: str) -> None:
        """The disk says whether the operation happened, which one that was repeated has not."""
        now, entry, known = when.now(), self._on_disk(op.path), self._known.get(op.path)
        record = SpoolRecord(op.path, now, entry, author=author, reason=reason)
        if isinstance(op, Rename):
            moved = self._known.get(op.source)
            if self._on_disk(op.source) or (_is_kept(op.source) and not moved):
                return
            if entry and _is_kept(op.path):
                record.other = op.source if moved else None
                record.onto = op.source if moved and moved.size == entry.size else None
                await self._add(record)
            if moved:
                await self._add(SpoolRecord(op.source, now, None, author=author, reason=reason))
        elif not _is_kept(op.path):
            return
        elif isinstance(op, Write):
            if entry and (entry.size, entry.mtime_ns) == (op.data.size, (made or entry).mtime_ns):
                await self._add(record, op.data)
        elif isinstance(op, Append):
            if entry and entry.size == (known.size if known else 0) + op.data.size:
                record.onto = op.path if known else None
                await self._add(record, op.data)
        elif known and not entry:
            await self._add(record)

    async def _add(self, record: SpoolRecord, data: Payload | None = None) -> None:
        """Without `data`, and unless the file has only moved, its content is read from the disk."""
        entry, spool = record.entry, self._spool
        if entry and entry.size <= self._archive.largest and (data or not record.onto):
            record.length = data.size if data else entry.size
        try:
            with spool.adding(record):
                if data and record.length:
                    for piece in pieces(data):
                        spool.write(piece)
                elif record.length:
                    await self._store.read(record.path, spool.write)
        except (OSError, StoreError) as error:
            self._report(error)
            return
        if entry:
            self._known[record.path] = entry
        else:
            del self._known[record.path]

    # From the spool to the archive.

    async def _open(self) -> bool:
        """Whether history can be kept now."""
        self._used_at = trio.current_time()
        if self._lock is None:
            with trio.CancelScope(shield=True):
                await self._resume()
        return self._lock is not None

    async def _resume(self) -> None:
        folder = self._archive.folder
        try:
            folder.parent.mkdir(mode=0o700, exist_ok=True)
            folder.mkdir(mode=0o700, exist_ok=True)
            self._lock = os.open(folder, os.O_RDONLY)
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise HistoryError("another brainfs serve is recording this brain") from None
            heads = await self._archive.reopen()
            folded = await self._archive.ask(lambda reader: reader.meta("spool"))
            for spool in Spool.left_in(folder):
                if spool.number > folded:
                    await self._take_in(spool)
                    folded, heads = spool.number, await self._archive.reopen()
                spool.remove()
            # Clients ask for what follows a number, so a history that is back from a backup must
            # not give one out again. The clock's milliseconds are ahead of all that it has lost.
            with contextlib.suppress(HistoryError):  # On a full disk it can still be read.
                await self._archive.skip_numbers(when.now() // 1000)
            await self._archive.expire()
        except (OSError, HistoryError) as error:
            self._close()
            self._report(error)
            return
        self._known, self._spool, self._problem = heads.entries, Spool(folder, folded + 1), ""
        self._nursery.start_soon(self._tend, self._known)

    async def _tend(self, known: dict[str, Entry]) -> None:
        """It runs until the files are closed, which gives `_known` another dictionary."""
        expired_at = trio.current_time()
        while self._known is known:
            await trio.sleep(_PAUSE / 4)
            idle = trio.current_time() - self._used_at
            if self._spool.weight > (0 if idle > _PAUSE else _FULL):
                await self._fold()
            elif idle > _IDLE or trio.current_time() > expired_at + _EXPIRY_PERIOD:
                async with self._folding, self._adding:
                    if self._known is known:
                        self._close()

    async def _fold(self) -> None:
        async with self._folding:
            async with self._adding:
                if not (spool := self._spool).size:
                    return
                self._spool = Spool(self._archive.folder, spool.number + 1)
            try:
                await self._take_in(spool)
                spool.remove()
            except (OSError, HistoryError) as error:
                self._report(error)
                spool.close()
                async with self._adding:
                    self._close()

    async def _take_in(self, spool: Spool) -> None:
        with trio.CancelScope(shield=True), spool.observations() as observations:
            await self._archive.write(observations, [], spool=spool.number)

    def _close(self) -> None:
        """A spool that has not been taken in stays for the next time."""
        self._archive.close()
        self._spool.close()
        self._known, self._spool = {}, Spool(self._archive.folder, 0)
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _report(self, error: Exception) -> None:
        problem = str(error.strerror or error if isinstance(error, OSError) else error)
        if problem != self._problem:
            where = printable(self._store.location)
            log.warning("a change to %s may go unrecorded: %s", where, printable(problem))
        self._problem = problem


def _is_kept(path: str) -> bool:
    return not (is_reserved(path) or is_left_out(path))
