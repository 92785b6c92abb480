"""The files that programs have open."""

from dataclasses import dataclass

from brainfs.vfs.edits.view import View
from brainfs.vfs.interface import Stat
from brainfs.vfs.nodes import Node
from brainfs.vfs.replica.blobs import EMPTY, Blob, BlobPool, Body, Draft


@dataclass(eq=False)
class OpenFile:
    """What all handles on one file share."""

    # The attributes last shown, which stay if the file is deleted.
    shown: Stat
    handles: int = 0
    writers: int = 0
    # The content last shown, which stays readable if the file is deleted.
    body: Body | Draft | None = None
    # The content that a program with the file open for writing last saw. Its edit starts there.
    start: Blob | None = None
    # The content of a file that has lost its name.
    orphan: Draft | None = None
    # It lost its name on the store, and not through the kernel.
    vanished: bool = False
    # Bytes written since the last time it was queued, and when the first of them came.
    unsent: int = 0
    unsent_since: float = 0.0
    appending: bool = True
    # It was cut to nothing, so what it holds replaces the file and does not edit it.
    emptied: bool = False


class OpenFiles(dict[Node, OpenFile]):
    def __init__(self, view: View, pool: BlobPool) -> None:
        self._view = view
        self._pool = pool

    def let_go(self, node: Node) -> bool:
        """The store has lost the file. False if it keeps its name, as an edit beats a delete."""
        state = self.get(node)
        if state and not state.writers:
            self.orphan(node, state.body)
            state.vanished = True
        return not (state and state.writers)

    def orphan(self, node: Node, body: Body | Draft | None) -> None:
        """The file has lost its name. Its handles go on with a private copy."""
        if state := self.get(node):
            body = body or state.body or Body(EMPTY)
            if isinstance(body, Body):
                body = Draft(self._pool, self._view.flatten(body))
                body.mtime_ns = state.shown.mtime_ns
            state.orphan = body

    def last_stat(self, node: Node) -> Stat | None:
        """Describe an open file that no path shows."""
        state = self.get(node)
        if state is None:
            return None
        body = state.orphan or state.body
        mtime = state.orphan.mtime_ns if state.orphan else state.shown.mtime_ns
        return state.shown._replace(size=body.size if body else 0, mtime_ns=mtime, valid_until=0)
