"""Finds out which steps of a batch landed when the store did not say."""

import contextlib
from collections.abc import Awaitable, Callable, Mapping, Sequence
from itertools import compress
from types import MappingProxyType
from typing import Literal, NamedTuple

import trio
from msgspec.structs import replace

from brainfs.engine.data.blobs import EMPTY, Blob
from brainfs.engine.data.version import Version
from brainfs.engine.journal.steps import Step
from brainfs.engine.replica.replica import Replica
from brainfs.engine.sending.planner import shows_change
from brainfs.engine.sending.reviews import as_sent
from brainfs.stores.base import Entry
from brainfs.stores.errors import Conflict, NotFound, Refused, ServerFault, TimedOut
from brainfs.stores.tasks import gather

# A request that got no answer may still be on its way, or queued at the server.
_SETTLE = 1.0

Commit = Callable[[Sequence[Step]], Awaitable[dict[str, Entry]]]


class Outcome(NamedTuple):
    """What became of a batch."""

    landed: Sequence[Step]
    # With "unanswered", what has not landed still may.
    state: Literal["confirmed", "failed", "unanswered"]
    # The versions that were made, where the store has named them.
    exact: Mapping[str, Entry] = MappingProxyType({})


class OutcomeFinder:
    """Looks at the store after a commit without a clear answer, so that no step lands twice."""

    def __init__(self, replica: Replica, commit: Commit) -> None:
        self._connection = replica.connection
        self._replica = replica
        self._commit = commit

    async def outcome(self, steps: Sequence[Step], *, answered: bool, faulted: bool) -> Outcome:
        # A 500 does not show that an atomic batch failed: it may have come after the commit.
        is_atomic = self._connection.store.traits.atomic_batches
        by_key = steps[0].key and not steps[0].guarded and not (faulted and is_atomic)
        if by_key and (outcome := await self._by_key(steps, answered)):
            return outcome
        # Without an answer, look until all has landed or two looks in a row agree.
        found = await self._look(steps)
        while not answered and len(found) < len(steps):
            await trio.sleep(_SETTLE)
            await self._connection.call(self._commit, [])
            if not (more := await self._look([step for step in steps if step not in found])):
                break
            found += more
        stuck = [step for step in steps if step.source and step not in found]
        files = await self._replica.entries_now({step.target for step in stuck})
        copied = await gather(lambda step: self._was_copied(step, files), stuck)
        found += [replace(step, action="keep") for step in compress(stuck, copied)]
        return Outcome(found, "failed" if answered else "unanswered")

    async def _by_key(self, steps: Sequence[Step], answered: bool) -> Outcome | None:
        """Ask a store that knows commits by their keys, or else send the commit again."""
        store = self._connection.store
        await self._connection.call(store.check)
        if not store.traits.idempotent:
            return None
        exact = await self._connection.call(store.receipt, steps[0].key)
        if exact is None and not (answered and store.traits.atomic_batches):
            # An append has no condition, and must not make a fragment of a file that has gone.
            grown = {step.target for step in steps if step.action == "append" and step.before}
            if grown - (await self._replica.entries_now(grown)).keys():
                return None
            with contextlib.suppress(TimedOut, ServerFault):
                try:
                    exact = await self._connection.call(self._commit, steps)
                except (Refused, Conflict, NotFound):
                    answered = True
        if exact is not None:
            return Outcome(steps, "confirmed", exact)
        return Outcome([], "failed") if answered and store.traits.atomic_batches else None

    async def _was_copied(self, step: Step, files: dict[str, Entry]) -> bool:
        """Servers rename by writing the new name, then deleting the old, and can stop between."""
        assert step.source
        entry = files.get(step.target)
        if entry is None or entry == step.before or entry.size != step.source.size:
            return False
        copy, original = await gather(self._replica.download, (step.target, step.source.path))
        return copy is not None and original is not None and copy.blob.same_bytes(original.blob)

    async def _look(self, steps: Sequence[Step]) -> list[Step]:
        """The steps that have landed."""
        known: list[bool | None] = [None] * len(steps)
        if steps[0].guarded and (guard := self._connection.store.guard):
            sent, look = [*map(as_sent, steps)], self._replica.entries_now
            known = await self._connection.call(guard.landed, sent, look, heard=False)
        unknown = [step for step, has in zip(steps, known, strict=True) if has is None]
        files = await self._replica.entries_now({path for step in unknown for path in step.paths})
        shown = await gather(lambda step: self._has_landed(step, files), unknown)
        return [*compress(steps, known), *compress(unknown, shown)]

    async def _has_landed(self, step: Step, files: dict[str, Entry]) -> bool:
        entry, data = files.get(step.target), step.data or EMPTY
        if step.action == "delete" or entry is None:
            return step.action == "delete" and entry is None
        if step.source:
            return entry != step.before and step.source.path not in files
        if step.action == "write" and step.prior is None and entry.size < data.size:
            return False
        if (now := await self._replica.download(step.target)) is None:
            return False
        if data.is_spoilt:  # Only its checksum is left to know it by.
            return Version(now.blob).fingerprint == Version(data).fingerprint
        if step.action == "append":
            return _shows_append(step, now.blob)
        return await shows_change(step.prior if step.before else EMPTY, data, now.blob)


def _shows_append(step: Step, now: Blob) -> bool:
    data = (step.data or EMPTY).whole()
    if not data:
        return True
    if step.prior is None:
        before = step.before.size if step.before else 0
        return now.count(data, before if now.size >= before else 0) > 0
    if now.starts_with(step.prior):
        return now.count(data, step.prior.size) > 0
    return now.count(data) > step.prior.count(data)
