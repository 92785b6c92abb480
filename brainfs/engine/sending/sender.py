"""Puts the parts of sending together."""

from collections.abc import Awaitable, Callable, Iterable

from brainfs.engine.journal.database import Journal
from brainfs.engine.journal.pending import Pending
from brainfs.engine.journal.updates import Updates
from brainfs.engine.journal.view import View
from brainfs.engine.replica.replica import Replica
from brainfs.engine.sending.committer import Committer
from brainfs.engine.sending.context import Context
from brainfs.engine.sending.flight import Flight
from brainfs.engine.sending.outbox import Outbox
from brainfs.engine.sending.overwrites import Overwrites
from brainfs.engine.sending.planner import Planner
from brainfs.engine.sending.rescues import Rescuer
from brainfs.engine.sending.set_aside import SetAsideFiles
from brainfs.engine.sending.uploads import Uploads
from brainfs.engine.sending.waiting import Waiter


class Sender:
    """Runs sending's four lanes: commits, large uploads, and the two checks after a commit."""

    def __init__(
        self,
        view: View,
        journal: Journal,
        pending: Pending,
        replica: Replica,
        updates: Updates,
        prepare: Callable[[Iterable[str]], None],
    ) -> None:
        context = Context(view, journal, pending, replica)
        uploads, asides, overwrites = Uploads(context), SetAsideFiles(context), Overwrites(context)
        flight = Flight(context, updates, uploads, asides, overwrites)
        planner, rescuer = Planner(context), Rescuer(context, asides)
        self.committer = Committer(context, uploads, overwrites, planner, rescuer, flight, prepare)
        self.waiter = Waiter(context, asides, overwrites)
        self.outbox = Outbox(context, updates, self.waiter)
        # What has to run for as long as the brain is open for writing.
        self.tasks: list[Callable[[], Awaitable[None]]] = [
            *(self.committer.run, self.committer.listen, uploads.run),
            *(asides.run, overwrites.run),
        ]
