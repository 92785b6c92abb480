"""Waiting until the store has changes, as `fsync` and `brainfs sync` do."""

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator

import trio

from brainfs.engine.data.report import Until
from brainfs.engine.journal.database import Journal
from brainfs.engine.journal.followups import Displacement, Unreviewed, Upload
from brainfs.engine.journal.overlay import Overlay
from brainfs.engine.journal.pending import Pending
from brainfs.engine.journal.records import Change
from brainfs.engine.replica.connection import Connection
from brainfs.engine.sending.progress import Lane, Progress
from brainfs.engine.sending.reviews import Reviews
from brainfs.stores.errors import Busy, Unavailable

# A wait fails when this many rounds that began after it have failed.
_SETBACKS = 2
_LONGEST_BUSY = 30.0
# Once all have been hurried, a wait looks only at the head of a long queue after each batch.
_LOOKED_AT = 2048


class _Patience:
    """Counts the rounds of work that have failed since a wait began."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._began = trio.current_time()
        self._failed: set[tuple[Lane, float]] = set()

    async def wait(self, lanes: Collection[Lane]) -> None:
        for lane in lanes:
            if setback := self._progress.setbacks.get(lane):
                error, when = setback
                if isinstance(error, Busy):
                    if trio.current_time() + error.retry_after - self._began > _LONGEST_BUSY:
                        raise error
                elif when >= self._began:
                    self._failed.add((lane, when))
                if sum(other == lane for other, _ in self._failed) >= _SETBACKS:
                    raise error
            else:
                self._failed = {failed for failed in self._failed if failed[0] != lane}
        self._progress.poke()
        await self._progress.made.wait(trio.current_time() + 0.5)


class Waiter:
    """Waits for changes to reach the store. If they cannot, it makes them safe on this disk."""

    def __init__(
        self,
        overlay: Overlay,
        journal: Journal,
        pending: Pending,
        connection: Connection,
        progress: Progress,
        reviews: Reviews,
    ) -> None:
        self._overlay = overlay
        self._journal = journal
        self._pending = pending
        self._connection = connection
        self._progress = progress
        self._reviews = reviews

    def refusal(self, path: str) -> Exception | None:
        """A renamed file's delete shares the fate of its new name."""
        for candidate in (path, self._overlay.successors.get(path, path)):
            trouble = self._pending.troubles.get(candidate)
            if trouble and trouble.refused:
                return trouble.error
        return None

    async def send(
        self,
        select: Callable[[], Iterable[Change]],
        answers_for: Callable[[str], bool],
        until: Until,
    ) -> None:
        """Send the selected changes, as they are now, and wait.

        A refusal is an error if `answers_for` its path, and is passed over if not. After an
        error the changes stay queued, and are safe from a power cut too.
        """
        sequence = self._overlay.sequence

        def waiting() -> Iterator[Change]:
            return (
                change
                for change in select()
                if change.sequence <= sequence
                and (not change.is_noop or self._is_undoing(change))
                and not self._overlay.stays_local(change)
            )

        for change in waiting():
            trouble = self._pending.troubles.get(change.path)
            if trouble and trouble.refused and answers_for(change.path):
                trouble.refused, trouble.retry_at = False, 0.0
        connection = self._connection
        if until is Until.SAVED and (connection.problem or connection.store.traits.rationed):
            await self.harden(waiting())
            return
        done = trio.Event()
        failure: list[Exception] = []

        async def follow() -> None:
            try:
                await self._follow_changes(waiting, answers_for)
                # What was only found to have landed may be cut short until it has been reviewed.
                commits = self._overlay.followups.of(Unreviewed).values()
                if until >= Until.CHECKED or any(
                    c.landed and c.state != "confirmed" for c in commits
                ):
                    await self._follow_commits(sequence, answers_for, until)
            except Exception as error:
                failure.append(error)
            done.set()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(follow)
            try:
                with self._pending.awaited():
                    await connection.wait(done, has_fallback=until is Until.SAVED, for_work=True)
            except Unavailable as error:
                failure.append(error)
            nursery.cancel_scope.cancel()
        if failure:
            await self.harden(waiting())
            away = connection.problem or isinstance(failure[0], Unavailable)
            if not (away and until is Until.SAVED):
                raise failure[0]

    async def harden(self, changes: Iterable[Change] | None = None) -> None:
        """Make changes, by default all of them, safe from a power cut."""
        changes = self._overlay.changes.values() if changes is None else changes
        blobs = [b for c in changes for b in (c.data, c.base.blob if c.base else None) if b]
        await trio.to_thread.run_sync(self._journal.harden, blobs)

    def _is_undoing(self, change: Change) -> bool:
        """It does nothing yet, but will have to undo what is in flight."""
        return change.path in self._overlay.busy and change.path not in self._overlay.drafts

    async def _follow_changes(
        self, waiting: Callable[[], Iterator[Change]], answers_for: Callable[[str], bool]
    ) -> None:
        patience, most = _Patience(self._progress), None
        while True:
            unrefused = (c.path for c in waiting() if self.refusal(c.path) is None)
            if not (open_paths := list(itertools.islice(unrefused, most))):
                for change in waiting():
                    if (error := self.refusal(change.path)) and answers_for(change.path):
                        raise error
                return
            most = _LOOKED_AT
            self._pending.hurry(path for path in open_paths if path not in self._overlay.busy)
            await patience.wait(("commits", "uploads"))

    async def _follow_commits(
        self, sequence: int, answers_for: Callable[[str], bool], until: Until
    ) -> None:
        patience = _Patience(self._progress)
        if until is Until.TIDY:
            self._reviews.hurry()
        for trouble in self._pending.followup_troubles.values():
            trouble.refused, trouble.retry_at = False, 0.0
        self._pending.wake()
        while lanes := self._unfinished(sequence, answers_for, until):
            await patience.wait(lanes)

    def _unfinished(
        self, sequence: int, answers_for: Callable[[str], bool], until: Until
    ) -> set[Lane]:
        followups, lanes = self._overlay.followups, set[Lane]()
        owed: dict[str, Unreviewed | Displacement] = {
            **self._reviews.due(),
            **followups.of(Displacement),
        }
        for key, followup in owed.items():
            trouble = self._pending.followup_troubles.get(key)
            paths = followup.paths if isinstance(followup, Unreviewed) else [followup.path]
            if trouble and trouble.refused and any(map(answers_for, paths)):
                raise trouble.error
            if followup.sequence <= sequence and not (trouble and trouble.refused):
                lanes.add("commits")
        if until is Until.TIDY:
            if any(one.sequence <= sequence for one in self._reviews.spent().values()):
                lanes.add("leftovers")
            if followups.of(Upload) and not any(self._overlay.unsent()):
                lanes.add("uploads")
        return lanes

    async def let_checks_finish(self, seconds: float) -> None:
        """Wait a little for commits that have landed and are only being looked at."""
        deadline = trio.current_time() + seconds
        while trio.current_time() < deadline and not self._connection.problem:
            if not self._overlay.followups.unreviewed_paths():
                return
            await self._progress.made.wait(deadline)
