"""What all the parts of sending work with."""

from brainfs.engine.journal.database import Journal
from brainfs.engine.journal.pending import Pending
from brainfs.engine.journal.view import View
from brainfs.engine.replica.replica import Replica
from brainfs.engine.sending.pace import Pace
from brainfs.engine.sending.progress import Progress


class Context:
    """What is to be sent (`overlay`, `pending`), where to (`replica`), and how that is going."""

    def __init__(self, view: View, journal: Journal, pending: Pending, replica: Replica) -> None:
        self.view = view
        self.overlay = view.overlay
        self.journal = journal
        self.pending = pending
        self.replica = replica
        self.connection = replica.connection
        self.pace = Pace(self.connection.store)
        self.progress = Progress(self.connection)
