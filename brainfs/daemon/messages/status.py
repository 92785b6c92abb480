"""The state of a daemon, whose fields are the keys of `brainfs status --json`."""

from msgspec import Struct, field

from brainfs.daemon.messages import PathRequest, Request
from brainfs.engine.data.report import Queued


class Alert(Struct, omit_defaults=True):
    """Something that needs the user's attention."""

    kind: str
    message: str
    # The shell command that mends it.
    command: str | None
    time: str | None = None
    path: str | None = None


class Refused(Struct):
    """A change that the store will not take."""

    path: str
    reason: str


class Overwrite(Struct):
    """A commit that may have overwritten another writer."""

    path: str
    time: str


class Problem(Struct):
    """A file of an attached folder that cannot be synced, or is passed over."""

    path: str
    cause: str


class Held(Struct):
    """How much of what is below a path is on this machine."""

    files: int
    bytes: int
    files_here: int
    bytes_here: int
    # The cache size that all of it takes.
    needs: int


class ReplicaStatus(Held):
    """The same for the whole brain, and whether that is enough to go offline."""

    listed: bool
    fits: bool
    ready_offline: bool


class EmbeddingStatus(Struct):
    """How far search by meaning has come."""

    model: str
    files: int
    embedded: int
    problem: str | None


class HistoryStatus(Struct):
    """History's size on the disk, what stops it, and earlier ones that were set aside."""

    bytes: int
    problem: str | None
    set_aside: list[str]


class ReviewStatus(Struct):
    """The proposals that wait on the server. A token that may not decide sees only its own."""

    waiting: int
    oldest_waiting_seconds: float | None
    may_decide: bool


class Status(Struct):
    """The control socket fills in the first fields, and each part of the daemon its own."""

    mountpoint: str
    # None for a folder that has no daemon.
    pid: int | None
    version: str
    brain: str
    server: str
    read_only: bool
    attached: bool
    state_dir: str
    log: str
    damaged_journals: list[str] = field(default_factory=list)
    connected: bool = False
    problem: str | None = None
    events: bool = False
    pending: int = 0
    oldest_pending_seconds: float | None = None
    queue: list[Queued] = field(default_factory=list)
    refused: list[Refused] = field(default_factory=list)
    conflicts: list[str] = field(default_factory=list)
    possible_overwrites: list[Overwrite] = field(default_factory=list)
    last_error: str | None = None
    alerts: list[Alert] = field(default_factory=list)
    replica: ReplicaStatus | None = None
    embedding: EmbeddingStatus | None = None
    history: HistoryStatus | None = None
    review: ReviewStatus | None = None
    # These four are only for an attached folder.
    halted: str | None = None
    to_compare: int = 0
    problems: list[Problem] = field(default_factory=list)
    passed_over: list[Problem] = field(default_factory=list)


class GetStatus(Request[None, Status]):
    """Asks how the daemon is."""


class Leave(Request[Status, None]):
    """The client is about to unmount or detach, and hangs up if that fails.

    The first update tells it to go ahead. The second comes when the daemon has sent what it could.
    """


class Fetch(PathRequest[Held, Held]):
    """Waits until all that is below `path` is on this machine."""
