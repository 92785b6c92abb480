"""Sends one batch at a time, and tells a store that is away from a change that is at fault."""

import contextlib
import math
from collections.abc import Awaitable, Callable, Iterable
from functools import partial

import trio
from msgspec.structs import replace

from brainfs.engine.data.forgotten import ForgottenTexts
from brainfs.engine.journal.followups import Displacement, Unreviewed
from brainfs.engine.journal.overlay import Overlay
from brainfs.engine.journal.pending import Pending
from brainfs.engine.journal.records import Change
from brainfs.engine.replica.connection import Connection
from brainfs.engine.sending.flight import Flight, TooSlow
from brainfs.engine.sending.pace import Pace
from brainfs.engine.sending.planner import FEW, Planner
from brainfs.engine.sending.progress import Progress
from brainfs.engine.sending.reviews import Reviews
from brainfs.engine.sending.schedule import Schedule
from brainfs.engine.sending.troubles import PARTICULAR, after_failure
from brainfs.engine.sending.uploads import Uploads
from brainfs.stores.errors import Conflict, Damaged, NotFound, StoreError, TimedOut, TooLarge
from brainfs.stores.tasks import gather


def _without_spoilt_base(change: Change) -> Change:
    """Without the bytes, the store's version is known by its entry, and nothing is merged."""
    if change.base and change.base.blob and change.base.blob.is_spoilt:
        return replace(change, base=replace(change.base, blob=None))
    return change


class Committer:
    """The loop that takes due changes through `Planner` and `Flight`.

    A change that the store refuses is singled out and stays queued, and holds no other up.
    """

    def __init__(
        self,
        overlay: Overlay,
        pending: Pending,
        connection: Connection,
        progress: Progress,
        pace: Pace,
        uploads: Uploads,
        schedule: Schedule,
        planner: Planner,
        flight: Flight,
        reviews: Reviews,
        forgotten: ForgottenTexts,
        prepare: Callable[[Iterable[str]], None],
    ) -> None:
        """`prepare` is told of the files that are about to be written."""
        self._overlay = overlay
        self._pending = pending
        self._connection = connection
        self._progress = progress
        self._pace = pace
        self._uploads = uploads
        self._schedule = schedule
        self._planner = planner
        self._forgotten = forgotten
        self._flight = flight
        self._reviews = reviews
        self._prepare = prepare
        self._work: Callable[[], Awaitable[object]] = flight.settle
        self._due_at = math.inf
        self._has_brought_back = False
        for change in sorted(overlay.changes.values(), key=lambda change: change.sequence):
            pending.add(change.path, 0)

    async def run(self) -> None:
        await self._progress.keep_going("commits", self._wait, self._next)

    async def _wait(self) -> None:
        self._work = self._flight.settle  # The last work would keep its contents from being erased.
        await self._pending.rest(self._connection.store.rests_until)
        await self._forgotten.before_sending()
        while (work := self._choose()) is None:
            now, troubles = trio.current_time(), self._pending.followup_troubles.values()
            retries = (trouble.retry_at for trouble in troubles if trouble.retry_at > now)
            await self._pending.wait(min(self._due_at, self._reviews.next_due(), *retries))
            await self._forgotten.before_sending()
        self._work = work

    def _choose(self) -> Callable[[], Awaitable[object]] | None:
        """A commit is finished first. Then what it displaced and new changes take turns."""
        if self._overlay.flight:
            return self._flight.settle
        for key in filter(self._may_try, self._reviews.due()):
            return partial(self._follow_up, [key], partial(self._reviews.review, key))
        keys = self._due_displacements()
        if not keys or self._has_brought_back:
            changes, self._due_at = self._schedule.due()
            if changes:
                self._has_brought_back = False
                return partial(self._send, changes)
        self._has_brought_back = bool(keys)
        return partial(self._follow_up, keys, partial(self._bring_back, keys)) if keys else None

    def _may_try(self, key: str) -> bool:
        trouble = self._pending.followup_troubles.get(key)
        return trouble is None or trouble.retry_at <= trio.current_time()

    def _due_displacements(self) -> list[str]:
        """One for each path, from its latest commit. One that has failed goes alone."""
        followups, first = self._overlay.followups, dict[str, str]()
        displacements, unreviewed = followups.of(Displacement), followups.unreviewed_paths()
        for key in sorted(displacements, key=lambda key: (-displacements[key].since, key)):
            if displacements[key].path not in unreviewed:
                first.setdefault(displacements[key].path, key)
        fresh = [key for key in first.values() if key not in self._pending.followup_troubles]
        return fresh[:FEW] or list(filter(self._may_try, first.values()))[:1]

    async def _next(self) -> None:
        guard = self._connection.store.guard
        with guard.at_work() if guard else contextlib.nullcontext():
            await self._work()

    async def _is_particular(self, error: StoreError) -> bool:
        """Whether a change may be at fault. If the store is, this raises."""
        if self._overlay.flight:
            raise error
        if isinstance(error, NotFound | TimedOut):  # It may be the whole brain.
            await self._connection.call(self._connection.store.check)
        if not isinstance(error, Conflict):
            self._connection.record_error(error)
        return not isinstance(error, TooSlow)

    async def _follow_up(self, keys: list[str], work: Callable[[], Awaitable[None]]) -> None:
        """A followup that fails is never given up, since it holds somebody else's words."""
        troubles = self._pending.followup_troubles
        try:
            await work()
        except PARTICULAR as error:
            if await self._is_particular(error):
                for key in keys:
                    trouble = troubles[key] = after_failure(
                        self._path_of(key), troubles.get(key), error
                    )
                    trouble.retry_at = min(trouble.retry_at, trio.current_time() + 30)
        else:
            for key in keys:
                troubles.pop(key, None)

    def _path_of(self, key: str) -> str:
        followups = self._overlay.followups
        if commit := followups.of(Unreviewed).get(key):
            return commit.steps[0].target
        displacement = followups.of(Displacement).get(key)
        return displacement.path if displacement else ""

    async def _bring_back(self, keys: list[str]) -> None:
        displacements = self._overlay.followups.of(Displacement)
        key_of = {displacements[key].path: key for key in keys}
        changes = [_without_spoilt_base(displacements[key].change) for key in keys]
        if any(change.data and change.data.is_spoilt for change in changes):
            raise Damaged
        self._flight.reserve({})
        steps = await self._planner.plan(changes, assume=False)
        await self._flight.send([replace(s, displacement=key_of[s.change.path]) for s in steps], 0)

    async def _send(self, changes: list[Change], *, may_assume: bool = True) -> None:
        """Halve a batch that fails until the change at fault is alone."""
        troubled = any(change.path in self._pending.troubles for change in changes)
        assume = may_assume and not troubled and self._connection.store.traits.conditional
        assume = assume and not self._flight.has_missed and self._planner.can_assume(changes)
        try:
            await self._attempt(changes, assume)
        except PARTICULAR as error:
            if not await self._is_particular(error):
                return
            paths = [c.path for c in changes if c.path not in self._overlay.successors]
            if assume and isinstance(error, Conflict | NotFound):
                parts = [paths or [changes[0].path]]
            elif len(paths) > 1:
                parts = [paths[: len(paths) // 2], paths[len(paths) // 2 :]]
            else:
                await self._blame((paths or [changes[0].path])[0], error)
                return
            for part in parts:
                for key in filter(self._may_try, self._reviews.due()):
                    await self._follow_up([key], partial(self._reviews.review, key))
                await self._pending.rest(self._connection.store.rests_until)
                await self._forgotten.before_sending()
                if chosen := self._schedule.select(part):
                    await self._send(chosen, may_assume=False)

    async def _blame(self, path: str, error: StoreError) -> None:
        change = self._overlay.changes.get(path)
        if change is None:
            return
        if isinstance(error, TooLarge) and change.action == "append" and change.data:
            if not self._pace.too_large(min(change.data.size, self._pace.piece)):
                await self._planner.make_whole(path)
            return
        troubles = self._pending.troubles
        troubles[path] = after_failure(path, troubles.get(path), error)
        self._progress.made.fire()

    async def _attempt(self, changes: list[Change], assume: bool) -> None:
        overlay, pending, uploads = self._overlay, self._pending, self._uploads
        inline = [c.data for c in changes if c.data and uploads.payload(c.data) is c.data]
        if not all(data.intact() for data in inline):
            raise Damaged
        changes = [_without_spoilt_base(change) for change in changes]
        if doubted := [change.path for change in changes if change.in_doubt is not None]:
            await gather(self._planner.drop_what_was_sent, doubted)
            return
        if dependents := self._planner.dependents(changes):
            await gather(self._planner.make_whole, dependents)
            return
        self._prepare(change.path for change in changes if change.content)
        # Nothing may run between choosing the changes and this, or they could be out of date.
        self._flight.reserve({c.path: uploads.sequence(c) or overlay.sequence for c in changes})
        for change in changes:
            pending.due.pop(change.path, None)
        landed: set[str] = set()
        try:
            store = self._connection.store
            began, erasures = trio.current_time(), store.erasures_made or 0
            steps = await self._planner.plan(changes, assume=assume)
            if (store.erasures_made or 0) > erasures:  # The changes get the marker first.
                return
            await self._flight.send(steps, trio.current_time() - began)
            landed = {step.change.path for step in steps if step.action != "rename"}
        finally:
            for change in changes:
                if change.path not in landed:
                    pending.due.setdefault(change.path, 0.0)
            if not overlay.flight:
                self._flight.release()
