"""One edit of one file, from its first write until it is queued to be sent."""

import enum
from dataclasses import dataclass

import trio

from brainfs.mount.interface import UNSEEN, Program


class State(enum.IntEnum):
    """How far an edit has got. It decides whether the draft may be journalled or sent."""

    # Nothing has been written that is not queued.
    IDLE = enum.auto()
    # The file has been cut to nothing. A `close` does not publish that, since a shell closes a
    # duplicate descriptor before its command writes.
    EMPTIED = enum.auto()
    # It was emptied and is being written anew. A part of the new text is no version of the file.
    REWRITING = enum.auto()
    # A rewrite has run out of space. Unless a later write works, the file stays as it was.
    STARVED = enum.auto()
    # It is new, or is being written in place. Whatever it holds is a version of the file.
    PATCHING = enum.auto()
    # All is in the journal, and waits for the last `close`.
    JOURNALLED = enum.auto()


class EditAction(enum.IntEnum):
    """What takes an edit from one `State` to the next."""

    WRITE = enum.auto()
    EMPTY = enum.auto()
    RUN_OUT_OF_SPACE = enum.auto()
    # A `close`, a rename or an append has put the content into the journal.
    JOURNAL = enum.auto()
    # It is queued, or given up, or its file has lost its name.
    FINISH = enum.auto()


# Where a write leads, and where one that fails for lack of space does.
_AFTER_WRITE = {
    State.IDLE: (State.PATCHING, State.PATCHING),
    State.EMPTIED: (State.REWRITING, State.STARVED),
    State.REWRITING: (State.REWRITING, State.STARVED),
    State.STARVED: (State.REWRITING, State.STARVED),
    State.PATCHING: (State.PATCHING, State.PATCHING),
    State.JOURNALLED: (State.PATCHING, State.PATCHING),
}
TRANSITIONS = {
    state: {
        EditAction.WRITE: written,
        EditAction.RUN_OUT_OF_SPACE: failed,
        EditAction.EMPTY: State.EMPTIED,
        EditAction.JOURNAL: State.JOURNALLED,
        EditAction.FINISH: State.IDLE,
    }
    for state, (written, failed) in _AFTER_WRITE.items()
}


@dataclass(eq=False)
class Edit:
    """All handles on one file share it. The overlay has a draft exactly while `has_draft`."""

    state: State = State.IDLE
    # Who began the draft, and whether that made the file.
    program: Program = UNSEEN
    is_creation: bool = False
    # The bytes written since it was last queued, when the first came, and whether all were appends.
    unsent: int = 0
    unsent_since: float = 0.0
    only_appends: bool = True

    @property
    def has_draft(self) -> bool:
        return self.state not in (State.IDLE, State.JOURNALLED)

    @property
    def is_partial(self) -> bool:
        """Whether the draft must not replace the file unless the program closes or syncs it."""
        return self.state in (State.EMPTIED, State.REWRITING, State.STARVED)

    def after(self, action: EditAction) -> None:
        self.state = TRANSITIONS[self.state][action]
        self.is_creation &= self.has_draft
        if action is EditAction.FINISH:
            self.unsent = 0

    def count(self, size: int, *, appended: bool) -> None:
        if not self.unsent:
            self.unsent_since, self.only_appends = trio.current_time(), True
        self.unsent += size
        self.only_appends &= appended
