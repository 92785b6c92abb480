"""Puts the parts of sending together."""

from collections.abc import Awaitable, Callable

from brainfs.engine.journal.database import Journal
from brainfs.engine.journal.pending import Pending
from brainfs.engine.journal.updates import Updates
from brainfs.engine.journal.view import View
from brainfs.engine.replica.connection import Connection
from brainfs.engine.replica.replica import Replica
from brainfs.engine.sending.flight import Flight
from brainfs.engine.sending.outbox import Outbox
from brainfs.engine.sending.overwrites import Overwrites
from brainfs.engine.sending.pace import Pace
from brainfs.engine.sending.planner import Planner
from brainfs.engine.sending.progress import Progress
from brainfs.engine.sending.rescues import Rescuer
from brainfs.engine.sending.set_aside import SetAsideFiles
from brainfs.engine.sending.uploader import Uploader
from brainfs.engine.sending.uploads import Uploads
from brainfs.engine.sending.waiting import Waiter


class Sender:
    def __init__(
        self,
        view: View,
        journal: Journal,
        pending: Pending,
        replica: Replica,
        connection: Connection,
        updates: Updates,
    ) -> None:
        overlay = view.overlay
        pace, progress, pool = Pace(connection.store), Progress(connection), journal.pool
        uploads = Uploads(overlay, pending, connection, progress)
        asides = SetAsideFiles(overlay, replica, connection, pace, progress)
        overwrites = Overwrites(overlay, replica.traffic, progress)
        flight = Flight(
            overlay,
            journal,
            pending,
            replica,
            connection,
            updates,
            pace,
            uploads,
            asides,
            overwrites,
        )
        planner = Planner(view, overlay, replica, pace, pool)
        rescuer = Rescuer(view, overlay, replica, asides, pool)
        self.uploader = uploader = Uploader(
            overlay,
            pending,
            connection,
            progress,
            pace,
            uploads,
            overwrites,
            planner,
            rescuer,
            flight,
        )
        troubled = uploader.troubled_rescues
        self.waiter = Waiter(
            overlay, journal, pending, connection, progress, asides, overwrites, troubled
        )
        self.outbox = Outbox(view, overlay, pending, replica, updates, self.waiter, troubled)
        # What has to run for as long as a writable mount does.
        self.tasks: list[Callable[[], Awaitable[None]]] = [
            *(uploader.run, uploader.listen, uploads.run),
            *(asides.run, overwrites.run),
        ]
