"""The requests with which a command keeps a folder open that has no daemon."""

from brainfs.daemon.messages import Request


class Stay(Request[list[str], None]):
    """Keeps the folder open until the client hangs up or departs. Its one update has warnings."""

    # A random name for the command.
    ticket: str
    only_reads: bool
    # Nothing may be sent before the command has had a text forgotten.
    erases: bool = False


class Depart(Request[None, None]):
    """Ends a stay. The last one gets no reply: the connection ends once the state is safe."""

    ticket: str
