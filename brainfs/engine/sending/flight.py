"""One batch from its commit to its acknowledgement. It is journalled, so a restart resumes here."""

import contextlib
import getpass
import logging
import os
import secrets
import time
from collections.abc import Mapping, Sequence

import trio
from msgspec.structs import replace

from brainfs.engine.data.blobs import EMPTY
from brainfs.engine.journal.database import Journal
from brainfs.engine.journal.followups import Followup, Unreviewed
from brainfs.engine.journal.overlay import Overlay
from brainfs.engine.journal.pending import Pending
from brainfs.engine.journal.steps import Step
from brainfs.engine.journal.traces import leave_traces
from brainfs.engine.journal.updates import Updates
from brainfs.engine.replica.follower import Landed
from brainfs.engine.replica.replica import Replica
from brainfs.engine.sending.acknowledge import Acknowledgement
from brainfs.engine.sending.metadata import meta_of
from brainfs.engine.sending.outcome import Outcome, OutcomeFinder
from brainfs.engine.sending.pace import Pace
from brainfs.engine.sending.uploads import Uploads
from brainfs.stores.base import Entry
from brainfs.stores.disk import Meta
from brainfs.stores.errors import (
    Damaged,
    Garbled,
    ServerFault,
    StoreError,
    TimedOut,
    Unavailable,
    printable,
)
from brainfs.stores.ops import ANY, Append, Delete, Mismatch, Op, Rename, Write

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
    merged = step.displacement or step.data != change.data
    return Landed("merge" if merged else "write", step.target, change.came_from, *details)


def _event_paths(step: Step) -> list[str]:
    return [step.target, step.source.path] if step.source else [step.target]


def _review_of(steps: Sequence[Step], outcome: Outcome) -> dict[str, Followup]:
    if not steps[0].guarded or steps[0].action == "keep":
        return {}
    commit = Unreviewed(
        path="",
        sequence=min(step.change.sequence for step in steps),
        since=time.time(),
        state=outcome.state,
        steps=list(steps),
        landed=[step.target for step in outcome.landed],
    )
    return {f"review-{secrets.token_hex(8)}": commit}


class Flight:
    """Commits a batch exactly once, whatever happens to the request or to this process.

    The steps are in the journal before the request goes out. Until their outcome is known, nothing
    else is sent, and their paths show what they held before.
    """

    def __init__(
        self,
        overlay: Overlay,
        journal: Journal,
        pending: Pending,
        replica: Replica,
        updates: Updates,
        pace: Pace,
        uploads: Uploads,
    ) -> None:
        self._overlay = overlay
        self._journal = journal
        self._pending = pending
        self._replica = replica
        self._connection = replica.connection
        self._updates = updates
        self._pace = pace
        self._uploads = uploads
        self._author = user_name()
        # Some of the last batch did not land. Listings have passed over its paths meanwhile.
        self.has_missed = False
        self._outcomes = OutcomeFinder(replica, self._repeat)
        # For each path, the overlay's sequence from when its change was chosen.
        self._sequences: Mapping[str, int] = {}
        # What is known of the batch in flight: whether the store answered, whether that was with a
        # fault of its own, and what landed.
        self._answered = False
        self._faulted = False
        self._outcome: Outcome | None = None
        overlay.flight = [
            replace(step, prior=None) if step.prior and step.prior.is_spoilt else step
            for step in overlay.flight
        ]
        for step in overlay.flight:
            replica.record(step.target, step.before)
            if step.source:
                replica.record(step.source.path, step.source)
        self._pin(overlay.flight)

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

    async def send(self, steps: Sequence[Step], round_trip: float) -> None:
        """Raises the store's error unless everything has landed."""
        if kept := [step for step in steps if step.action == "keep"]:
            self._acknowledge(kept, Outcome(kept, "confirmed"))
        if sent := [step for step in steps if step.action != "keep"]:
            store, key = self._connection.store, ""
            if sent[0].guarded or store.traits.idempotent:
                key = f"{store.now_ns():016x}{secrets.token_hex(8)}"
            await self._commit([replace(step, key=key) for step in sent], round_trip)

    def _op(self, step: Step) -> Op:
        path, before = step.target, step.before
        if step.action == "delete":
            return Delete(path, before, is_known=step.prior is not None)
        if step.source:
            return Rename(path, step.source.path, before, step.source if step.assumed else ANY)
        data = step.data or EMPTY
        # Appending nothing makes an empty file, and cannot erase one that somebody is making too.
        if step.action == "append" or (before is None and not data.size):
            return Append(path, data, before, self._meta(step))
        return Write(path, self._uploads.payload(data), before, self._meta(step))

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
        actions = ", ".join(
            sorted({"rescue" if step.displacement else step.action for step in steps})
        )
        return await self._connection.store.commit(
            [*map(self._op, steps)],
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
        guard = self._connection.store.guard if steps[0].guarded else None
        try:
            if any(step.action == "append" for step in steps) or (guard and not guard.writes_whole):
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
                self._outcome = Outcome([], "failed")
            else:
                for step in steps:
                    self._uploads.forget(step.data)
            # When only the reply was lost, whoever waits for the batch need not fail.
            if unsent or await self.settle() < len(steps):
                if shrunk:
                    raise TooSlow(str(error)) from None
                raise
        else:
            self._pace.took(len(steps), size, trio.current_time() - began - round_trip)
            self._outcome = Outcome(steps, "confirmed", exact)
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
        self._outcome, self.has_missed = None, len(outcome.landed) < len(steps)
        self.release()
        return len(outcome.landed)

    def _acknowledge(self, steps: Sequence[Step], outcome: Outcome) -> None:
        landed, now_ns = outcome.landed, self._connection.store.now_ns()
        result = Acknowledgement(
            self._overlay, self._replica, self._journal.pool, outcome.exact, now_ns, self._sequences
        )
        targets = {step.target for step in landed}
        missed = [step for step in steps if step.target not in targets]
        with contextlib.suppress(OSError):  # A lost trace must not fail what has landed.
            for step in landed:
                if not step.displacement:
                    self._leave_traces(step)
        result.apply(
            landed, missed if outcome.state == "unanswered" else [], _review_of(steps, outcome)
        )
        made = [_as_landed(step) for step in landed if step.action != "keep"]
        self._replica.followers.on_landed(made)
        # The journal has let go of these, so an offline mount after a kill needs them there.
        self._replica.save()
        for step in landed:
            if step.action == "append":
                self._updates.on_stale(step.target)
            for path in () if step.displacement else step.paths:
                self._pending.troubles.pop(path, None)
        for path in result.unfinished:
            self._pending.due.setdefault(path, 0.0)
        self._updates.on_surprises(result.surprises)

    def _leave_traces(self, step: Step) -> None:
        prior, now = step.prior, step.data
        if step.target != step.change.path:
            cached = self._replica.cached(step.change.path)
            prior, now = None, cached.blob if cached else None
        elif step.action == "keep":
            prior, now = None, step.data or step.prior
        written = step.change.data if step.change.action == "write" else None
        if written and step.target == step.change.path and step.data != written:
            self._replica.followers.on_merged(step.target, written)
        leave_traces(self._replica.followers, step.change, prior, now)

    def release(self) -> None:
        busy, self._overlay.busy = self._overlay.busy, set()
        self._replica.unpin()
        self._overlay.sweep(busy)
