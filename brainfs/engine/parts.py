"""Puts the engine's parts together, and keeps their background work running."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable

import trio

from brainfs.engine.data.report import Report
from brainfs.engine.data.settings import Settings
from brainfs.engine.journal.database import Journal
from brainfs.engine.journal.metadata import Metadata
from brainfs.engine.journal.overlay import Overlay
from brainfs.engine.journal.pending import Pending
from brainfs.engine.journal.sidecar import SidecarFile
from brainfs.engine.journal.updates import Updates
from brainfs.engine.journal.view import View
from brainfs.engine.journal.writer import Writer
from brainfs.engine.ledger import Ledger
from brainfs.engine.replica.connection import Connection
from brainfs.engine.replica.known import Known
from brainfs.engine.replica.replica import Replica
from brainfs.engine.sending.flusher import Flusher
from brainfs.engine.sending.metadata import MetadataSender
from brainfs.engine.sending.sender import Sender
from brainfs.stores.errors import Invalid, StoreError
from brainfs.stores.interface import Store, Usage
from brainfs.stores.merge import is_conflict_copy
from brainfs.stores.paths import SIDECAR, check_path, is_reserved
from brainfs.stores.tasks import keep_running, together

_CHORE_PERIOD = 0.5
_LOW_SPACE = 16 * 1024 * 1024


class Engine:
    """The parts behind a `Brain`, for the mount and the daemon, which need more than its face.

    `view` says what each path holds, `writer` changes that, and `flusher` waits for the store.
    """

    def __init__(
        self, store: Store, journal: Journal, settings: Settings, nursery: trio.Nursery
    ) -> None:
        self.settings = settings
        self.pool = pool = journal.pool
        self.connection = connection = Connection(store)
        self.known = known = Known(journal.folder, pool, settings, local=store.traits.local)
        self.followers = followers = known.followers
        pool.find_leftovers()
        self.overlay = overlay = Overlay(journal, settings, followers, known.tree.file)
        self.metadata = metadata = Metadata(settings, overlay, store.disk)
        self.pending = pending = Pending()
        self.view = view = View(overlay, metadata, known)
        self.updates = updates = Updates(view, known.cache, connection)
        followers.end_with(updates)
        self.replica = replica = Replica(connection, known, nursery)
        self.writer = Writer(view, pending, updates, store.traits.longest_path)
        self.sidecar_file = sidecar_file = SidecarFile(
            view, pending, known.freshness, replica, updates
        )
        self.metadata_sender = metadata_sender = MetadataSender(
            view, sidecar_file, replica, connection
        )
        self._sender = sender = Sender(
            view, journal, pending, replica, updates, metadata_sender.prepare
        )
        self.outbox, self.waiter = sender.outbox, sender.waiter
        self.flusher = Flusher(view, pending, sidecar_file, metadata_sender, sender.waiter)
        self.ledger = Ledger(journal, overlay)

    @classmethod
    @contextlib.asynccontextmanager
    async def running(
        cls, store: Store, journal: Journal, settings: Settings
    ) -> AsyncIterator["Engine"]:
        async with trio.open_nursery() as nursery:
            engine = cls(store, journal, settings, nursery)
            tasks = [
                engine.connection.run,
                *engine.replica.tasks(),
                engine.sidecar_file.run,
                engine._do_chores,
            ]
            if not settings.read_only:
                engine.writer.undo_interrupted_saves()
                tasks += [*engine._sender.tasks, engine.metadata_sender.run]
            for task in tasks:
                nursery.start_soon(keep_running, task)
            try:
                with engine.followers.joined_by(engine.sidecar_file):
                    yield engine
            finally:
                nursery.cancel_scope.cancel()
                engine.replica.save()
                engine.known.snapshot.close()
                journal.pool.collect()

    async def _do_chores(self) -> None:
        pool = self.pool
        while True:
            await trio.sleep(_CHORE_PERIOD)
            try:
                self.replica.save()
                if self.overlay.changes and pool.free_bytes() < _LOW_SPACE:
                    self.known.cache.make_room()
                while pool.garbage:
                    pool.collect(100)
                    await trio.lowlevel.checkpoint()
            except OSError as error:
                self.connection.record_error(error)

    # Each of these asks the store, unless what is known is fresh or the store is away.

    async def look(self, path: str) -> None:
        if origin := self.view.to_check(path):
            await self._with_sidecar(self.replica.look, origin)

    async def look_inside(self, folder: str) -> None:
        await self._with_sidecar(self.replica.look_inside, folder)

    async def look_below(self, folder: str) -> None:
        await self._with_sidecar(self.replica.look_below, folder)

    async def _with_sidecar(self, look: Callable[[str], Awaitable[None]], path: str) -> None:
        if self.sidecar_file.is_fresh():
            await look(path)
        else:
            await together(lambda: look(path), self.sidecar_file.refresh)

    def check_name(self, path: str) -> None:
        """Raise `Invalid` unless the brain can hold something at `path`."""
        check_path(path, self.connection.store.traits.longest_path)
        if is_reserved(path) or path == SIDECAR:
            raise Invalid(f"{path!r} has a name that brain servers keep for themselves")

    def report(self) -> Report:
        problem, revived = self.connection.problem, self.outbox.remarks("revived")
        return Report(
            connected=problem is None,
            problem=None if problem is None else str(problem),
            last_error=self.connection.last_error,
            events=self.connection.following,
            queue=self.outbox.queue(),
            conflicts=sorted(
                entry.path
                for entry in self.known.tree.files_below("")
                if (is_conflict_copy(entry.path) or entry.path in revived)
                and self.view.kind(entry.path)
            ),
            overwrites=self.outbox.remarks("overwrite"),
        )

    async def usage(self) -> Usage:
        if self.connection.problem is None:
            with contextlib.suppress(StoreError), trio.move_on_after(1):
                if usage := await self.connection.store.usage():
                    return usage
        return Usage(self.replica.count(""), self.known.tree.total_size)

    def let_go_of_the_past(self, is_meant: Callable[[str], bool]) -> None:
        """Stop referring to these paths' earlier contents, so that their blobs can be removed."""
        for let_go in (
            self.updates.front_end.forget,
            self.writer.rebaser.forget_removals,
            self.outbox.forget_commits,
        ):
            let_go(is_meant)
