"""A brain in a local folder, as a Store."""

import contextlib
import errno
import fcntl
import os
import secrets
import stat
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import trio
from msgspec.structs import replace

from brainfs.stores import progress
from brainfs.stores.base import MIB, Entry, Payload
from brainfs.stores.errors import BrainMissing, Forbidden, NotFound, ServerFault
from brainfs.stores.interface import Catalog, Event, Page, Sink, Store, Traits
from brainfs.stores.local import reading, undo
from brainfs.stores.local.disk import LocalDisk
from brainfs.stores.local.folder import BrainFolder
from brainfs.stores.local.listing import Listing
from brainfs.stores.local.receipts import LocalReceipts
from brainfs.stores.local.transaction import Transaction, TransactionResult
from brainfs.stores.local.watcher import Watcher
from brainfs.stores.ops import Delete, Op, Rename, checked, removed_paths
from brainfs.stores.paths import KEYS_FOLDER, check_brain_id, check_path, is_brain_id, is_off_limits
from brainfs.system.clock import file_clock

T = TypeVar("T")

_HEARTBEAT_PERIOD = 0.3
_IDLE_PERIOD = 5.0
# How many files are looked at under one holding of the lock.
_STEP = 10_000


@contextlib.contextmanager
def _disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        kind = Forbidden if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS) else ServerFault
        raise kind(f"the brain's folder cannot be used: {error.strerror}; check its disk") from None


class LocalStore(Store):
    """A brain as plain files, which other programs may change at any time.

    A commit is conditional and all-or-nothing, also across a crash. Any number of brainfs
    processes can share the brain, since each locks its folder.
    """

    traits = Traits(
        atomic_batches=True,
        read_batch=256,
        local=True,
        conditional=True,
        idempotent=True,
        complete_feed=True,
        ranges=True,
    )

    def __init__(self, root: Path, brain: str, folder: Path | None = None) -> None:
        """The brain is in `folder`, or else in `root`/brains."""
        check_brain_id(brain)
        self._path = folder or root / "brains" / brain
        self.location = str(self._path)
        self.disk = LocalDisk(self.location)
        # Outside the brain if possible, where git and other servers do not meet them.
        self.records = root / ".brainfs-keys" / brain
        self._receipts = LocalReceipts(
            self.records / "keys.sqlite", self._path / KEYS_FOLDER / "keys.sqlite"
        )
        self._watchers: dict[Watcher, Callable[[Event], None]] = {}
        # Keeps this store's own commits apart from comparisons, so that each is announced once.
        self._turn = trio.Lock()

    def _run(self, work: Callable[[BrainFolder], T], lock: int) -> T:
        """Run `work` under a lock that other brainfs processes respect too."""
        try:
            descriptor = os.open(self.location, os.O_RDONLY | os.O_DIRECTORY)
        except (FileNotFoundError, NotADirectoryError):
            raise BrainMissing(
                f"there is no brain {self._path.name!r} in {self._path.parent}"
            ) from None
        try:
            folder = BrainFolder(descriptor)
            fcntl.flock(descriptor, lock)
            if undo.is_interrupted(folder):
                if lock & fcntl.LOCK_NB:
                    raise BlockingIOError
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                undo.recover(folder, self._receipts)
            return work(folder)
        finally:
            os.close(descriptor)

    async def _locked(self, work: Callable[[BrainFolder], T], lock: int = fcntl.LOCK_SH) -> T:
        with _disk_errors():
            return await trio.to_thread.run_sync(self._run, work, lock)

    async def check(self) -> None:
        # A probe must not queue behind a long commit, or the disk would seem to have gone away.
        if self._turn.locked() and self._path.is_dir():
            await trio.lowlevel.checkpoint()
        else:
            await self._locked(lambda _: None)

    async def create(self) -> None:
        with _disk_errors():
            self._path.parent.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._path.mkdir(parents=True, exist_ok=True)

    async def stat(self, path: str) -> Entry:
        check_path(path)

        def work(folder: BrainFolder) -> Entry:
            clock = file_clock()
            info = None if is_off_limits(path) else folder.lstat(path)
            if info and stat.S_ISREG(info.st_mode):
                if entry := reading.described(folder, path, info, clock):
                    return entry
            elif info and folder.has_files(path):
                return Entry(path, 0, info.st_mtime_ns, is_dir=True)
            raise NotFound(f"there is no file {path!r}")

        return await self._locked(work)

    async def page(self, folder: str, prefix: str, *, deep: bool, after: str, limit: int) -> Page:
        if folder:
            check_path(folder)
        # Readers whose locks overlap could keep a commit waiting for ever, so it goes first.
        async with self._turn:
            pass
        return await self._locked(
            lambda root: Listing(folder, prefix, deep, after).page(root, limit)
        )

    async def _list(self, folder: str, prefix: str, *, deep: bool) -> list[Entry]:
        entries: list[Entry] = []
        after: str | None = ""
        while after is not None:
            more, after = await self.page(folder, prefix, deep=deep, after=after, limit=_STEP)
            entries += more
            progress.report()
        return entries

    async def children(self, folder: str, prefix: str = "") -> list[Entry]:
        return await self._list(folder, prefix, deep=False)

    async def walk(self, folder: str) -> list[Entry]:
        return await self._list(folder, "", deep=True)

    async def read(self, path: str, sink: Sink) -> Entry | None:
        check_path(path)
        try:
            # Going to a thread and back costs several times as much as reading a cached note.
            lock = fcntl.LOCK_SH | fcntl.LOCK_NB
            entry, data = self._run(lambda folder: reading.quickly(folder, path), lock)
        except OSError:
            return await self._read_in_pieces(path, sink)
        sink(data)
        await trio.lowlevel.checkpoint()
        return entry

    async def _read_in_pieces(self, path: str, sink: Sink) -> Entry | None:
        with contextlib.ExitStack() as closing:

            def begin(folder: BrainFolder) -> tuple[int, Entry, bytes | None]:
                descriptor = reading.open_file(folder, path)
                closing.callback(os.close, descriptor)
                if small := reading.whole(path, descriptor, MIB):
                    return descriptor, *small
                return descriptor, reading.version(path, descriptor), None

            descriptor, entry, data = await self._locked(begin)
            if data is not None:
                sink(data)
                return entry
            # A commit replaces a file or adds to its end, so these bytes stay as they are.
            for offset in range(0, entry.size, MIB):
                length = min(MIB, entry.size - offset)
                with _disk_errors():
                    piece = await trio.to_thread.run_sync(os.pread, descriptor, length, offset)
                sink(piece)
            return entry if reading.is_still(entry, descriptor) else None

    async def read_rest(self, path: str, have: Entry, head: Payload, sink: Sink) -> Entry | None:
        check_path(path)
        if found := await self._locked(lambda folder: reading.rest(folder, path, head)):
            sink(found[1])
            return found[0]
        return None

    async def read_current(self, paths: Sequence[str], budget: int) -> list[tuple[Entry, bytes]]:
        for path in paths:
            check_path(path)
        return await self._locked(lambda folder: reading.several(folder, paths, budget))

    async def read_many(self, entries: Sequence[Entry]) -> dict[str, bytes]:
        if all(entry.tag for entry in entries):
            for entry in entries:
                check_path(entry.path)
            return await self._locked(lambda folder: reading.as_listed(folder, entries))
        tags = {entry.path: entry.tag for entry in entries}
        files = await self.read_current(list(tags), sum(entry.size for entry in entries) + MIB)
        return {entry.path: data for entry, data in files if tags[entry.path] in ("", entry.tag)}

    async def commit(
        self, ops: Sequence[Op], *, reason: str, author: str, key: str = ""
    ) -> dict[str, Entry]:
        ops = checked(ops)

        def work(folder: BrainFolder) -> TransactionResult | dict[str, Entry]:
            if key and (result := self._receipts.find(key)) is not None:
                return result
            return Transaction(folder, self._receipts, ops, key).run() if ops else {}

        async with self._turn:
            outcome = await self._locked(work, fcntl.LOCK_EX)
            if not isinstance(outcome, TransactionResult):
                return outcome
            placed = {
                op.path: outcome.made.get(op.path) for op in ops if not isinstance(op, Delete)
            }
            events = [_event(op, outcome, reason, author) for op in ops]
            for watcher, emit in list(self._watchers.items()):
                watcher.record(placed, removed_paths(ops))
                for event in events:
                    emit(event)
            return outcome.result

    async def receipt(self, key: str) -> dict[str, Entry] | None:
        async with self._turn:
            return await self._locked(lambda _: self._receipts.find(key), fcntl.LOCK_EX)

    async def watch(self, emit: Callable[[Event], None], *, heartbeats: bool = False) -> None:
        watcher = Watcher(self.location)
        beat_at = 0.0
        try:
            as_of = await self._catch_up(watcher, lambda _: None)
            self._watchers[watcher] = emit
            emit(Event("ready"))
            while True:
                now = trio.current_time()
                if heartbeats and watcher.is_complete and now >= beat_at:
                    beat_at = now + _HEARTBEAT_PERIOD
                    emit(Event("heartbeat", age=now - as_of))
                if await watcher.wait(beat_at - now if beat_at > now else _IDLE_PERIOD):
                    as_of = await self._catch_up(watcher, emit)
                else:
                    as_of = trio.current_time()
        finally:
            self._watchers.pop(watcher, None)
            watcher.close()

    async def _catch_up(self, watcher: Watcher, emit: Callable[[Event], None]) -> float:
        """Emit what other programs have changed. Returns the time up to which that is all."""
        began = trio.current_time()
        while True:
            async with self._turn:
                for event in await self._locked(lambda folder: watcher.changes(folder, _STEP)):
                    emit(event)
            if not watcher.is_behind:
                self.traits = replace(self.traits, complete_feed=watcher.is_complete)
                return began

    async def retire(self) -> None:
        """Delete the brain, by moving its folder to where its owner can still find it."""
        name = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"
        place = self._path.parent.parent / ".brainfs-deleted" / name

        def work(_: BrainFolder) -> None:
            place.mkdir(mode=0o700, parents=True)
            self._path.rename(place / self._path.name)
            self._receipts.close()

        async with self._turn:
            await self._locked(work, fcntl.LOCK_EX)

    async def aclose(self) -> None:
        async with self._turn:
            self._receipts.close()


def _event(op: Op, outcome: TransactionResult, reason: str, author: str) -> Event:
    entry = outcome.made.get(op.path)
    if isinstance(op, Rename):
        old_tag = op.expect_source.tag if entry and isinstance(op.expect_source, Entry) else ""
        return Event("renamed", op.path, op.source, reason, author, entry, old_tag=old_tag)
    if isinstance(op, Delete):
        return Event("deleted", op.path, None, reason, author)
    existed = op.path in outcome.existed
    return Event("updated" if existed else "created", op.path, None, reason, author, entry)


class LocalCatalog(Catalog):
    """The brains in `root`/brains."""

    def __init__(self, root: Path) -> None:
        self._root = root

    async def brains(self) -> list[str]:
        folder = self._root / "brains"
        with _disk_errors():
            names = (
                [path.name for path in folder.iterdir() if path.is_dir()] if folder.exists() else []
            )
        return sorted(filter(is_brain_id, names))

    def open(self, brain: str) -> LocalStore:
        return LocalStore(self._root, brain)

    def annex(self, brain: str) -> LocalStore:
        return LocalStore(self._root / ".brainfs-review", brain)
