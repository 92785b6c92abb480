"""What history has observed and has not written yet. Nothing here waits or writes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from brainfs.engine.history.records import (
    Action,
    Detail,
    Mode,
    ModeObservation,
    NonFile,
    Observation,
    Source,
)
from brainfs.engine.history.wipes import FEWEST_FILES
from brainfs.engine.replica.cache import Cache
from brainfs.engine.signal import Signal
from brainfs.stores.paths import ancestors, is_within

# For how many seconds longer than others a log with several writers waits for its bytes.
_TAILS_WAIT = 30.0


@dataclass(slots=True)
class WaitingObservation:
    """A change that waits for its bytes, for a listing, or for the other half of a rename."""

    observation: Observation
    since: float
    # The path had no file, so this may be the other half of a deletion.
    is_new: bool = False


class ObservationQueue:
    """The recorder fills it, and the keeper empties it. Each path's versions stay in order.

    It holds on to the bytes of each version until the keeper has taken it to be written.
    """

    def __init__(self, cache: Cache, mode_of: Callable[[str], Mode | None]) -> None:
        self.has_work = Signal()
        # The only copy of an earlier version is in the queue.
        self.urgent = False
        # First sights, which can be written at leisure since the cache has their bytes too.
        self.found: dict[str, Observation] = {}
        self.waiting: dict[str, WaitingObservation] = {}
        # Paths with a version that has stopped waiting for its bytes, and is not written yet.
        self.bare: set[str] = set()
        self._cache = cache
        self._mode_of = mode_of
        self._ready: list[Observation] = []
        self._with_bytes: set[str] = set()
        self._details: list[Detail] = []
        self._noted_folders: set[str] = set()

    def discard(self) -> None:
        """Let go of all that is queued. `Recorder.begin` finds what it can of it again."""
        self.found, self.waiting, self._ready, self._details = {}, {}, [], []
        self._with_bytes, self._noted_folders, self.urgent = set(), set(), False

    # Filling it.

    def add(self, observation: Observation) -> None:
        self._ready.append(observation)
        if observation.data or observation.tails:
            self._with_bytes.add(observation.path)
        elif observation.entry and observation.source is Source.ELSEWHERE:
            self.bare.add(observation.path)

    def add_modes(self, path: str, time: int) -> None:
        """Note the modes of `path` and of the folders above it."""
        for step in (path, *ancestors(path)):
            if step != path and step in self._noted_folders:
                break
            if mode := self._mode_of(step):
                self._details.append(ModeObservation(step, time, mode))
            self._noted_folders.update([step] if step != path else ())

    def add_nonfile(self, nonfile: NonFile) -> None:
        self._details.append(nonfile)
        self.has_work.fire()

    def release(self, path: str) -> None:
        """What waits at `path` waits no longer."""
        if waiting := self.waiting.pop(path, None):
            self.add(waiting.observation)
            self.has_work.fire()

    def make_way(self, path: str) -> None:
        """Whatever is known of `path` goes ahead of its next version."""
        if found := self.found.pop(path, None):
            self._ready.append(found)
            self.add_modes(path, found.time)
            self.urgent |= found.data is not None
        self.release(path)
        self.urgent |= path in self._with_bytes

    # Looking at it.

    def observations(self, found_at: Iterable[str] = ()) -> list[Observation]:
        """The first sights of the paths `found_at`, and then all changes."""
        found = filter(None, map(self.found.get, found_at))
        return [*found, *self._ready, *(waiting.observation for waiting in self.waiting.values())]

    def paths(self) -> set[str]:
        return {*self.found, *(observation.path for observation in self.observations())}

    @property
    def has_changes(self) -> bool:
        return bool(self._ready or self.waiting or self._details)

    @property
    def has_losses(self) -> bool:
        """Whether something is queued that may call for an alert."""
        deletions = sum(observation.entry is None for observation in self.observations())
        return deletions >= FEWEST_FILES or any(s.action is Action.REPLACED for s in self._ready)

    # Emptying it.

    def take_changes(self, before: float, top: str = "") -> tuple[list[Observation], list[Detail]]:
        """Take all that is ready. What has waited at or below `top` since `before` is too."""
        for path, waiting in list(self.waiting.items()):
            observation = waiting.observation
            # Without the bytes, this mount's appends could not be told from those of others.
            patience = (
                _TAILS_WAIT if observation.tails and observation.source is not Source.SENT else 0
            )
            is_due = waiting.since + patience <= before and is_within(path, top)
            is_foreign = observation.entry and observation.source is not Source.SENT
            if is_foreign and (cached := self._cache.known(path)):
                observation.data = cached.blob
            if is_due or observation.data:
                self.release(path)
        if not any(waiting.is_new for waiting in self.waiting.values()):
            for path in [path for path, w in self.waiting.items() if not w.observation.entry]:
                self.release(path)
        ready, self._ready, self._with_bytes, self.urgent = self._ready, [], set(), False
        return ready, self._take_details()

    def take_found(
        self, most: int, top: str = "", *, with_bytes: bool = False
    ) -> tuple[list[Observation], list[Detail]]:
        taken: list[Observation] = []
        for path, observation in self.found.items():
            if len(taken) == most:
                break
            if (observation.data or not with_bytes) and is_within(path, top):
                taken.append(observation)
        for observation in taken:
            del self.found[observation.path]
            self.add_modes(observation.path, observation.time)
        return taken, self._take_details()

    def _take_details(self) -> list[Detail]:
        details, self._details, self._noted_folders = self._details, [], set()
        return details
