"""When each change is due to go out, and which ones are held back or failing."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import trio

from brainfs.system.waking import Signal
from brainfs.text.editors import is_fleeting

# From a file's last close to its batch. It lets a save's steps collapse into their net effect.
DELAY = 0.07
_LINGER = 2.0


def delay_for(path: str) -> float:
    """How long a closed file waits. One that an editor is about to remove need never be sent."""
    return _LINGER if is_fleeting(path) else DELAY


@dataclass
class Trouble:
    """A change that failed by itself."""

    error: Exception
    attempts: int
    retry_at: float
    refused: bool


class Pending:
    """The timetable of unsent changes. It is only in memory: after a restart, all are due."""

    def __init__(self) -> None:
        self.due: dict[str, float] = {}
        # Journalled by a `close` that may not be the file's last, so perhaps half-written.
        self.held: set[str] = set()
        self.troubles: dict[str, Trouble] = {}
        # The same for followups, by their keys.
        self.followup_troubles: dict[str, Trouble] = {}
        self._wakeup = Signal()
        self._alarm = math.inf
        self._waiters = 0

    def add(self, path: str, delay: float = DELAY) -> None:
        due = min(self.due.get(path, math.inf), trio.current_time() + delay)
        self.due[path] = due
        self.held.discard(path)
        if due < self._alarm:
            self._alarm = due
            self._wakeup.fire()

    def renew(self, path: str, delay: float = DELAY) -> None:
        """The change at `path` is a new one, which has not been waiting or failing."""
        self.forget(path)
        self.add(path, delay)

    def forget(self, path: str) -> None:
        self.due.pop(path, None)
        self.troubles.pop(path, None)
        self.held.discard(path)

    def hurry(self, paths: Iterable[str]) -> None:
        """Send `paths` now, along with all that is closed and only waiting out its delay."""
        soon = trio.current_time() + DELAY
        self.due.update((path, 0.0) for path, due in self.due.items() if due <= soon)
        urgent = dict.fromkeys(paths, 0.0)
        self.held -= urgent.keys()
        # A batch is filled in this order.
        self.due = urgent | {path: due for path, due in self.due.items() if path not in urgent}
        self._wakeup.fire()

    def when(self, path: str) -> float:
        trouble = self.troubles.get(path)
        return max(self.due[path], trouble.retry_at) if trouble else self.due[path]

    def wake(self) -> None:
        """Something that was due may have become ready to go."""
        self._wakeup.fire()

    @contextlib.contextmanager
    def awaited(self) -> Iterator[None]:
        """Somebody waits for changes to be sent, so there is no `rest`."""
        self._waiters += 1
        self._wakeup.fire()
        try:
            yield
        finally:
            self._waiters -= 1

    async def rest(self, until: float) -> None:
        """Let changes gather."""
        while not self._waiters and trio.current_time() < until:
            await self._wakeup.wait(until)

    async def wait(self, until: float) -> None:
        """Return at `until`, or when something has become due before that."""
        self._alarm = until
        await self._wakeup.wait(until)
