"""One batch from its commit to its acknowledgement. It is journalled, so a restart resumes here."""

import contextlib
import getpass
import logging
import os
import secrets
from collections.abc import Mapping, Sequence

import trio
from msgspec.structs import replace

from brainfs.engine.journal.steps import Step
from brainfs.engine.journal.traces import leave_traces
from brainfs.engine.journal.updates import Updates
from brainfs.engine.replica.blobs import EMPTY
from brainfs.engine.replica.follower import Landed
from brainfs.engine.sending.acknowledge import Acknowledgement
from brainfs.engine.sending.appends import completions
from brainfs.engine.sending.context import Context
from brainfs.engine.sending.guards import guarded
from brainfs.engine.sending.metadata import meta_of
from brainfs.engine.sending.overwrites import Overwrites
from brainfs.engine.sending.reconcile import Outcome, OutcomeFinder
from brainfs.engine.sending.set_aside import SetAsideFiles, checks_of
from brainfs.engine.sending.troubles import Damaged
from brainfs.engine.sending.uploads import Uploads
from brainfs.stores.base import Entry
from brainfs.stores.disk import Meta
from brainfs.stores.errors import (
    Garbled,
    ServerFault,
    StoreError,
    TimedOut,
    Unauthorized,
    Unavailable,
    printable,
)
from brainfs.stores.ops import ANY, Append, Delete, Mismatch, Op, Rename, Write
from brainfs.stores.scratch import Scratch

log = logging.getLogger(__name__)


class TooSlow(TimedOut):
    """A batch has timed out, and the next one will be smaller."""


def user_name() -> str:
    try:
        return printable(getpass.getuser())
    except (KeyError, OSError):
        return f"uid {os.getuid()}"


def _as_landed(step: Step) -> Landed:
    change, before = step.change, step.before
    details = before, step.prior if before else None, step.data, change.program
    if step.source:
        return Landed("rename", step.target, step.source.path, *details)
    if step.action in ("append", "delete"):
        return Landed(
            "append" if step.action == "append" else "delete", step.target, None, *details
        )
    if step.target != change.path and before is None:
        return Landed("conflict", step.target, change.path, *details)
    merged = step.rescue or step.data != change.data
    return Landed("merge" if merged else "write", step.target, change.came_from, *details)


def _event_paths(step: Step) -> list[str]:
    """The paths that events will name for the step. Setting a file aside is an event too."""
    replaces = step.aside and step.action != "delete" and (step.before or not step.apart)
    return [step.target] * (2 if replaces else 1) + ([step.source.path] if step.source else [])


class Flight:
    """Commits a batch exactly once, whatever happens to the request or to this process.

    The steps are in the journal before the request goes out. Until their outcome is known, nothing
    else is sent, and their paths show what they held before.
    """

    def __init__(
        self,
        context: Context,
        updates: Updates,
        uploads: Uploads,
        asides: SetAsideFiles,
        overwrites: Overwrites,
    ) -> None:
        self._overlay = context.overlay
        self._journal = context.journal
        self._pending = context.pending
        self._replica = context.replica
        self._connection = context.connection
        self._updates = updates
        self._pace = context.pace
        self._uploads = uploads
        self._asides = asides
        self._overwrites = overwrites
        self._author = user_name()
        self._outcomes = OutcomeFinder(context.connection, context.replica, asides, self._repeat)
        # For each path, the overlay's sequence from when its change was chosen.
        self._sequences: Mapping[str, int] = {}
        # What is known of the batch in flight: whether the store answered, whether that was with a
        # fault of its own, and what landed.
        self._answered = False
        self._faulted = False
        self._outcome: Outcome | None = None
        context.overlay.flight = [
            replace(step, prior=None) if step.prior and step.prior.is_spoilt else step
            for step in context.overlay.flight
        ]
        for step in context.overlay.flight:
            context.replica.record(step.target, step.before)
            if step.source:
                context.replica.record(step.source.path, step.source)
        self._pin(context.overlay.flight)

    def _pin(self, steps: Sequence[Step]) -> None:
        """Until the outcome is known, show these paths as they were before the batch."""
        self._replica.pin({path for step in steps for path in step.paths})
        for step in steps:
            entry, prior = self._replica.file(step.target), step.prior
            lacks = entry == step.before and not self._replica.cached(step.target)
            if entry and prior and lacks and prior.size == entry.size:
                self._replica.record(entry.path, entry, prior)

    def reserve(self, sequences: Mapping[str, int]) -> None:
        """The changes at these paths are being planned. They stay even if they become no-ops."""
        self._sequences, self._overlay.busy = sequences, set(sequences)

    async def send(self, steps: Sequence[Step], scratch: Scratch | None, round_trip: float) -> None:
        """Raises the store's error unless everything has landed."""
        if scratch:
            self._asides.record_trial(scratch)
        if kept := [step for step in steps if step.action == "keep"]:
            self._acknowledge(kept, Outcome(kept, {}, set()))
        sent = [step for step in steps if step.action != "keep"]
        if sent and scratch:
            await self._commit(await guarded(sent, scratch, self._asides), round_trip)
        elif sent:
            key = secrets.token_hex(16) if self._connection.store.traits.idempotent else ""
            await self._commit([replace(step, key=key) for step in sent], round_trip)

    def _op(self, step: Step) -> Op:
        path, before, aside, batched = step.target, step.before, step.aside, not step.apart
        if step.action == "delete":
            return Delete(path, before, aside, batched)
        if step.source:
            source = step.source if step.assumed else ANY
            return Rename(path, step.source.path, before, aside, source, batched)
        data = step.data or EMPTY
        if step.appends and not aside:
            return Append(path, data, creates=True, batched=batched)
        # Appending nothing makes an empty file, and cannot erase one that somebody is making too.
        if step.action == "append" or (before is None and not data.size and not aside):
            return Append(path, data, before, self._meta(step))
        return Write(path, self._uploads.payload(data), before, aside, self._meta(step), batched)

    def _meta(self, step: Step) -> Meta | None:
        """A disk gets a file's mode along with its content, so it is never open to others."""
        if self._connection.store.disk is None:
            return None
        change = step.change
        meta = meta_of(self._overlay.attr(change.path))._replace(
            like=change.came_from or change.path
        )
        is_current = self._overlay.changes.get(change.path) is change and step.data == change.data
        return meta if is_current else meta._replace(mtime_ns=None)

    async def _request(self, steps: Sequence[Step]) -> dict[str, Entry]:
        receipts = {step.receipt for step in steps if step.receipt}
        actions = ", ".join(sorted({"rescue" if step.rescue else step.action for step in steps}))
        return await self._connection.store.commit(
            [*map(self._op, steps), *(Write(name, EMPTY) for name in receipts)],
            reason=f"brainfs: {actions}",
            author=self._author,
            key=steps[0].key if steps else "",
        )

    async def _repeat(self, steps: Sequence[Step]) -> dict[str, Entry]:
        if not all(step.data.intact() for step in steps if step.data):
            raise Damaged
        return await self._request(steps)

    async def _commit(self, steps: list[Step], round_trip: float) -> None:
        for step in steps:
            log.debug("sending the %s of %r", step.action, step.target)
        self._overlay.apply({}, flight=steps)
        self._pin(steps)
        self._answered, self._faulted, self._outcome = False, False, None
        inline = [s.data for s in steps if s.data and self._uploads.payload(s.data) is s.data]
        size = sum(data.size for data in inline)
        event_paths = [path for step in steps for path in _event_paths(step)]
        try:
            if any(step.action == "append" or step.appends for step in steps):
                await trio.to_thread.run_sync(self._journal.harden)
            for path in event_paths:
                self._replica.traffic.expect_own_event(path)
            began = trio.current_time()
            with self._connection.working():
                exact = await self._connection.call(self._request, steps)
        except StoreError as error:
            shrunk = isinstance(error, TimedOut) and self._pace.timed_out(len(steps), size)
            unsent = isinstance(error, Unavailable) and not error.sent
            self._answered = unsent or not isinstance(error, Unavailable | Garbled)
            self._faulted = isinstance(error, ServerFault)
            if isinstance(error, Mismatch) and self._connection.store.traits.atomic_batches:
                self._outcome = Outcome([], {}, set())
            else:
                for step in steps:
                    self._uploads.forget(step.data)
            # When only the reply was lost, whoever waits for the batch need not fail.
            if unsent or isinstance(error, Unauthorized) or await self.settle() < len(steps):
                if shrunk:
                    raise TooSlow(str(error)) from None
                raise
        else:
            self._pace.took(len(steps), size, trio.current_time() - began - round_trip)
            self._outcome = Outcome.success(steps, exact)
            for step in steps:
                self._uploads.forget(step.data)
            await self.settle()
        finally:
            for path in event_paths:
                self._replica.traffic.commit_ended(path)

    async def settle(self) -> int:
        """Finish the batch in flight and count what landed. Until then nothing else is sent."""
        steps = self._overlay.flight
        if self._outcome is None:
            with self._connection.working():
                self._outcome = await self._outcomes.outcome(
                    steps, answered=self._answered, faulted=self._faulted
                )
        outcome = self._outcome
        self._acknowledge(steps, outcome)
        landed = {step.target for step in outcome.landed}
        for path in (path for s in steps if s.target not in landed for path in _event_paths(s)):
            self._replica.traffic.withdraw_own_event(path)
        self._outcome = None
        self.release()
        return len(outcome.landed)

    def _acknowledge(self, steps: Sequence[Step], outcome: Outcome) -> None:
        landed, now_ns = outcome.landed, self._connection.store.now_ns()
        result = Acknowledgement(
            self._overlay, self._replica, self._journal.pool, outcome.exact, now_ns, self._sequences
        )
        targets = {step.target for step in landed}
        missed = [step for step in steps if step.target not in targets]
        for path in outcome.emptied:
            result.record_empty_file(path)
        result.apply(
            landed,
            [step for step in missed if not outcome.answered or step.aside in outcome.asides],
            completions(step for step in landed if step.target in outcome.torn)
            | checks_of(steps, landed, outcome.asides, answered=outcome.answered),
        )
        self._overwrites.record_landed(landed)
        # The journal has let go of these, so an offline mount after a kill needs them there.
        self._replica.save()
        with contextlib.suppress(OSError):  # A lost trace must not fail what has landed.
            for step in landed:
                if not step.rescue and step.target == step.change.path:
                    prior = None if step.action == "keep" else step.prior
                    leave_traces(self._replica.followers, step.change, prior, step.data)
        made = [_as_landed(step) for step in landed if step.action != "keep"]
        self._replica.followers.on_landed(made)
        self._asides.wake()
        for step in landed:
            if step.action == "append":
                self._updates.on_doubt(step.target)
            for path in () if step.rescue else step.paths:
                self._pending.troubles.pop(path, None)
        for path in result.unfinished:
            self._pending.due.setdefault(path, 0.0)
        self._updates.on_surprises(result.surprises)

    def release(self) -> None:
        busy, self._overlay.busy = self._overlay.busy, set()
        self._replica.unpin()
        self._overlay.sweep(busy)
