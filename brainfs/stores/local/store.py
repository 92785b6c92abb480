"""A brain in a local folder, as a Store."""

import contextlib
import errno
import fcntl
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import trio

from brainfs.stores.base import (
    MIB,
    Catalog,
    Delete,
    Entry,
    Event,
    Op,
    Rename,
    Sink,
    Store,
    Traits,
    checked,
    named_paths,
)
from brainfs.stores.errors import BrainMissing, Forbidden, Invalid, NotFound, ServerFault
from brainfs.stores.local import transaction
from brainfs.stores.local.folder import Folder
from brainfs.stores.local.transaction import entry_of
from brainfs.stores.local.watcher import Watcher
from brainfs.stores.paths import check_brain_id, check_path, is_off_limits

T = TypeVar("T")


@contextlib.contextmanager
def _disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        kind = Forbidden if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS) else ServerFault
        raise kind(f"the brain's folder cannot be used: {error.strerror}; check its disk") from None


class LocalStore(Store):
    traits = Traits(atomic_batches=True)

    def __init__(self, root: Path, brain: str) -> None:
        check_brain_id(brain)
        self._brain = brain
        self._path = root / "brains" / brain
        self.location = str(self._path)
        self._watchers: dict[Watcher, Callable[[Event], None]] = {}
        # Keeps this store's own commits apart from comparisons, so that each is announced once.
        self._turn = trio.Lock()

    async def _locked(self, work: Callable[[Folder], T], lock: int = fcntl.LOCK_SH) -> T:
        """Run `work` in a thread, under a lock that other brainfs processes respect too."""

        def run() -> T:
            try:
                descriptor = os.open(self._path, os.O_RDONLY | os.O_DIRECTORY)
            except (FileNotFoundError, NotADirectoryError):
                raise BrainMissing(
                    f"there is no brain {self._brain!r} in {self._path.parent}"
                ) from None
            try:
                folder = Folder(descriptor)
                fcntl.flock(descriptor, lock)
                if transaction.is_interrupted(folder):
                    fcntl.flock(descriptor, fcntl.LOCK_EX)
                    transaction.recover(folder)
                return work(folder)
            finally:
                os.close(descriptor)

        with _disk_errors():
            return await trio.to_thread.run_sync(run)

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

        def work(folder: Folder) -> Entry:
            info = None if is_off_limits(path) else folder.lstat(path)
            if info and stat.S_ISREG(info.st_mode):
                return entry_of(path, info)
            if info and folder.has_files(path):
                return Entry(path, 0, info.st_mtime_ns, is_dir=True)
            raise NotFound(f"there is no file {path!r}")

        return await self._locked(work)

    async def children(self, folder: str, prefix: str = "") -> list[Entry]:
        if folder:
            check_path(folder)
        found = await self._locked(lambda root: root.scan(folder, prefix))
        return [entry_of(path, info) if info else Entry(path, is_dir=True) for path, info in found]

    async def walk(self, folder: str) -> list[Entry]:
        if folder:
            check_path(folder)
        return await self._locked(
            lambda root: [entry_of(path, info) for path, info in root.descend(folder) if info]
        )

    async def read(self, path: str, sink: Sink) -> None:
        check_path(path)

        def begin(folder: Folder) -> tuple[int, int]:
            if is_off_limits(path) or folder.file(path) is None:
                raise NotFound(f"there is no file {path!r}")
            descriptor = folder.open(path, os.O_RDONLY)
            return descriptor, os.fstat(descriptor).st_size

        # A commit replaces a file or adds to its end, so these bytes stay as they are.
        descriptor, size = await self._locked(begin)
        try:
            for offset in range(0, size, MIB):
                with _disk_errors():
                    piece = os.pread(descriptor, min(MIB, size - offset), offset)
                sink(piece)
                await trio.lowlevel.checkpoint()
        finally:
            os.close(descriptor)

    async def commit(self, ops: Sequence[Op], *, reason: str, author: str) -> dict[str, Entry]:
        ops = checked(ops)
        paths = named_paths(ops)

        def work(folder: Folder) -> dict[Watcher, list[Event]]:
            watchers = list(self._watchers)
            events = [_event(op, folder.file(op.path) is not None, reason) for op in ops]
            if ops:
                transaction.commit(folder, ops)
            for watcher in watchers:
                watcher.compare(folder, paths, ())
            return dict.fromkeys(watchers, events)

        async with self._turn:
            for watcher, events in (await self._locked(work, fcntl.LOCK_EX)).items():
                self._emit(watcher, events)
        return {}

    def _emit(self, watcher: Watcher, events: list[Event]) -> None:
        if emit := self._watchers.get(watcher):
            for event in events:
                emit(event)

    async def watch(self, emit: Callable[[Event], None]) -> None:
        watcher = Watcher(self.location)
        files: set[str] = set()
        folders = {""}
        try:
            while True:
                async with self._turn:
                    events = await self._locked(lambda root: watcher.compare(root, files, folders))  # noqa: B023
                    if watcher not in self._watchers:
                        self._watchers[watcher], events = emit, [Event("ready")]
                    self._emit(watcher, events)
                files, folders = await watcher.hints()
        finally:
            self._watchers.pop(watcher, None)
            watcher.close()


def _event(op: Op, existed: bool, reason: str) -> Event:
    if isinstance(op, Rename):
        return Event("renamed", op.path, op.source, reason)
    if isinstance(op, Delete):
        return Event("deleted", op.path, None, reason)
    return Event("updated" if existed else "created", op.path, None, reason)


class LocalCatalog(Catalog):
    def __init__(self, root: Path) -> None:
        self._root = root

    async def brains(self) -> list[str]:
        folder = self._root / "brains"
        with _disk_errors():
            names = (
                [path.name for path in folder.iterdir() if path.is_dir()] if folder.exists() else []
            )
        return sorted(filter(_is_brain_id, names))

    def open(self, brain: str) -> LocalStore:
        return LocalStore(self._root, brain)


def _is_brain_id(name: str) -> bool:
    try:
        check_brain_id(name)
    except Invalid:
        return False
    return True
