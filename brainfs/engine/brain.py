"""The engine's face: one brain on this machine, by path and version."""

import contextlib
import stat
from collections.abc import AsyncIterator, Awaitable, Callable

from brainfs.engine.front_end import FrontEnd
from brainfs.engine.journal.database import Journal
from brainfs.engine.journal.version import Version
from brainfs.engine.journal.view import Info
from brainfs.engine.journal.writer import Move
from brainfs.engine.parts import Engine
from brainfs.engine.replica.blobs import EMPTY, Body
from brainfs.engine.sending.waiting import Until
from brainfs.engine.settings import Settings
from brainfs.stores.base import MAX_FILE_SIZE
from brainfs.stores.errors import Conflict, Invalid, NotFound, ReadOnly, TooLarge
from brainfs.stores.interface import Store
from brainfs.stores.paths import ancestors, is_below

_ATTEMPTS = 8


class Brain:
    """The last known state of a store, with this machine's unsent changes laid over it.

    A change is in the journal when its call returns, and is sent soon after, also across a restart
    or an outage. It is merged with whatever changed since the version that it started from, and if
    that fails both texts are kept. A read is at most `cache_ttl` old while the store answers.
    Failures are `StoreError`, or `OSError` for the state folder's disk.
    """

    def __init__(self, engine: Engine) -> None:
        # For a front end that must act without waiting, as a mount does between two requests.
        self.engine = engine

    @classmethod
    @contextlib.asynccontextmanager
    async def open(
        cls, store: Store, journal: Journal, settings: Settings
    ) -> AsyncIterator["Brain"]:
        async with Engine.running(store, journal, settings) as engine:
            yield cls(engine)

    async def stat(self, path: str) -> Info | None:
        await self.engine.look(path)
        return self.engine.view.stat(path)

    async def list(self, folder: str) -> list[str]:
        await self.engine.look_inside(folder)
        return self.engine.view.names(folder)

    async def read(self, path: str) -> Version | None:
        """A file's version, whose `body` is its content. None if there is no such file."""
        view = self.engine.view
        for _ in range(_ATTEMPTS):
            await self.engine.look(path)
            origin = view.origin(path)
            held = await self.engine.replica.load(origin) if origin else None
            if view.kind(path) != "file":
                return None
            if body := view.body(path):
                view.record_read(path, True)
                body = body if isinstance(body, Body) else Body(view.flatten(body))
                return view.version(path, body, None if body.tail.size else body.entry)
            del held
        raise Conflict(f"{path!r} keeps changing")

    async def write(self, path: str, content: bytes, base: Version | None = None) -> Version:
        """Without a `base`, it replaces what is there. Returns the base for the next write."""
        await self._prepare(path, len(content))
        engine = self.engine
        is_new = engine.view.kind(path) is None
        attr = engine.writer.attributes.new(path, self._file_mode()) if is_new else None
        engine.writer.begin(path, engine.pool.store(content), attr)
        try:
            saved = engine.writer.save(path, base)
        except OSError:
            engine.writer.abandon(path)
            raise
        engine.pending.add(path)
        saved.version.is_written = True
        return saved.version

    async def append(self, path: str, content: bytes) -> None:
        """The content goes at the end of whatever the store has by then, once."""
        await self._prepare(path, self.engine.view.size(path) + len(content))
        engine = self.engine
        if engine.view.kind(path) is None and path not in engine.overlay.changes:
            engine.writer.add(path, engine.writer.attributes.new(path, self._file_mode()), EMPTY)
        engine.writer.append(path, content)
        engine.pending.add(path)

    async def delete(self, path: str, base: Version | None = None) -> None:
        """Remove a file, a link or an empty folder. A file that is not `base` any more stays."""
        await self._prepare_removal(path)
        now = await self.read(path) if base else None
        if base and now and now.fingerprint != base.fingerprint:
            raise Conflict(f"{path!r} has changed")
        if self._kind(path) == "dir" and self.engine.view.names(path):
            raise Conflict(f"{path!r} is a folder with files in it")
        self.engine.writer.delete(path)

    async def rename(self, source: str, target: str) -> None:
        """A file replaces a file. A folder needs a free name."""
        await self._prepare_removal(source)
        await self._prepare(target, 0)
        if self._kind(source) == "dir" and (
            self.engine.view.kind(target) or is_below(target, source)
        ):
            raise Conflict(f"the folder {source!r} cannot become {target!r}")
        if source != target:
            self.engine.writer.rename(source, target, Move())

    def send_changes_to(self, front_end: FrontEnd) -> None:
        """It hears of each change from elsewhere, and of each write that turned out otherwise."""
        self.engine.updates.front_end = front_end

    async def flush(self) -> None:
        """Return once the store has every change. After an error they are still queued."""
        await self.engine.flusher.everything("", Until.TIDY)

    def _file_mode(self) -> int:
        return stat.S_IFREG | self.engine.settings.default_mode(is_dir=False)

    def _kind(self, path: str) -> str:
        if (kind := self.engine.view.kind(path)) is None:
            raise NotFound(f"there is no {path!r}")
        return kind

    async def _look_to_change(self, path: str, look: Callable[[str], Awaitable[None]]) -> None:
        if self.engine.settings.read_only:
            raise ReadOnly("the brain was opened read-only")
        self.engine.check_name(path)
        await look(path)

    async def _prepare_removal(self, path: str) -> None:
        await self._look_to_change(path, self.engine.look)
        if self._kind(path) == "dir":
            await self.engine.look_below(path)

    async def _prepare(self, path: str, size: int) -> None:
        """Make sure that `path` can hold a file of this size."""
        if size > MAX_FILE_SIZE:
            raise TooLarge(f"{path!r} would have over {MAX_FILE_SIZE} bytes")
        await self._look_to_change(path, self.engine.look)
        kind = self.engine.view.kind
        if kind(path) not in (None, "file") or any(
            kind(p) not in (None, "dir") for p in ancestors(path)
        ):
            raise Invalid(f"{path!r} cannot be a file, since something else is in its way")
