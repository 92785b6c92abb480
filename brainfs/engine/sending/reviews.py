"""Has the store review each guarded commit, and makes changes of what that hands back."""

import logging
import math
import secrets
import time
from collections import defaultdict

import trio
from msgspec.structs import replace

from brainfs.engine.data.blobs import EMPTY, Blob
from brainfs.engine.journal.followups import (
    Displacement,
    Followup,
    Leftovers,
    Remark,
    Unreviewed,
)
from brainfs.engine.journal.merging import conflict_name, merge_blobs
from brainfs.engine.journal.records import Base, Change, Content
from brainfs.engine.journal.steps import Step
from brainfs.engine.journal.view import View
from brainfs.engine.replica.replica import Replica
from brainfs.engine.sending.pace import Pace
from brainfs.engine.sending.progress import Progress
from brainfs.stores.errors import TimedOut
from brainfs.stores.guard import Displaced, Review, Sent
from brainfs.text.kinds import is_note

log = logging.getLogger(__name__)

# How long a request without an answer is watched for.
_AWAITED_FOR = 600.0
_MOST_REMARKS = 100
# Removing many leftovers would hold up the commits that follow, so it waits this long for those.
_MANY, _YIELD_FOR = 16, 1.0


def as_sent(step: Step, *, landed: bool = False) -> Sent:
    prior, data = (None if b is None or b.is_spoilt else b for b in (step.prior, step.data))
    return Sent(step.target, step.action, step.key, step.before, prior, data, landed)


class Reviews:
    """The engine's side of a store's `Guard`. What a review finds is journalled in one step."""

    def __init__(self, view: View, replica: Replica, progress: Progress, pace: Pace) -> None:
        self._view = view
        self._overlay = view.overlay
        self._followups = view.overlay.followups
        self._pool = view.pool
        self._replica = replica
        self._connection = replica.connection
        self._progress = progress
        self._pace = pace
        # When to look again for each commit that is awaited.
        self._later: dict[str, float] = {}

    def due(self) -> dict[str, Unreviewed]:
        """The latest commit comes first, since it may have left a file missing."""
        commits, now = self._followups.of(Unreviewed), trio.current_time()
        return {
            key: one
            for key, one in reversed([*commits.items()])
            if self._later.get(key, now) <= now
        }

    def next_due(self) -> float:
        now = trio.current_time()
        return min((when for when in self._later.values() if when > now), default=math.inf)

    def hurry(self) -> None:
        self._later.clear()

    async def review(self, key: str) -> None:
        commit, guard = self._followups.of(Unreviewed)[key], self._connection.store.guard
        landed, review = set(commit.landed), Review([], {}, [], [])
        sent = [as_sent(step, landed=step.target in landed) for step in commit.steps]

        async def ask() -> Review:
            look, confirmed = self._replica.entries_after_commit, commit.state == "confirmed"
            return await guard.review(sent, look, confirmed=confirmed) if guard else review

        review = await self._connection.call(ask, heard=False)
        now, sequence, name = time.time(), commit.sequence, secrets.token_hex(8)
        followups = self._remarks(review.uncertain)
        changes = [change for one in review.displaced for change in await self._changes(one)]
        for number, change in enumerate(changes):
            followups[f"displaced-{name}-{number:06}"] = Displacement(
                path=change.path, sequence=sequence, since=now, change=replace(change, since=now)
            )
        leftovers = defaultdict(list)
        for leftover, path in review.leftovers.items():
            leftovers[path].append(leftover)
        for number, (path, names) in enumerate(leftovers.items()):
            followups[f"left-{name}-{number}"] = Leftovers(
                path=path, sequence=sequence, since=now, names=names
            )
        unseen, age = set(review.unseen), now - commit.since
        is_open = unseen and commit.state in ("unanswered", "awaited") and age < _AWAITED_FOR
        steps = [step for step in commit.steps if step.target in unseen]
        awaited = replace(commit, state="awaited", steps=steps, landed=[]) if is_open else None
        self._overlay.apply({}, followups=followups | {key: awaited})
        self._later.pop(key, None)
        if awaited:
            self._later[key] = trio.current_time() + max(age, 1.0)

    def _remarks(self, uncertain: list[str]) -> dict[str, Followup | None]:
        old = self._followups.of(Remark) if uncertain else {}
        oldest = sorted(old, key=lambda key: old[key].since)[:-_MOST_REMARKS]
        remarks: dict[str, Followup | None] = dict.fromkeys(oldest)
        for path in uncertain:
            log.info("a commit to %r may have overwritten somebody's write", path)
            remarks[f"overwrite-{path}"] = Remark(path=path, since=time.time(), kind="overwrite")
        return remarks

    async def _changes(self, displaced: Displaced) -> list[Change]:
        """The changes that give the file what it would have if the check had seen `theirs`."""
        path, pool = displaced.path, self._pool
        theirs = pool.store(displaced.theirs)
        if displaced.ours is None:
            return [Change(path, Content(None, theirs), None)]
        ours = pool.store(displaced.ours)
        base = None if displaced.base is None else pool.store(displaced.base)
        merged = await trio.to_thread.run_sync(
            merge_blobs, pool, path, base, ours, theirs, abandon_on_cancel=True
        )

        def edit(content: Content) -> Change:
            return Change(path, content, Base(None, ours))

        def copy(data: Blob) -> Change:
            name = conflict_name(self._view, self._overlay, pool, path)
            log.info("two versions of %r cannot be merged; one is now %r", path, name)
            return Change(name, Content(None, data), None)

        if merged is None:  # The earlier write keeps the name, if it is known to be a version.
            return [copy(ours), edit(Content(None, theirs))] if base else [copy(theirs)]
        if merged.same_bytes(ours):
            return []
        # A log that grows faster than a round trip would overtake every rewrite.
        if is_note(path) and merged.starts_with(ours) and ours.ends_line():
            return [edit(Content(path, pool.concat(EMPTY, merged, ours.size)))]
        return [edit(Content(None, merged))]

    def spent(self) -> dict[str, Leftovers]:
        """The leftovers that no merge needs any more."""
        needed = {one.path for one in self._followups.of(Displacement).values()}
        needed |= self._followups.unreviewed_paths()
        return {
            k: one for k, one in self._followups.of(Leftovers).items() if one.path not in needed
        }

    async def run(self) -> None:
        await self._progress.keep_going("leftovers", self._wait, self._discard)

    async def _wait(self) -> None:
        while not self.spent():
            await self._progress.made.wait()

    async def _discard(self) -> None:
        if sum(len(one.names) for one in self.spent().values()) > _MANY:
            with trio.move_on_after(_YIELD_FOR):
                while self._overlay.flight or any(self._overlay.unsent()):
                    await self._progress.made.wait()
        spent, guard = self.spent(), self._connection.store.guard
        names = [name for one in spent.values() for name in one.names][: self._pace.changes]
        try:
            if guard:
                with self._connection.working():
                    await self._connection.call(guard.discard, names, heard=False)
        except TimedOut:
            if not self._pace.timed_out(len(names), 0):
                raise
            return
        gone = set(names)
        rest = {key: [name for name in one.names if name not in gone] for key, one in spent.items()}
        self._overlay.apply(
            {},
            followups={
                k: replace(spent[k], names=left) if left else None for k, left in rest.items()
            },
        )
