"""Puts the engine's parts together, and keeps their background work running."""

import contextlib
import functools
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import TYPE_CHECKING, NamedTuple

import trio

from brainfs.engine.brain import Brain
from brainfs.engine.data.settings import Settings
from brainfs.engine.journal.database import Journal
from brainfs.engine.journal.metadata import Metadata
from brainfs.engine.journal.overlay import Overlay
from brainfs.engine.journal.pending import Pending
from brainfs.engine.journal.rebase import Rebaser
from brainfs.engine.journal.sidecar import SidecarFile
from brainfs.engine.journal.updates import Updates
from brainfs.engine.journal.view import View
from brainfs.engine.journal.writer import Writer
from brainfs.engine.ledger import Ledger
from brainfs.engine.replica.connection import Connection
from brainfs.engine.replica.replica import Replica
from brainfs.engine.restating import Restater
from brainfs.engine.rollbacks import Rollbacks
from brainfs.engine.sending.flusher import Flusher
from brainfs.engine.sending.metadata import MetadataSender
from brainfs.engine.sending.outbox import Outbox
from brainfs.engine.sending.sender import Sender
from brainfs.engine.sending.waiting import Waiter
from brainfs.stores.interface import Store
from brainfs.stores.tasks import keep_running

if TYPE_CHECKING:
    from brainfs.engine.history.keeper import HistoryKeeper

_CHORE_PERIOD = 0.5
_LOW_SPACE = 16 * 1024 * 1024


class Opened(NamedTuple):
    """A front end gets `brain`. The daemon hands the rest to the commands that need more."""

    brain: Brain
    view: View
    replica: Replica
    outbox: Outbox
    waiter: Waiter
    # None if no history is kept. Whoever opens the brain has to run it.
    history: "HistoryKeeper | None"


@contextlib.asynccontextmanager
async def open_brain(store: Store, journal: Journal, settings: Settings) -> AsyncIterator[Opened]:
    """Nothing waits before the block begins, so followers that join then miss no change."""
    async with trio.open_nursery() as nursery, contextlib.AsyncExitStack() as stack:
        pool, connection, pending = journal.pool, Connection(store), Pending()
        replica = Replica(connection, journal.folder, pool, settings, nursery)
        for end in (pool.collect, replica.close, nursery.cancel_scope.cancel):
            stack.callback(end)
        pool.find_leftovers()
        overlay = Overlay(journal, settings, replica.followers, replica.tree.file)
        metadata = Metadata(settings, overlay, store.disk)
        view = View(
            overlay, metadata, replica.tree, replica.cache, replica.freshness, pool, settings
        )
        updates = Updates(view, replica.cache, connection)
        replica.followers.end_with(updates)
        sidecar_file = SidecarFile(view, pending, replica.freshness, replica, updates)
        stack.enter_context(replica.followers.joined_by(sidecar_file))
        metadata_sender = MetadataSender(view, sidecar_file, replica, connection)
        sender = Sender(view, journal, pending, replica, updates, metadata_sender.prepare)
        flusher = Flusher(view, pending, sidecar_file, metadata_sender, sender.waiter)

        history, past = None, None
        if settings.history and settings.history_size:
            # A daemon loads these while its start waits for the store.
            from brainfs.engine.history.past import RecordedPast
            from brainfs.engine.with_history import keeping_history

            look_inside = functools.partial(sidecar_file.along_with, replica.look_inside)
            history = stack.enter_context(
                keeping_history(journal.folder, view, replica, look_inside)
            )
            past = RecordedPast(history)
        had = history.had if history else lambda path, data: False
        rebaser = Rebaser(view, had)
        writer = Writer(view, rebaser, pending, updates, store.traits.longest_path)
        ledger = Ledger(journal, overlay)
        restater = Restater(view, sidecar_file, writer, updates)
        rollbacks = Rollbacks(journal, view, replica, writer, restater, had)
        stack.enter_context(replica.followers.joined_by(rollbacks))
        stack.callback(_leave_bookmark, journal)
        brain = Brain(
            view,
            replica,
            sidecar_file,
            updates,
            writer,
            pending,
            flusher,
            sender.outbox,
            ledger,
            past,
            rollbacks,
        )

        chores = functools.partial(_do_chores, replica, overlay, journal)
        tasks: list[Callable[[], Awaitable[None]]]
        tasks = [connection.run, *replica.tasks(), sidecar_file.run, rollbacks.run, chores]
        if not settings.read_only:
            writer.undo_interrupted_saves()
            tasks += [*sender.tasks, metadata_sender.run]
        for task in tasks:
            nursery.start_soon(keep_running, task)
        yield Opened(brain, view, replica, sender.outbox, sender.waiter, history)


def _leave_bookmark(journal: Journal) -> None:
    with contextlib.suppress(OSError):
        journal.write_position()


async def _do_chores(replica: Replica, overlay: Overlay, journal: Journal) -> None:
    pool = journal.pool
    while True:
        await trio.sleep(_CHORE_PERIOD)
        try:
            replica.save()
            _leave_bookmark(journal)
            if overlay.changes and pool.free_bytes() < _LOW_SPACE:
                replica.cache.make_room()
            while pool.garbage:
                pool.collect(100)
                await trio.lowlevel.checkpoint()
        except OSError as error:
            replica.connection.record_error(error)
