"""Keeps the changes to a brain on the server's disk, with their authors, in the engine's history.

A commit adds its versions to the archive's spool, which is taken in when the writes pause. What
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
from msgspec.structs import replace

from brainfs.engine.history.archive import Archive
from brainfs.engine.history.names import is_left_out
from brainfs.engine.history.records import HistoryError, Observation, Source
from brainfs.stores.base import MIB, Bytes, Entry, in_groups
from brainfs.stores.errors import StoreError, printable
from brainfs.stores.interface import Store
from brainfs.stores.ops import Append, Op, Rename, Write, named_paths
from brainfs.stores.paths import is_reserved, is_within
from brainfs.text import when

log = logging.getLogger(__name__)

# In seconds: after what pause the spool is taken in, and the files are closed.
_PAUSE, _IDLE = 1.0, 30.0
_EXPIRY_PERIOD = 3600.0
# Past this weight it is taken in without a pause, and past twice that, writers wait for it.
_FULL = 32 * MIB
# How much of what history lacks is read at a time.
_READ_FILES, _READ_BYTES = 256, 4 * MIB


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
        # Held for a commit, and for a question. Closing takes both.
        self._adding, self._asking = trio.Lock(), trio.Lock()
        # While it is open: the lock on its folder, and each file as history has it.
        self._lock: int | None = None
        self._known: dict[str, Entry] = {}
        self._used_at = 0.0
        self._problem = ""

    async def commit(
        self, ops: Sequence[Op], *, reason: str, author: str, key: str
    ) -> dict[str, Entry]:
        """As `Store.commit`."""
        if self._archive.backlog > 2 * _FULL:
            await self._flush()
        async with self._adding:
            paths = list(filter(_is_kept, named_paths(ops)))
            if is_open := bool(paths) and await self._open():
                await self._notice(paths)
            result = await self._store.commit(ops, reason=reason, author=author, key=key)
            with trio.CancelScope(shield=True):
                on_disk = self._on_disk(named_paths(ops) if is_open else ())
                for op in ops if is_open else ():
                    await self._record(op, result.get(op.path), on_disk, author, reason)
            self._used_at = trio.current_time()
            return result

    @contextlib.asynccontextmanager
    async def archive(
        self, paths: Iterable[str] = (), below: str | None = None
    ) -> AsyncIterator[Archive]:
        """With every commit so far, and with these files as the disk has them now."""
        async with self._asking:
            async with self._adding:
                if not await self._open():
                    raise HistoryError(self._problem)
                known = () if below is None else [p for p in self._known if is_within(p, below)]
                await self._notice({*paths, *known})
            yield self._archive
            self._used_at = trio.current_time()

    async def retire(self) -> None:
        """The brain has been deleted, and one that gets its name must not get its past."""
        async with self._asking, self._adding:
            self._close()
            folder = self._archive.folder
            if folder.exists():
                place = folder.parent.with_name(".brainfs-deleted-history")
                place.mkdir(mode=0o700, exist_ok=True)
                moment = time.strftime("%Y%m%d-%H%M%S-")
                folder.rename(Path(tempfile.mkdtemp(prefix=moment, dir=place), folder.name))

    # From the disk to the spool.

    def _on_disk(self, paths: Iterable[str]) -> dict[str, Entry]:
        """Any write changes the ctime, so that serves as a tag."""
        assert self._store.disk
        return {
            path: Entry(path, found.size, found.mtime_ns, tag=str(found.ctime_ns))
            for path, found in self._store.disk.lstats(paths).items()
            if stat.S_ISREG(found.mode)
        }

    async def _notice(self, paths: Iterable[str]) -> None:
        on_disk, known = self._on_disk(paths := sorted(paths)), self._known
        changed = [path for path in paths if on_disk.get(path) != known.get(path)]
        sizes = {path: on_disk[path].size if path in on_disk else 0 for path in changed}
        for group in in_groups(changed, _READ_FILES, _READ_BYTES, sizes.__getitem__):
            read: dict[str, bytes] = {}
            with contextlib.suppress(StoreError):  # Reading them alone tells why.
                files = await self._store.read_current(group, _READ_BYTES) if group[1:] else ()
                read = {one.path: data for one, data in files if one.size == sizes[one.path]}
            for path in group:
                entry, now = on_disk.get(path), when.now()
                moment = min(max(entry.mtime_ns // 1000, 0), now) if entry else now
                source = Source.ELSEWHERE if path in known else Source.FIRST_LISTING
                data = Bytes(read[path]) if entry and path in read else None
                await self._add(Observation(source, path, moment, entry, data))

    async def _record(
        self, op: Op, made: Entry | None, on_disk: dict[str, Entry], author: str, reason: str
    ) -> None:
        """The disk says whether the operation happened, which one that was repeated has not."""
        entry, known = on_disk.get(op.path), self._known.get(op.path)
        record = Observation(Source.ELSEWHERE, op.path, when.now(), entry)
        record.author, record.reason, record.tag = author, reason, made.tag if made else None
        if isinstance(op, Rename):
            moved = self._known.get(op.source)
            if op.source in on_disk or (_is_kept(op.source) and not moved):
                return
            if entry and _is_kept(op.path):
                onto = op.source if moved and moved.size == entry.size else None
                await self._add(replace(record, other=op.source if moved else None, onto=onto))
            if moved:
                await self._add(replace(record, path=op.source, entry=None, tag=None))
        elif not _is_kept(op.path):
            return
        elif isinstance(op, Write):
            if entry and (entry.size, entry.mtime_ns) == (op.data.size, (made or entry).mtime_ns):
                await self._add(replace(record, data=op.data))
        elif isinstance(op, Append):
            if entry and entry.size == (known.size if known else 0) + op.data.size:
                await self._add(replace(record, data=op.data, onto=op.path if known else None))
        elif known and not entry:
            await self._add(record)

    async def _add(self, record: Observation) -> None:
        """Without data, and unless the file has only moved, its content is read from the disk."""
        path, entry = record.path, record.entry
        if entry and entry.size <= self._archive.largest and not (record.data or record.onto):
            try:
                record.data = Bytes(await self._store.read_bytes(path))
                if record.data.size != entry.size:
                    raise OSError("the file changed while it was read")
            except (OSError, StoreError) as error:
                self._report(error)
                return
        self._archive.add(record)
        if self._archive.problem:
            self._report(HistoryError(self._archive.problem))
        elif entry:
            self._known[path] = entry
        else:
            del self._known[path]

    # Opening and closing.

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
            # Clients ask for what follows a number, so a history that is back from a backup must
            # not give one out again. The clock's milliseconds are ahead of all that it has lost.
            with contextlib.suppress(HistoryError):  # On a full disk it can still be read.
                await self._archive.skip_numbers(when.now() // 1000)
            await self._archive.expire()
        except (OSError, HistoryError) as error:
            self._close()
            self._report(error)
            return
        self._known = {path: entry for path, entry in heads.entries.items() if entry}
        self._problem = ""
        self._nursery.start_soon(self._tend, self._known)

    async def _tend(self, known: dict[str, Entry]) -> None:
        """It runs until the files are closed, which gives `_known` another dictionary."""
        archive, expired_at = self._archive, trio.current_time()
        while self._known is known:
            await trio.sleep(_PAUSE / 4)
            idle = trio.current_time() - self._used_at
            if archive.backlog > (0 if idle > _PAUSE else _FULL) and not archive.problem:
                await self._flush()
            elif (
                archive.problem or idle > _IDLE or trio.current_time() > expired_at + _EXPIRY_PERIOD
            ):
                async with self._asking, self._adding:
                    if self._known is known:
                        self._close()

    async def _flush(self) -> None:
        async with self._asking:
            try:
                if self._archive.backlog:
                    await self._archive.flush()
            except HistoryError as error:
                self._report(error)

    def _close(self) -> None:
        self._archive.close()
        self._known = {}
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
