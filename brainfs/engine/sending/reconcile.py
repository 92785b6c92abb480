"""Finds out which steps of a batch landed when the store did not say."""

import contextlib
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from itertools import compress
from typing import NamedTuple

import trio
from msgspec.structs import replace

from brainfs.engine.journal.steps import Step
from brainfs.engine.replica.blobs import EMPTY, Blob, Body
from brainfs.engine.replica.connection import Connection
from brainfs.engine.replica.replica import Replica
from brainfs.engine.sending.appends import (
    append_offset,
    find_tear,
    is_version_of,
    offset_of,
)
from brainfs.engine.sending.planner import shows_change
from brainfs.engine.sending.set_aside import SetAsideFiles
from brainfs.stores.base import Entry
from brainfs.stores.errors import Conflict, NotFound, Refused, ServerFault, TimedOut
from brainfs.stores.tasks import gather

# A request that got no answer may still be on its way, or queued at the server.
_SETTLE = 1.0

Commit = Callable[[Sequence[Step]], Awaitable[dict[str, Entry]]]


def _scratch_names(steps: Sequence[Step]) -> set[str]:
    return {name for step in steps for name in (step.aside, step.receipt) if name}


class Outcome(NamedTuple):
    """What became of a batch."""

    landed: Sequence[Step]
    # The versions that were made, where the store has named them.
    exact: Mapping[str, Entry]
    # The scratch files that the batch has left.
    asides: set[str]
    # False if what has not landed still may.
    answered: bool = True
    # Where the server stopped after it had made an empty file to set aside.
    emptied: frozenset[str] = frozenset()
    # Where it stopped within an append, which counts as landed and has to be completed.
    torn: frozenset[str] = frozenset()

    @classmethod
    def success(cls, steps: Sequence[Step], exact: Mapping[str, Entry]) -> "Outcome":
        return cls(steps, exact, _scratch_names(steps))


class OutcomeFinder:
    """Looks at the store after a commit without a clear answer, so that no step lands twice."""

    def __init__(
        self, connection: Connection, replica: Replica, asides: SetAsideFiles, commit: Commit
    ) -> None:
        self._connection = connection
        self._replica = replica
        self._asides = asides
        self._commit = commit

    async def outcome(self, steps: Sequence[Step], *, answered: bool, faulted: bool) -> Outcome:
        # A 500 does not show that an atomic batch failed: it may have come after the commit.
        by_key = steps[0].key and not (faulted and self._connection.store.traits.atomic_batches)
        if by_key and (outcome := await self._by_key(steps, answered)):
            return outcome
        # Without an answer, look until all has landed or two looks in a row agree.
        asides: set[str] = set()
        found = await self._look(steps, asides)
        while not answered and len(found) < len(steps):
            await trio.sleep(_SETTLE)
            await self._connection.call(self._commit, [])
            known = len(asides)
            more = await self._look([step for step in steps if step not in found], asides)
            if not more and len(asides) == known:
                break
            found += more
        stuck = [step for step in steps if step.source and step not in found]
        new = {s.target for s in steps if s.receipt and s.before is None and s not in found}
        files = await self._replica.entries_now({step.target for step in stuck} | new)
        copied = await gather(lambda step: self._was_copied(step, files), stuck)
        found += [replace(step, action="keep") for step in compress(stuck, copied)]
        emptied = frozenset(path for path in new if path in files and not files[path].size)
        appends = [s for s in steps if (s.appends or s.action == "append") and s not in found]
        torn = list(compress(appends, await gather(lambda s: self._is_torn(s, asides), appends)))
        targets = frozenset(step.target for step in torn)
        return Outcome(found + torn, {}, asides, answered, emptied, targets)

    async def _is_torn(self, step: Step, asides: set[str]) -> bool:
        if step.appends and step.before and step.aside not in asides:
            return False
        found = await self._replica.download(step.target)
        if found is None or step.data is None or step.data.is_spoilt:
            return False
        # Another mount may have put the old version back, and ours may begin as that does.
        is_old = step.appends and step.before and step.prior and found.blob.starts_with(step.prior)
        return not is_old and find_tear(step.data, found.blob, append_offset(step)) is not None

    async def _by_key(self, steps: Sequence[Step], answered: bool) -> Outcome | None:
        """Ask a store that knows commits by their keys, or else send the commit again."""
        store = self._connection.store
        await self._connection.call(store.check)
        if not store.traits.idempotent:
            return None
        exact = await self._connection.call(store.receipt, steps[0].key)
        if exact is None and not (answered and store.traits.atomic_batches):
            with contextlib.suppress(TimedOut, ServerFault):
                try:
                    exact = await self._connection.call(self._commit, steps)
                except (Refused, Conflict, NotFound):
                    answered = True
        if exact is not None:
            return Outcome.success(steps, exact)
        return Outcome([], {}, set()) if answered and store.traits.atomic_batches else None

    async def _was_copied(self, step: Step, files: dict[str, Entry]) -> bool:
        """Servers rename by writing the new name, then deleting the old, and can stop between."""
        assert step.source
        entry = files.get(step.target)
        if entry is None or entry == step.before or entry.size != step.source.size:
            return False
        copy, original = await gather(self._replica.download, (step.target, step.source.path))
        return copy is not None and original is not None and copy.blob.same_bytes(original.blob)

    async def _look(self, steps: Sequence[Step], asides: set[str]) -> list[Step]:
        """The steps that have landed. Their scratch files are added to `asides`."""
        names = _scratch_names(steps)
        scratch = (
            await self._connection.call(self._connection.store.scratch, heard=False)
            if names
            else None
        )
        # A listing that is older than this could show a batch as undone that has left its files.
        if scratch:
            asides.update(await self._connection.call(scratch.find, list(names)))
        files = await self._replica.entries_now({path for step in steps for path in step.paths})
        landed = await gather(lambda step: self._has_landed(step, files, asides), steps)
        if scratch and not names <= asides:
            asides.update(await self._connection.call(scratch.find, list(names)))
        return [
            step for step, has in zip(steps, landed, strict=True) if has or step.receipt in asides
        ]

    async def _has_landed(self, step: Step, files: dict[str, Entry], asides: set[str]) -> bool:
        entry = files.get(step.target)
        if step.receipt in asides:
            return True
        if step.action == "delete":
            # A batch sets a file aside by copying it and then deleting it, and can stop between.
            return entry is None or (step.aside in asides and (step.apart or entry != step.before))
        if step.data and step.data.is_spoilt:  # Only its checksum is left to know it by.
            now = await self._replica.download(step.target)
            return now is not None and Body(now.blob).fingerprint == Body(step.data).fingerprint
        if step.action == "append":
            return await self._has_appended(step, partial(_shows_append, step))
        if step.appends:
            return await self._has_appended(step, partial(_shows_write, step, step.aside in asides))
        if entry is None or (step.aside and not step.apart and step.aside not in asides):
            return False
        if step.source:
            return entry != step.before and step.source.path not in files
        data = step.data or EMPTY
        if step.prior is None and entry.size < data.size:
            return False
        now = await self._replica.download(step.target)
        return now is not None and shows_change(step.prior, data, now.blob)

    async def _has_appended(self, step: Step, shows: Callable[[Blob], bool]) -> bool:
        """Another mount may have set the file aside with these bytes, and be bringing them back."""
        for is_last in (False, True):
            found = await self._replica.download(step.target)
            if found and shows(found.blob):
                return True
            scratch = await self._connection.call(self._connection.store.scratch, heard=False)
            if is_last or scratch is None or (step.appends and not step.aside):
                break
            others = await self._asides.held_by_others(scratch, step.target)
            if step.appends:  # An old version that only resembles ours is no proof.
                others = [b for b in others if offset_of(step.data or EMPTY, b) is not None]
            if any(map(shows, others)):
                return True
        return False


def _shows_write(step: Step, is_set_aside: bool, now: Blob) -> bool:
    """Whether `now` got the write that was sent as an append. A wrong yes could lose the file."""
    data, prior = step.data or EMPTY, step.prior if step.before else EMPTY
    offset, was_vacant = offset_of(data, now), is_set_aside or step.before is None
    if offset is None and step.rescue:  # Another mount may have brought the same lines back.
        return False
    if offset is None:
        # A file of only what others have appended since would lack the removed lines too.
        is_ours = shows_change(prior, data, now) and is_version_of(data, now)
        return was_vacant and is_ours and not find_tear(data, now, 0)
    if not data.size or step.before is None:
        return was_vacant
    if offset >= step.before.size or (prior and offset_of(data, prior) is None):
        return True
    # The old version holds these bytes as well.
    return was_vacant and (prior is None or shows_change(prior, data, now))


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
