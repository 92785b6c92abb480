"""Puts the parts of sending together."""

from collections.abc import Awaitable, Callable, Iterable

from brainfs.engine.journal.database import Journal
from brainfs.engine.journal.pending import Pending
from brainfs.engine.journal.updates import Updates
from brainfs.engine.journal.view import View
from brainfs.engine.replica.replica import Replica
from brainfs.engine.sending.committer import Committer
from brainfs.engine.sending.flight import Flight
from brainfs.engine.sending.outbox import Outbox
from brainfs.engine.sending.pace import Pace
from brainfs.engine.sending.planner import Planner
from brainfs.engine.sending.progress import Progress
from brainfs.engine.sending.reviews import Reviews
from brainfs.engine.sending.schedule import Schedule
from brainfs.engine.sending.uploads import Uploads
from brainfs.engine.sending.waiting import Waiter


class Sender:
    """Runs sending's lanes: commits, large uploads, and the removal of what commits leave."""

    def __init__(
        self,
        view: View,
        journal: Journal,
        pending: Pending,
        replica: Replica,
        updates: Updates,
        prepare: Callable[[Iterable[str]], None],
    ) -> None:
        overlay, connection = view.overlay, replica.connection
        pace, progress = Pace(connection.store), Progress(connection)
        uploads = Uploads(overlay, pending, connection, progress)
        reviews = Reviews(view, replica, progress, pace)
        committer = Committer(
            overlay,
            pending,
            connection,
            progress,
            pace,
            uploads,
            Schedule(overlay, pending, pace, uploads),
            Planner(view, replica, pace),
            Flight(overlay, journal, pending, replica, updates, pace, uploads),
            reviews,
            view.forgotten,
            prepare,
        )
        self.waiter = Waiter(overlay, journal, pending, connection, progress, reviews)
        self.outbox = Outbox(view, pending, replica, updates, self.waiter)
        # What has to run for as long as the brain is open for writing.
        self.tasks: list[Callable[[], Awaitable[None]]] = [committer.run, uploads.run]
        if guard := connection.store.guard:
            self.tasks += [guard.run, reviews.run]
