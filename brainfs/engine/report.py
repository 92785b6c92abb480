"""The state of a brain on this machine, as `brainfs status` gives it."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Queued:
    """One piece of unsent work. `age` is in seconds, and `refusal` is the store's reason."""

    path: str
    action: str
    age: float
    refusal: str | None


@dataclass(frozen=True)
class Report:
    """Whether the store is there, and what is unsent or needs a person's attention."""

    connected: bool
    problem: str | None = None
    last_error: str | None = None
    events: bool = False
    queue: list[Queued] = field(default_factory=list)
    conflicts: list[str] = field(default_factory=list)
    # For each path where a commit may have overwritten somebody's write, when that was.
    overwrites: dict[str, float] = field(default_factory=dict)
