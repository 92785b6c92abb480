"""Sends changes one batch at a time, and tells apart a store that is away from a bad change."""

import getpass
import logging
import math
import os
from collections.abc import Sequence

import trio

from brainfs.stores.base import Append, Delete, Entry, Op, Rename, Write
from brainfs.stores.errors import (
    Busy,
    Conflict,
    Garbled,
    NotFound,
    Refused,
    ServerFault,
    StoreError,
    TooLarge,
    Unauthorized,
    Unavailable,
    printable,
)
from brainfs.stores.tasks import gather
from brainfs.vfs.edits.journal import Journal
from brainfs.vfs.edits.overlay import Overlay
from brainfs.vfs.edits.pending import Pending, Trouble
from brainfs.vfs.edits.records import Change, Step
from brainfs.vfs.edits.updates import Updates
from brainfs.vfs.edits.view import View
from brainfs.vfs.replica.blobs import EMPTY
from brainfs.vfs.replica.link import Link
from brainfs.vfs.replica.replica import Replica
from brainfs.vfs.sending.acknowledge import Acknowledgement
from brainfs.vfs.sending.planner import Planner
from brainfs.vfs.sending.reconcile import Reconciler
from brainfs.vfs.sending.schedule import Schedule
from brainfs.vfs.signal import Signal

log = logging.getLogger(__name__)

# Failures that may be one change's own.
_PARTICULAR = (Refused, ServerFault, Conflict, NotFound)
# A fault is called lasting after this many tries. Races are given more.
_FAULT_ATTEMPTS = 3
_RACE_ATTEMPTS = 12
_LONGEST_RETRY = 30.0
_LONGEST_PAUSE = 3.0


def user_name() -> str:
    try:
        return printable(getpass.getuser())
    except (KeyError, OSError):
        return f"uid {os.getuid()}"


def _op(step: Step) -> Op:
    if step.action == "delete":
        return Delete(step.target, step.before)
    if step.source:
        return Rename(step.target, step.source.path, step.before)
    data = step.data or EMPTY
    # Appending nothing makes an empty file, and cannot erase one that somebody is making too.
    if step.action == "append" or (step.before is None and not data.size):
        return Append(step.target, data)
    return Write(step.target, data, step.before)


class Uploader:
    def __init__(
        self,
        view: View,
        overlay: Overlay,
        pending: Pending,
        replica: Replica,
        link: Link,
        updates: Updates,
        journal: Journal,
    ) -> None:
        self.progress = Signal()
        # Why the last round stopped, if it was nobody's fault in particular, and when it began.
        self.setback: tuple[Exception, float] | None = None
        self._overlay = overlay
        self._pending = pending
        self._replica = replica
        self._link = link
        self._updates = updates
        self._journal = journal
        self._author = user_name()
        self._schedule = Schedule(overlay, pending, link.store.traits)
        self._planner = Planner(view, overlay, replica, journal.pool)
        self._reconciler = Reconciler(link, replica, self._author)
        self._pause = trio.CancelScope()
        self._ticket = 0
        # What is known of the batch in flight: that the store answered, and what landed.
        self._answered = False
        self._outcome: tuple[Sequence[Step], dict[str, Entry]] | None = None
        self._resume()

    def _resume(self) -> None:
        """Take up what an earlier run left in the journal."""
        for step in self._overlay.flight:
            self._replica.record(step.target, step.before)
            if step.source:
                self._replica.record(step.source.path, step.source)
        self._pin(self._overlay.flight)
        for change in sorted(self._overlay.changes.values(), key=lambda change: change.ticket):
            self._pending.add(change.path, 0)

    def _pin(self, steps: Sequence[Step]) -> None:
        """Until the outcome is known, show these paths as they were before the batch."""
        self._replica.pin({path for step in steps for path in step.paths})
        for step in steps:
            entry, prior = self._replica.file(step.target), step.prior
            if (
                entry
                and prior
                and prior.size == entry.size
                and not self._replica.cached(entry.path)
            ):
                self._replica.record(entry.path, entry, prior)

    def poke(self) -> None:
        """Somebody is waiting, so try now even if the store was away."""
        self._pause.cancel()

    async def run(self) -> None:
        pause = 0.0
        while True:
            changes = [] if self._overlay.flight else await self._schedule.next_batch()
            began = trio.current_time()
            try:
                await (self._send(changes) if changes else self._settle())
            except Exception as error:
                if not isinstance(error, StoreError | OSError):
                    log.exception("sending failed")
                self._link.note(error)
                self.setback = error, began
                self.progress.fire()
                pause = min(max(pause * 2, 0.1), _LONGEST_PAUSE)
                if isinstance(error, Busy):
                    await trio.sleep(error.retry_after)
                with trio.move_on_after(pause) as self._pause:
                    await self._link.restored.wait()
                await trio.sleep(0.02)
            else:
                self.setback, pause = None, 0.0
                self.progress.fire()

    async def _send(self, changes: list[Change]) -> None:
        """Halve a batch that fails until the change at fault is alone."""
        try:
            await self._attempt(changes)
        except _PARTICULAR as error:
            self._link.note(error)
            if self._overlay.flight:
                raise
            if isinstance(error, NotFound):  # It may be the whole brain.
                await self._link.call(self._link.store.check)
            paths = [c.path for c in changes if c.path not in self._overlay.successors]
            if len(paths) > 1:
                for half in (paths[: len(paths) // 2], paths[len(paths) // 2 :]):
                    if part := self._schedule.select(half):
                        await self._send(part)
            else:
                await self._blame((paths or [changes[0].path])[0], error)

    async def _blame(self, path: str, error: StoreError) -> None:
        change = self._overlay.changes.get(path)
        if change is None:
            return
        earlier = self._pending.troubles.get(path)
        attempts = earlier.attempts + 1 if earlier else 1
        if isinstance(error, TooLarge) and change.action == "append":
            await self._planner.make_whole(path)
            return
        retry_at = trio.current_time() + min(0.05 * 2 ** min(attempts, 20), _LONGEST_RETRY)
        if isinstance(error, Refused):
            trouble = Trouble(error, attempts, math.inf, refused=True)
        elif isinstance(error, ServerFault):
            trouble = Trouble(error, attempts, retry_at, attempts >= _FAULT_ATTEMPTS)
        else:
            retry_at = trio.current_time() + min(0.02 * attempts, _LONGEST_PAUSE)
            trouble = Trouble(error, attempts, retry_at, attempts >= _RACE_ATTEMPTS)
        if trouble.refused and not (earlier and earlier.refused):
            log.warning("%r was refused: %s", path, printable(str(error)))
        self._pending.troubles[path] = trouble
        self.progress.fire()

    async def _attempt(self, changes: list[Change]) -> None:
        overlay, pending = self._overlay, self._pending
        if not all(change.data.intact() for change in changes if change.data):
            raise Refused("its content in the state folder is damaged")
        if dependents := self._planner.dependents(changes, self._link.store.traits.batch_bytes):
            await gather(self._planner.make_whole, dependents)
            return
        # Nothing may run between choosing the changes and this, or they could be out of date.
        self._ticket = overlay.ticket
        overlay.busy = {change.path for change in changes}
        for path in overlay.busy:
            pending.due.pop(path, None)
        landed: set[str] = set()
        try:
            steps = await self._planner.plan(changes)
            self._land([step for step in steps if step.action == "keep"], {})
            if sent := [step for step in steps if step.action != "keep"]:
                await self._commit(sent)
            landed = {step.change.path for step in steps if step.action != "rename"}
        finally:
            for change in changes:
                if change.path not in landed:
                    pending.due.setdefault(change.path, 0.0)
            if not overlay.flight:
                self._release()

    async def _commit(self, steps: list[Step]) -> None:
        overlay = self._overlay
        overlay.apply({}, flight=steps)
        self._pin(steps)
        self._answered, self._outcome = False, None
        try:
            if any(step.action == "append" for step in steps):
                await trio.to_thread.run_sync(self._journal.harden)
            self._outcome = steps, await self._link.call(self._request, steps)
        except StoreError as error:
            unsent = isinstance(error, Unavailable) and not error.sent
            self._answered = unsent or not isinstance(error, Unavailable | Garbled)
            # When only the reply was lost, whoever waits for the batch need not fail.
            if unsent or isinstance(error, Unauthorized) or await self._settle() < len(steps):
                raise
        else:
            await self._settle()

    async def _request(self, steps: Sequence[Step]) -> dict[str, Entry]:
        actions = sorted({step.action for step in steps})
        return await self._link.store.commit(
            [_op(step) for step in steps],
            reason=f"brainfs: {', '.join(actions)}",
            author=self._author,
        )

    async def _settle(self) -> int:
        """Finish the batch in flight and count what landed. Until then nothing else is sent."""
        if self._outcome is None:
            flight = self._overlay.flight
            self._outcome = await self._reconciler.landed(flight, answered=self._answered), {}
        landed, exact = self._outcome
        self._land(landed, exact)
        self._outcome = None
        self._release()
        return len(landed)

    def _land(self, steps: Sequence[Step], exact: dict[str, Entry]) -> None:
        if not steps and not self._overlay.flight:
            return
        now_ns, pool = self._link.store.now_ns(), self._journal.pool
        result = Acknowledgement(self._overlay, self._replica, pool, exact, now_ns, self._ticket)
        result.apply(steps)
        # The journal has let go of these, so an offline mount after a kill needs them there.
        self._replica.save()
        for step in steps:
            if step.action == "append":
                self._updates.on_doubt(step.target)
            for path in step.paths:
                self._pending.troubles.pop(path, None)
        self._updates.on_surprises(result.surprises)

    def _release(self) -> None:
        busy, self._overlay.busy = self._overlay.busy, set()
        self._replica.unpin()
        self._overlay.sweep(busy)
