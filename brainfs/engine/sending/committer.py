"""Sends one batch at a time, and tells a store that is away from a change that is at fault."""

import math
from collections.abc import Callable, Iterable, Sequence

import trio
from msgspec.structs import replace

from brainfs.engine.journal.followups import Rescue
from brainfs.engine.journal.records import Change
from brainfs.engine.journal.steps import Step
from brainfs.engine.sending.context import Context
from brainfs.engine.sending.flight import Flight, TooSlow
from brainfs.engine.sending.guards import must_be_written
from brainfs.engine.sending.overwrites import Overwrites
from brainfs.engine.sending.planner import FEW, Planner
from brainfs.engine.sending.rescues import Rescuer
from brainfs.engine.sending.schedule import Schedule
from brainfs.engine.sending.troubles import PARTICULAR, Damaged, after_failure
from brainfs.engine.sending.uploads import Uploads
from brainfs.stores.errors import Conflict, NotFound, StoreError, TimedOut, TooLarge
from brainfs.stores.scratch import Scratch
from brainfs.stores.tasks import gather, together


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
        context: Context,
        uploads: Uploads,
        overwrites: Overwrites,
        planner: Planner,
        rescuer: Rescuer,
        flight: Flight,
        prepare: Callable[[Iterable[str]], None],
    ) -> None:
        """`prepare` is told of the files that are about to be written."""
        self._troubled_rescues = context.pending.rescue_troubles
        self._overlay = context.overlay
        self._pending = context.pending
        self._connection = context.connection
        self._progress = context.progress
        self._pace = context.pace
        self._uploads = uploads
        self._overwrites = overwrites
        self._planner = planner
        self._rescuer = rescuer
        self._flight = flight
        self._prepare = prepare
        self._schedule = Schedule(context, uploads)
        self._changes: list[Change] = []
        self._rescues: dict[str, Rescue] = {}
        for change in sorted(context.overlay.changes.values(), key=lambda change: change.sequence):
            context.pending.add(change.path, 0)

    async def run(self) -> None:
        await self._progress.keep_going("commits", self._wait, self._next)

    async def listen(self) -> None:
        """Another lane may have found something to rescue, or that there is nothing."""
        while True:
            await self._progress.made.wait()
            self._pending.wake()

    async def _wait(self) -> None:
        """Rescues and changes take turns."""
        rescued_last, self._changes, self._rescues = bool(self._rescues), [], {}
        while not self._overlay.flight:
            rescues, retry_at = self._due_rescues()
            self._changes, due_at = (
                ([], 0.0) if rescues and not rescued_last else self._schedule.due()
            )
            self._rescues = {} if self._changes else rescues
            if self._changes or self._rescues:
                return
            await self._pending.wait(min(due_at, retry_at))

    def _due_rescues(self) -> tuple[dict[str, Rescue], float]:
        """The oldest of each path, and when the next that has failed may be tried again."""
        oldest: dict[str, tuple[str, Rescue]] = {}
        unexamined = self._overlay.followups.unexamined()
        for key, rescue in self._overlay.followups.of(Rescue).items():
            # A file is put in order, latest disorder first, before anything is merged into it.
            is_first = rescue.path not in oldest or rescue.puts_in_order
            if is_first and rescue.path not in unexamined:
                oldest[rescue.path] = key, rescue
        troubles, now = self._troubled_rescues, trio.current_time()
        times = {key: troubles[key].retry_at for key, _ in oldest.values() if key in troubles}
        fresh = [(key, rescue) for key, rescue in oldest.values() if key not in troubles]
        again = [
            (key, rescue) for key, rescue in oldest.values() if times.get(key, math.inf) <= now
        ]
        return dict(fresh[:FEW] or again[:1]), min(times.values(), default=math.inf)

    async def _next(self) -> None:
        if self._changes:
            await self._send(self._changes)
        elif self._rescues:
            await self._rescue(self._rescues)
        else:
            await self._flight.settle()

    async def _is_particular(self, error: StoreError) -> bool:
        """Whether a change may be at fault. If the store is, this raises."""
        if self._overlay.flight:
            raise error
        if isinstance(error, NotFound | TimedOut):  # It may be the whole brain.
            await self._connection.call(self._connection.store.check)
        if not isinstance(error, Conflict):
            self._connection.record_error(error)
        return not isinstance(error, TooSlow)

    async def _rescue(self, rescues: dict[str, Rescue]) -> None:
        self._flight.reserve({})
        try:
            scratch = await self._connection.call(self._connection.store.scratch, heard=False)
            self._overwrites.record_check(rescue.path for rescue in rescues.values())
            await self._flight.send(await self._rescuer.plan(rescues, scratch), scratch, 0)
        except PARTICULAR as error:
            if await self._is_particular(error):
                for key, rescue in rescues.items():
                    trouble = after_failure(rescue.path, self._troubled_rescues.get(key), error)
                    trouble.retry_at = min(trouble.retry_at, trio.current_time() + 30)
                    self._troubled_rescues[key] = trouble
        finally:
            for key in self._troubled_rescues.keys() - self._overlay.followups.of(Rescue).keys():
                del self._troubled_rescues[key]

    async def _send(self, changes: list[Change], *, may_assume: bool = True) -> None:
        """Halve a batch that fails until the change at fault is alone."""
        troubled = any(change.path in self._pending.troubles for change in changes)
        assume = may_assume and not troubled and self._connection.store.traits.conditional
        assume = assume and self._planner.can_assume(changes)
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
            began = trio.current_time()
            steps, scratch = await self._plan(changes, assume)
            await self._flight.send(steps, scratch, trio.current_time() - began)
            landed = {step.change.path for step in steps if step.action != "rename"}
        finally:
            for change in changes:
                if change.path not in landed:
                    pending.due.setdefault(change.path, 0.0)
            if not overlay.flight:
                self._flight.release()

    async def _plan(
        self, changes: Sequence[Change], assume: bool
    ) -> tuple[list[Step], Scratch | None]:
        store, steps = self._connection.store, list[Step]()

        async def plan() -> None:
            guarded = store.traits.conditional
            steps.extend(await self._planner.plan(changes, assume=assume, guarded=guarded))

        self._overwrites.record_check(change.path for change in changes)
        # The first time, this tries the server out beside the check. Otherwise it asks nothing.
        await together(plan, lambda: self._connection.call(store.scratch, heard=False))
        scratch = await self._connection.call(store.scratch, heard=False)
        if assume and scratch:
            raise Conflict("the server no longer has conditional writes")
        moves = await must_be_written(steps, scratch) if scratch else []
        origins = (step.change.origin or "" for step in moves)
        await gather(self._planner.make_whole, [self._overlay.built_on.get(o, "") for o in origins])
        return [replace(step, assumed=assume) for step in steps if step not in moves], scratch
